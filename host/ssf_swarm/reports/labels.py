"""Titles and board names for a run's figures. Each title says which kind of board was used."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ssf_swarm.files.text import printable
from ssf_swarm.records.record import Record

from .series import swarm
from .style import new_figure

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure


def titled(record: Record, subject: str, height: float) -> Figure:
    figure = new_figure(height=height)
    figure.suptitle(f"{subject}: {swarm(record)}", x=0.01, ha="left", fontsize=11, parse_math=False)
    return figure


def board_names(record: Record) -> list[str]:
    """Each board's name or id, with its preference if it is a source when a trial begins."""
    names = record.plan.calibration.names
    # matplotlib would take the text between two dollar signs for a formula.
    shown = [printable(names.get(id, id)).replace("$", r"\$") for id in record.plan.boards]
    pairs = zip(shown, record.plan.preferences, strict=True)
    return [board if prefers is None else f"source {prefers}: {board}" for board, prefers in pairs]


def name_boards(record: Record, axis: Axis, most: int = 32, rotation: float = 0) -> None:
    names = board_names(record)
    step = -(-len(names) // most)
    axis.set_ticks(range(0, len(names), step), names[::step], fontsize=7, rotation=rotation)
