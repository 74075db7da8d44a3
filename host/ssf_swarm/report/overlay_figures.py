"""The figures of several runs, at the width of a journal's column.

A run is told by its marker and dashes as well as its colour, so the figures survive being printed
in grey. Every label says which kind of board made the data.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from .digest import Digest
from .style import BLUE, GREEN, GREY, ORANGE, PINK, RED, drawable, mark_moments, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLUMN_IN = 3.4
_TEXT_PT = 8
_LINE_IN = 0.16
_LINE_CHARS = 44
_MOST_BANDS = 5
_MOST_DOTS = 100
_LOG_BEYOND = 8  # times the shortest trial

_COLOURS = (BLUE, RED, "#000000", GREEN, PINK, ORANGE)
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)))
_MARKERS = "os^DvPX<>*"

Runs = dict[str, Digest]


def of_runs(runs: Runs) -> Iterator[tuple[str, Figure]]:
    """More runs than there are markers are dealt, in order, into figures with one time axis."""
    labelled = [
        (f"{run.title} ({name if drawable(name) else f'run {place}'})", run)
        for place, (name, run) in enumerate(runs.items(), 1)
    ]
    lengths_s = [run.length_s for run in runs.values() if len(run.seconds)] or [1.0]
    groups = np.array_split(range(len(runs)), -(-len(runs) // len(_MARKERS)))
    for number, group in enumerate(groups, 1):
        some, suffix = [labelled[i] for i in group], f"-{number}" * (number > 1)
        yield f"convergence{suffix}", _convergence(some, lengths_s)
        yield f"times{suffix}", _times(some, lengths_s)


def _convergence(runs: list[tuple[str, Digest]], lengths_s: list[float]) -> Figure:
    labels = [_wrapped(label + ": no trials" * (not len(run.times_s))) for label, run in runs]
    figure = new_figure(COLUMN_IN, 2.3 + _LINE_IN * sum(map(_lines, labels)))
    axes, lines = _time_axes(figure, "time (s)", lengths_s), []
    along = axes.transScale + axes.transLimits
    for i, (_, run) in enumerate(runs):
        style, share = _style(i), run.share
        # Staggered, so that each run shows where curves lie on top of each other.
        wanted = (np.arange(4) + (i + 0.5) / len(runs)) / 4
        across = along.transform(np.c_[run.times_s, share.value])[:, 0]
        marked = np.searchsorted(across, wanted * across.max(initial=0)) if len(across) else []
        lines += axes.plot(run.times_s, share.value, markevery=list(marked), lw=1.2, **style)
        if len(runs) <= _MOST_BANDS:
            axes.fill_between(run.times_s, share.low, share.high, fc=style["color"], alpha=0.14)
    mark_moments(axes, {act.at_s: act.name for _, run in runs for act in run.acts[1:]})
    axes.set_ylim(-0.04, 1.04)
    axes.set_ylabel("share of opinions correct", fontsize=_TEXT_PT)
    legend = figure.legend(
        lines,
        labels,
        loc="outside lower left",
        frameon=False,
        fontsize=_TEXT_PT - 0.5,
        handlelength=3.2,
        labelspacing=0.35,
        borderpad=0,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _times(runs: list[tuple[str, Digest]], lengths_s: list[float]) -> Figure:
    """A row for each run, under its label. One unit of height is one line of text."""
    labels = [f"{_wrapped(label)}\n{_outcome(run)}" for label, run in runs]
    rows = np.cumsum([_lines(label) + 1.7 for label in labels]) - 0.9
    figure = new_figure(COLUMN_IN, 0.55 + 0.135 * (rows[-1] + 1))
    axes = _time_axes(figure, "time to consensus (s)", lengths_s)
    axes.set(ylim=(rows[-1] + 1, 0), yticks=[])
    axes.spines["left"].set_visible(False)
    left_s = axes.get_xlim()[0]
    for i, (label, (_, run), y) in enumerate(zip(labels, runs, rows, strict=True)):
        axes.text(
            0,
            y - 0.65,
            label,
            transform=axes.get_yaxis_transform(),
            va="bottom",
            fontsize=_TEXT_PT - 0.5,
            parse_math=False,
        )
        if len(run.seconds):
            _row(axes, run, y, left_s, _style(i) | {"ls": "none", "ms": 5.5, "clip_on": False})
    return figure


def _row(axes: Axes, run: Digest, y: float, left_s: float, style: dict[str, Any]) -> None:
    colour, median, end_s = style["color"], run.median, run.length_s
    axes.plot([left_s, end_s], [y, y], color=GREY, lw=0.5, marker="|", markevery=[1], clip_on=False)
    reached = np.sort(run.seconds[np.isfinite(run.seconds)]).clip(left_s, end_s)
    dots = reached[:: max(1, -(-len(reached) // _MOST_DOTS))]
    scatter = (np.arange(len(dots)) * 0.618 % 1 - 0.5) * 0.9
    axes.plot(dots, y + scatter, ".", color=GREY, ms=2.5, mew=0, clip_on=False)
    if np.isfinite(median.low):
        ends = np.clip([median.low, median.high], left_s, end_s)
        axes.plot(ends, [y, y], color=colour, lw=2, solid_capstyle="butt")
    if np.isinf([median.value, median.high]).any():
        axes.plot(end_s, y, color=colour, marker=9, ms=6, clip_on=False)  # An arrowhead.
    if np.isfinite(median.value):
        axes.plot(max(left_s, median.value), y, **style)


def _outcome(run: Digest) -> str:
    if not len(run.seconds):
        return "no trials"
    outcome = f"{np.isfinite(run.seconds).sum()} of {len(run.seconds)} converged"
    return outcome + ", median not reached" * bool(np.isinf(run.median.value))


def _time_axes(figure: Figure, name: str, lengths_s: list[float]) -> Axes:
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=_TEXT_PT)
    axes.set_xlabel(name, fontsize=_TEXT_PT)
    shortest_s, longest_s = max(1e-3, min(lengths_s)), max(1e-3, *lengths_s)
    if longest_s > _LOG_BEYOND * shortest_s:
        axes.set(xscale="log", xlim=(shortest_s / 20, longest_s * 1.25))
        axes.xaxis.set_major_formatter("{x:g}")
    else:
        axes.set_xlim(0, longest_s * 1.03)
    return axes


def _style(i: int) -> dict[str, Any]:
    colour = _COLOURS[i % len(_COLOURS)]
    return {
        "color": colour,
        "ls": _DASHES[i % len(_DASHES)],
        "marker": _MARKERS[i],
        "ms": 4.5,
        "mfc": "white" if i % 2 else colour,
    }


def _wrapped(label: str) -> str:
    return textwrap.fill(label, _LINE_CHARS, break_on_hyphens=False)


def _lines(label: str) -> int:
    return label.count("\n") + 1
