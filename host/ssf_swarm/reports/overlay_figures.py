"""Figures that compare several runs. Every label says which kind of board was used."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from .print_style import (
    COLUMN_IN,
    MARKERS,
    TEXT_PT,
    Strip,
    lines,
    strips,
    style,
    time_axes,
    wrapped,
)
from .style import drawable, mark_moments, new_figure
from .summary import Digest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LINE_IN = 0.16  # The height of a line of the legend, in inches.
_MOST_BANDS = 5  # With more runs, confidence bands would hide each other and are left out.
_MOST_STRIPS = 12  # Rows in one recovery figure.

T = TypeVar("T")
Labelled = Sequence[tuple[str, Digest]]


def of_runs(runs: dict[str, Digest]) -> Iterator[tuple[str, Figure]]:
    """Each figure and its name. Runs beyond the number of markers go into further figures.

    The runs keep their order, and those figures have the same time axis.
    """
    labelled = [
        (_label(run, name if drawable(name) else f"run {place}"), run)
        for place, (name, run) in enumerate(runs.items(), 1)
    ]
    lengths_s = [run.length_s for run in runs.values() if len(run.seconds)] or [1.0]
    recoveries = []
    for suffix, some in _split_evenly(labelled, len(MARKERS)):
        yield f"convergence{suffix}", _convergence(some, lengths_s)
        rows = [
            Strip(label, run.seconds, run.length_s, style(i)) for i, (label, run) in enumerate(some)
        ]
        yield f"times{suffix}", strips(rows, "time to consensus (s)", "converged", lengths_s)
        for i, (label, run) in enumerate(some):
            recoveries += [(each.at_s, each.strip(i, f"{label}: ")) for each in run.recoveries]
    rows = [row for _, row in sorted(recoveries, key=lambda pair: pair[0])]
    for suffix, part in _split_evenly(rows, _MOST_STRIPS):
        spans_s = [max(row.length_s for row in rows)]
        yield f"recovery{suffix}", strips(part, "time to recover (s)", "recovered", spans_s)


def _label(run: Digest, name: str) -> str:
    label = run.title if name == run.summary["protocol"] else f"{run.title} ({name})"
    return f"{label}, inconsistent" if run.verdict == "inconsistent" else label


def _split_evenly(items: Sequence[T], most: int) -> Iterator[tuple[str, Sequence[T]]]:
    """Split into even parts of at most `most` items, each with a suffix for its figure's name."""
    parts = -(-len(items) // most)
    for part in range(parts):
        start, end = (len(items) * edge // parts for edge in (part, part + 1))
        yield f"-{part + 1}" if part else "", items[start:end]


def _convergence(runs: Labelled, lengths_s: list[float]) -> Figure:
    labels = [wrapped(label + ("" if len(run.times_s) else ": no trials")) for label, run in runs]
    # A disturbance's line does not say which run it belongs to, so draw only those that all
    # disturbed runs share.
    by_run = [{(r.at_s, r.name) for r in run.recoveries} for _, run in runs if run.recoveries]
    done = dict(sorted(set.intersection(*by_run))) if by_run else {}
    plot_in = 2.8 if done else 2.3
    figure = new_figure(COLUMN_IN, plot_in + _LINE_IN * sum(map(lines, labels)))
    axes = time_axes(figure, "time (s)", lengths_s)
    curves = []
    along = axes.transScale + axes.transLimits
    for i, (_, run) in enumerate(runs):
        look = style(i)
        share = run.share
        # Four markers a curve, staggered between runs so that overlapping curves all show.
        wanted = (np.arange(4) + (i + 0.5) / len(runs)) / 4
        across = along.transform(np.c_[run.times_s, np.zeros_like(run.times_s)])[:, 0]
        marked = np.searchsorted(across, wanted * across.max(initial=0)) if len(across) else []
        curves += axes.plot(run.times_s, share.value, markevery=list(marked), lw=1.2, **look)
        if len(runs) <= _MOST_BANDS:
            axes.fill_between(run.times_s, share.low, share.high, fc=look["color"], alpha=0.14)
    mark_moments(axes, done)
    axes.set_ylim(-0.04, 1.04)
    axes.set_ylabel("share of opinions correct", fontsize=TEXT_PT)
    legend = figure.legend(
        curves,
        labels,
        loc="outside lower left",
        frameon=False,
        fontsize=TEXT_PT - 0.5,
        handlelength=3.2,
        labelspacing=0.35,
        borderpad=0,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure
