"""Figures of one run's trials. Each says which kind of board produced its data."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ssf_swarm.records.record import Record
from ssf_swarm.reference.history import Held, History
from ssf_swarm.reference.starts import UNDECIDED
from ssf_swarm.verdict.measures import logging_boards

from .labels import board_names, name_boards, titled
from .print_style import strips, wrapped
from .recovery import Recovery, recoveries
from .series import counted, events_of, logged_over_time, moments, shares, title, track
from .style import BLUE, GREEN, GREY, LINES, ORANGE, PINK, RED, SKY, Drawings, mark_moments

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OF_OPINIONS = (ORANGE, BLUE, GREEN, PINK, GREY)
_MOST_LINES = 30  # The most trials that get a line of their own, behind the mean.
_MOST_PATHS = 7  # Boards whose path gets its own colour: one for each of `LINES`.
_MOST_PLACES = 20_000  # Positions drawn, summed over boards. Bounds the size of the file.
_TRAIL = 40  # Each board's last positions, drawn bold. Whole paths overlap too much to follow.


def of_run(record: Record, reference: History, control: Record | None) -> Drawings:
    drawings: Drawings = {
        "convergence": partial(convergence, record, reference, control),
        "opinions": partial(opinions, record),
        "times": partial(times, record, reference),
    }
    if record.plan.implementation.has_undecided or record.plan.implementation.logged:
        drawings["variables"] = partial(variables, record, reference)
    if disturbed := recoveries(record, reference):
        drawings["recovery"] = partial(recovery, record, disturbed)
    walked = (t for t in sorted(record.positions) if np.ptp(record.positions[t], axis=0).any())
    if (trial := next(walked, None)) is not None:
        drawings["paths"] = partial(paths, record, trial)
    return drawings


def convergence(record: Record, reference: History, control: Record | None = None) -> Figure:
    history = record.history
    figure = titled(record, "Convergence", height=4.4)
    plan = record.plan
    times = np.linspace(0, history.duration_s, 400)
    held: list[Held] = ["weak", "opinion"] if plan.implementation.has_weak else ["opinion"]
    panels = figure.subplots(len(held), sharex=True, squeeze=False)[:, 0]
    for axes, of in zip(panels, held, strict=True):
        if len(expected := shares(plan, reference, times, of)):
            low, high = np.quantile(expected, [0.05, 0.95], axis=0)
            label = "reference, 90% of trials"
            axes.fill_between(times, low, high, color=GREY, alpha=0.35, lw=0, label=label)
            axes.plot(times, expected.mean(axis=0), "k--", lw=1, label="reference, mean", zorder=3)
        if len(seen := shares(plan, history, times, of)):
            axes.plot(times, seen[:_MOST_LINES].T, color=SKY, lw=0.6, alpha=0.6)
            label = f"boards{' with P' if control else ''}, mean of {len(seen)} trials"
            axes.plot(times, seen.mean(axis=0), color=BLUE, lw=2, label=label)
        if control and len(unaided := shares(control.plan, control.history, times, of)):
            label = "the same boards without P"
            axes.plot(times, unaided.mean(axis=0), "-.", color=RED, lw=2, label=label)
        whose = "" if counted(plan, plan.epochs[0], of).all() else "non-sources'\n"
        name = f"{whose}{'weak opinions' if of == 'weak' else 'opinions'}\ncorrect"
        axes.set(xlim=(0, history.duration_s), ylim=(-0.04, 1.04), ylabel=name)
        mark_moments(axes, moments(record.plan), named=axes is panels[0])
        axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel("seconds")
    keys = axes.get_legend_handles_labels()
    figure.legend(*keys, loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    figure.align_ylabels()
    return figure


def opinions(record: Record) -> Figure:
    """Each board's opinion over time in up to three trials, preferring those that failed."""
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    history = record.history
    boards = record.plan.boards
    shown = sorted(np.argsort(history.converged, kind="stable")[:3])
    figure = titled(record, "Each board's opinion", height=min(8, 1.7 + 0.16 * len(boards)))
    times = np.linspace(0, history.duration_s, 400)
    epochs = record.plan.epochs
    during = np.searchsorted([epoch.from_s for epoch in epochs], times, "right") - 1
    correct = np.array([epoch.correct for epoch in epochs])[during]
    on_air = np.array([epoch.on_air for epoch in epochs])[during].T
    panels = figure.subplots(1, max(1, len(shown)), sharey=True, squeeze=False)[0]
    for axes, trial in zip(panels, shown, strict=False):
        events = events_of(history, int(trial))
        right = np.full((len(boards), len(times)), np.nan)
        for i in np.flatnonzero(history.present[trial]):
            own = events[events["board"] == i]
            held = np.append(history.first[trial, i, 0], own["opinion"])
            right[i] = held[np.searchsorted(own["time_s"], times, "right")] == correct
        right[~on_air | (times > history.ends_s[trial])] = np.nan
        extent = (0, history.duration_s, len(boards) - 0.5, -0.5)
        colours = ListedColormap([ORANGE, BLUE])
        axes.imshow(
            right, colours, vmin=0, vmax=1, aspect="auto", extent=extent, interpolation="none"
        )
        mark_moments(axes, moments(record.plan), named=False)
        axes.set_title(f"trial {trial}{'' if history.converged[trial] else ', failed'}", fontsize=9)
        axes.set_xlabel("seconds")
    name_boards(record, panels[0].yaxis)
    keys = [Patch(color=BLUE, label="correct"), Patch(color=ORANGE, label="wrong")]
    if not on_air.all():
        keys.append(Patch(fc="white", ec=GREY, label="off the air"))
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def times(record: Record, reference: History) -> Figure:
    history = record.history
    figure = titled(record, "Time to consensus", height=3.2)
    axes = figure.add_subplot(xlabel="seconds", ylabel="share of trials")
    axes.spines[["top", "right"]].set_visible(False)
    times = np.linspace(0, history.duration_s, 600)
    for trials, label, style in (
        (reference, "reference", {"color": "black", "lw": 1, "ls": "--"}),
        (history, f"boards, {record.counted.trials} trials", {"color": BLUE, "lw": 2}),
    ):
        if len(seconds := np.sort(trials.seconds[trials.present.any(axis=1)])):
            share = np.searchsorted(seconds, times, "right") / len(seconds)
            axes.plot(times, share, label=label, **style)  # type: ignore[arg-type]
    axes.set(xlim=(0, history.duration_s), ylim=(-0.03, 1.03))
    mark_moments(axes, moments(record.plan))
    axes.legend(*axes.get_legend_handles_labels(), frameon=False, fontsize=9)
    return figure


