"""The figures of several runs. Every label says which kind of board made the data."""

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

_LINE_IN = 0.16
_MOST_BANDS = 5
_MOST_STRIPS = 12

T = TypeVar("T")
Labelled = Sequence[tuple[str, Digest]]


def of_runs(runs: dict[str, Digest]) -> Iterator[tuple[str, Figure]]:
    """More runs than there are markers are dealt, in order, into figures with one time axis."""
    labelled = [
        (_label(run, name if drawable(name) else f"run {place}"), run)
        for place, (name, run) in enumerate(runs.items(), 1)
    ]
    lengths_s = [run.length_s for run in runs.values() if len(run.seconds)] or [1.0]
    recoveries = []
    for suffix, some in _dealt(labelled, len(MARKERS)):
        yield f"convergence{suffix}", _convergence(some, lengths_s)
        rows = [
            Strip(label, run.seconds, run.length_s, style(i)) for i, (label, run) in enumerate(some)
        ]
        yield f"times{suffix}", strips(rows, "time to consensus (s)", "converged", lengths_s)
        for i, (label, run) in enumerate(some):
            recoveries += [(each.at_s, each.strip(i, f"{label}: ")) for each in run.recoveries]
    rows = [row for _, row in sorted(recoveries, key=lambda pair: pair[0])]
    for suffix, part in _dealt(rows, _MOST_STRIPS):
        spans_s = [max(row.length_s for row in rows)]
        yield f"recovery{suffix}", strips(part, "time to recover (s)", "recovered", spans_s)


def _label(run: Digest, name: str) -> str:
    return run.title if name == run.summary["protocol"] else f"{run.title} ({name})"


def _dealt(items: Sequence[T], most: int) -> Iterator[tuple[str, Sequence[T]]]:
    """In even parts, each with the suffix of its figure's name."""
    parts = -(-len(items) // most)
    for part in range(parts):
        start, end = (len(items) * edge // parts for edge in (part, part + 1))
        yield f"-{part + 1}" if part else "", items[start:end]


def _convergence(runs: Labelled, lengths_s: list[float]) -> Figure:
    labels = [wrapped(label + ": no trials" * (not len(run.times_s))) for label, run in runs]
    # A mark does not say whose it is, so only those that all scripts share are drawn.
    scripts = [{(r.at_s, r.name) for r in run.recoveries} for _, run in runs if run.recoveries]
    done = dict(sorted(set.intersection(*scripts))) if scripts else {}
    figure = new_figure(COLUMN_IN, 2.3 + 0.5 * bool(done) + _LINE_IN * sum(map(lines, labels)))
    axes, curves = time_axes(figure, "time (s)", lengths_s), []
    along = axes.transScale + axes.transLimits
    for i, (_, run) in enumerate(runs):
        look, share = style(i), run.share
        # Staggered, so that each run shows where curves lie on top of each other.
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
