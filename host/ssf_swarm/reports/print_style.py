"""Style and strip plots for print: one journal column wide, and readable without colour."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ssf_swarm.theory.noise import Floats

from .estimates import median
from .style import BLUE, GREEN, GREY, ORANGE, PINK, RED, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLUMN_IN = 3.4  # A journal column's width, in inches.
TEXT_PT = 8
MARKERS = "os^DvPX<>*"

_COLOURS = (BLUE, RED, "#000000", GREEN, PINK, ORANGE)
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)))
_LINE_CHARS = 48  # Characters of a label that fit across a column.
_MOST_DOTS = 100  # Trials drawn as dots in one strip. More are thinned evenly.
_LOG_BEYOND = 5  # Time is logarithmic if the longest trial is over this many times the shortest.


@dataclass(frozen=True)
class Strip:
    """One row of a strip plot: each trial's time to converge or to recover."""

    label: str
    seconds: Floats
    """For each trial; infinite if it never converged or recovered."""
    length_s: float
    style: dict[str, Any]
    expected: Floats | None = None
    """As `seconds`, for the reference's trials."""


def style(i: int) -> dict[str, Any]:
    colour = _COLOURS[i % len(_COLOURS)]
    return {
        "color": colour,
        "ls": _DASHES[i % len(_DASHES)],
        "marker": MARKERS[i],
        "ms": 4.5,
        "mfc": "white" if i % 2 else colour,
    }


def wrapped(label: str) -> str:
    return textwrap.fill(label, _LINE_CHARS, break_on_hyphens=False)


def lines(label: str) -> int:
    return label.count("\n") + 1


def time_axes(figure: Figure, name: str, lengths_s: Sequence[float]) -> Axes:
    from matplotlib.ticker import LogLocator

    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=TEXT_PT)
    axes.set_xlabel(name, fontsize=TEXT_PT, parse_math=False)
    shortest_s = max(1e-3, min(lengths_s))
    longest_s = max(1e-3, *lengths_s)
    if longest_s > _LOG_BEYOND * shortest_s:
        axes.set(xscale="log", xlim=(shortest_s / 20, longest_s * 1.25))
        axes.xaxis.set_major_formatter("{x:g}")
        if longest_s < 50 * shortest_s:
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    else:
        axes.set_xlim(0, longest_s * 1.03)
    return axes


def strips(rows: Sequence[Strip], name: str, reached: str, lengths_s: Sequence[float]) -> Figure:
    """A strip plot with each row under its label. One unit of the y axis is one line of text."""
    labels = [f"{wrapped(row.label)}\n{_outcome(row.seconds, reached)}" for row in rows]
    heights = np.cumsum([lines(label) + 1.7 for label in labels]) - 0.9
    figure = new_figure(COLUMN_IN, 0.45 + 0.135 * (heights[-1] + 1 + lines(name)))
    axes = time_axes(figure, name, lengths_s)
    axes.set(ylim=(heights[-1] + 1, 0), yticks=[])
    axes.spines["left"].set_visible(False)
    text: dict[str, Any] = {"va": "bottom", "fontsize": TEXT_PT - 0.5, "parse_math": False}
    for label, row, y in zip(labels, rows, heights, strict=True):
        axes.text(0, y - 0.65, label, transform=axes.get_yaxis_transform(), **text)
        if len(row.seconds):
            _draw(axes, row, y)
    return figure


def _draw(axes: Axes, row: Strip, y: float) -> None:
    colour = row.style["color"]
    middle = median(row.seconds)
    left_s = axes.get_xlim()[0]
    end_s = row.length_s
    axes.plot([left_s, end_s], [y, y], color=GREY, lw=0.5, marker="|", markevery=[1], clip_on=False)
    if row.expected is not None and len(row.expected):
        band = np.quantile(row.expected.clip(left_s, end_s), [0.05, 0.95])
        axes.fill_between(band, y - 0.55, y + 0.55, color="0.82", lw=0.5, zorder=0)
    reached = np.sort(row.seconds[np.isfinite(row.seconds)]).clip(left_s, end_s)
    dots = reached[:: max(1, -(-len(reached) // _MOST_DOTS))]
    # Steps of the golden ratio spread the dots evenly in height, the same way every time.
    scatter = (np.arange(len(dots)) * 0.618 % 1 - 0.5) * 0.9
    axes.plot(dots, y + scatter, ".", color="0.4", ms=2.5, mew=0, clip_on=False, in_layout=False)
    if np.isfinite(middle.low):
        ends = np.clip([middle.low, middle.high], left_s, end_s)
        axes.plot(ends, [y, y], color=colour, lw=2, solid_capstyle="butt")
    if np.isinf([middle.value, middle.high]).any():
        # An arrowhead: the median or its interval runs past the end.
        axes.plot(end_s, y, color=colour, marker=9, ms=6, clip_on=False)
    if np.isfinite(middle.value):
        axes.plot(max(left_s, middle.value), y, clip_on=False, **row.style)


def _outcome(seconds: Floats, reached: str) -> str:
    if not len(seconds):
        return "no trials"
    middle = median(seconds)
    outcome = f"{np.isfinite(seconds).sum()} of {len(seconds)} {reached}"
    if np.isinf(middle.value):
        return f"{outcome}, median not reached"
    # Print the interval as numbers too, since it is often narrower than the median's marker.
    wide = np.isfinite(middle.high) and middle.low < middle.high
    within = f" ({middle.low:z.2f}–{middle.high:z.2f} over trials)" if wide else ""
    return f"{outcome}, {middle.value:z.2f} s{within}"