def variables(record: Record, reference: History) -> Figure:
    """The mean share of each opinion over time, and the mean of each logged variable."""
    protocol = record.plan.implementation
    times = np.linspace(0, record.history.duration_s, 200)
    figure = titled(record, "Opinions and variables", height=2.8 + 1.3 * len(protocol.logged))
    first, *others = figure.subplots(1 + len(protocol.logged), sharex=True, squeeze=False)[:, 0]
    opinions = [*range(protocol.opinions), *([UNDECIDED] if protocol.has_undecided else [])]
    for history, dashes in ((record.history, "-"), (reference, "--")):
        if not (attended := history.present.any(axis=1)).any():
            continue
        for opinion in opinions:
            shares = replace(history, correct=opinion, conditions=()).share_correct(times)
            share = shares[attended].mean(axis=0)
            name = "undecided" if opinion == UNDECIDED else f"opinion {opinion}"
            label = name if history is record.history else None
            first.plot(times, share, dashes, color=_OF_OPINIONS[opinion], label=label)
        logging = replace(history, scored=record.plan.scored & logging_boards(record.plan))
        for column, axes in enumerate(others):
            axes.plot(times, logged_over_time(logging, column, times), dashes, color=BLUE)
    for axes, name in zip((first, *others), ("share of boards", *protocol.logged), strict=True):
        axes.set(ylabel=name, xlim=(0, times[-1]))
        axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel("seconds")
    first.plot([], [], "k--", label="the reference")
    figure.legend(
        *first.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=min(4, 1 + len(opinions)),
        frameon=False,
        fontsize=9,
    )
    return figure


def recovery(record: Record, disturbed: list[Recovery]) -> Figure:
    rows = [each.strip() for each in disturbed]
    name = f"time to recover (s)\n{wrapped(title(record))}"
    return strips(rows, name, "recovered", [max(row.length_s for row in rows)])


def paths(record: Record, trial: int) -> Figure:
    _, xy = track(record, trial, _MOST_PLACES // len(record.plan.boards))
    figure = titled(record, f"Paths in trial {trial}", height=5.6)
    axes = figure.add_subplot(xlabel="metres", ylabel="metres")
    axes.plot(xy[..., 0], xy[..., 1], color=GREY, lw=0.3, alpha=0.35)
    for i, name in enumerate(board_names(record)):
        colour, label = (LINES[i], name) if i < _MOST_PATHS else (GREY, None)
        x, y = xy[-_TRAIL:, i].T
        axes.plot(x, y, color=colour, lw=1.6, label=label, marker="o", markevery=[-1])
    axes.set_aspect("equal")
    figure.legend(loc="outside right center", frameon=False, fontsize=8)
    return figure
