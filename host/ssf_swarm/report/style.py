"""What all figures share. The colours are Okabe and Ito's, chosen for colour-blind readers."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from ssf_swarm.files.output import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE, ORANGE, GREEN, PINK, SKY, RED = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
)
GREY = "#8A8A8A"
LINES = (BLUE, RED, GREEN, PINK, ORANGE, SKY, "#000000")
MARKERS = "os^Dv<>"


def new_figure(width: float = 6.4, height: float = 3.6) -> Figure:
    from matplotlib.figure import Figure  # Slow to import, and most commands draw nothing.

    return Figure(figsize=(width, height), layout="constrained")


def plain_axes(figure: Figure, title: str, x: str, y: str) -> Axes:
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_title(title, loc="left", fontsize=11, parse_math=False)
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(y, parse_math=False)
    return axes


def save(figure: Figure, stem: Path, formats: tuple[str, ...] = ("svg", "pdf")) -> None:
    """Without a date or random ids, so that the same data gives the same file."""
    from matplotlib import rc_context

    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
    for format in formats:
        with (
            replacing(stem.with_suffix(f".{format}")) as scratch,
            rc_context({"svg.hashsalt": "ssf"}),
        ):
            figure.savefig(scratch, format=format, dpi=150, metadata=undated.get(format))
        figure.set_layout_engine("none")  # It is laid out now, which took longer than the drawing.
