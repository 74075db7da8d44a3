"""The figures of a run. Each says which kind of board made its data."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ssf_swarm.reference.history import Held, History
from ssf_swarm.trials.record import Record

from .reading import acts, counted, events_of, shares, swarm, track
from .style import BLUE, GREY, LINES, ORANGE, RED, SKY, mark_moments, new_figure, plain_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LINES = 30
_MOST_LABELS = 32
_MOST_PATHS = 7
_MOST_PLACES = 20_000  # over all boards
_TRAIL = 40  # positions: a long trial's whole paths are a tangle


def of_run(
    record: Record, reference: History | None, control: Record | None
) -> Iterator[tuple[str, Figure]]:
    yield "convergence", convergence(record, reference, control)
    yield "opinions", opinions(record)
    yield "times", times(record, reference)
    yield "noise", matrices(record)
    yield "links", links(record)
    walked = (t for t in sorted(record.positions) if np.ptp(record.positions[t], axis=0).any())
    if (trial := next(walked, None)) is not None:
        yield "paths", paths(record, trial)


def convergence(record: Record, reference: History | None, control: Record | None = None) -> Figure:
    history, figure = record.history, _titled(record, "Convergence", height=4.4)
    times = np.linspace(0, history.duration_s, 240)
    held: list[Held] = ["weak", "opinion"] if counted(record, "weak").any() else ["opinion"]
    panels = figure.subplots(len(held), sharex=True, squeeze=False)[:, 0]
    for axes, of in zip(panels, held, strict=True):
        boards = counted(record, of)
        if reference and len(expected := shares(reference, boards, times, of)):
            low, high = np.quantile(expected, [0.05, 0.95], axis=0)
            label = "reference, 90% of trials"
            axes.fill_between(times, low, high, color=GREY, alpha=0.35, lw=0, label=label)
            axes.plot(times, expected.mean(axis=0), "k--", lw=1, label="reference, mean", zorder=3)
        if len(seen := shares(history, boards, times, of)):
            axes.plot(times, seen[:_MOST_LINES].T, color=SKY, lw=0.6, alpha=0.6)
            label = f"boards{' with P' if control else ''}, mean of {len(seen)} trials"
            axes.plot(times, seen.mean(axis=0), color=BLUE, lw=2, label=label)
        if control and len(unaided := shares(control.history, counted(control, of), times, of)):
            label = "the same boards without P"
            axes.plot(times, unaided.mean(axis=0), "-.", color=RED, lw=2, label=label)
        mark_moments(axes, _moments(record), named=axes is panels[0])
        whose = "" if boards.all() else "non-sources'\n"
        name = f"{whose}{'weak opinions' if of == 'weak' else 'opinions'}\ncorrect"
        axes.set(xlim=(0, history.duration_s), ylim=(-0.04, 1.04), ylabel=name)
        axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel("seconds")
    keys = axes.get_legend_handles_labels()
    figure.legend(*keys, loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    figure.align_ylabels()
    return figure


def opinions(record: Record) -> Figure:
    """The first trials side by side, beginning with those that did not converge."""
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    history, boards = record.history, record.plan.boards
    shown = sorted(np.argsort(history.converged, kind="stable")[:3])
    figure = _titled(record, "Each board's opinion", height=min(8, 1.7 + 0.16 * len(boards)))
    times = np.linspace(0, history.duration_s, 400)
    correct = np.zeros(len(times))
    for act in acts(record):
        correct[times >= act.at_s] = act.correct
    panels = figure.subplots(1, max(1, len(shown)), sharey=True, squeeze=False)[0]
    for axes, trial in zip(panels, shown, strict=False):
        events = events_of(history, int(trial))
        right = np.full((len(boards), len(times)), np.nan)
        for i in np.flatnonzero(history.present[trial]):
            own = events[events["board"] == i]
            held = np.append(history.first[trial, i, 0], own["opinion"])
            right[i] = held[np.searchsorted(own["time_s"], times, "right")] == correct
        extent = (0, history.duration_s, len(boards) - 0.5, -0.5)
        colours = ListedColormap([ORANGE, BLUE])
        axes.imshow(
            right, colours, vmin=0, vmax=1, aspect="auto", extent=extent, interpolation="none"
        )
        mark_moments(axes, _moments(record), named=False)
        axes.set_title(f"trial {trial}{'' if history.converged[trial] else ', failed'}", fontsize=9)
        axes.set_xlabel("seconds")
    _name_boards(record, panels[0], "y")
    keys = [Patch(color=BLUE, label="correct"), Patch(color=ORANGE, label="wrong")]
    figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return figure


def matrices(record: Record) -> Figure:
    plan, figure = record.plan, _titled(record, "Noise, mean over links", height=2.7)
    calibration, d = plan.calibration, plan.d
    heard = calibration.noise("link", d) * calibration.heard[..., None, None]
    after = plan.remedy.after(heard).sum(axis=(0, 1))
    applied = plan.remedy.after(np.eye(d) * calibration.heard[..., None, None]).sum(axis=(0, 1))
    injected = "" if calibration.options.inject is None else ", with injected noise"
    panels = {f"N{injected}": calibration.noise("swarm", d), "P": applied, "N·P": after}
    names = ["00", "01", "10", "11"] if d == 4 else ["0", "1"]
    for axes, (name, counts) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        matrix = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-12)
        axes.imshow(np.sqrt(matrix), "Blues", vmin=0, vmax=1)
        for (row, column), value in np.ndenumerate(matrix):
            ink = "white" if value > 0.35 else "black"
            axes.text(
                column, row, f"{value:z.3f}", ha="center", va="center", fontsize=7.5, color=ink
            )
        axes.set_title(name, fontsize=10)
        axes.set_xticks(range(d), names)
        axes.set_yticks(range(d), names)
        axes.set_xlabel("read")
    figure.axes[0].set_ylabel("sent")
    return figure


def links(record: Record) -> Figure:
    calibration, figure = record.plan.calibration, new_figure(height=5)
    axes = plain_axes(figure, _title(record, "Links"), "sender", "receiver")
    whole = calibration.whole / np.where(calibration.offered > 0, calibration.offered, np.nan)
    image = axes.imshow(whole, "cividis", vmin=0, vmax=1, interpolation="none")
    figure.colorbar(image, label="share of frames that arrived whole", shrink=0.8)
    _name_boards(record, axes, "xy")
    return figure


def times(record: Record, reference: History | None) -> Figure:
    history, figure = record.history, new_figure(height=3.2)
    axes = plain_axes(figure, _title(record, "Time to consensus"), "seconds", "share of trials")
    for trials, label, style in (
        (reference, "reference", {"color": "black", "lw": 1, "ls": "--"}),
        (history, f"boards, {history.trials} trials", {"color": BLUE, "lw": 2}),
    ):
        if trials is None:
            continue
        moments = np.linspace(0, history.duration_s, 600)
        share = np.searchsorted(np.sort(trials.seconds), moments, "right") / max(1, trials.trials)
        axes.plot(moments, share, label=label, **style)  # type: ignore[arg-type]
    axes.set(xlim=(0, history.duration_s), ylim=(-0.03, 1.03))
    axes.legend(frameon=False, fontsize=9)
    return figure


def paths(record: Record, trial: int) -> Figure:
    _, xy = track(record, trial, _MOST_PLACES // len(record.plan.boards))
    figure = new_figure(height=5.6)
    axes = plain_axes(figure, _title(record, f"Paths in trial {trial}"), "metres", "metres")
    axes.plot(xy[..., 0], xy[..., 1], color=GREY, lw=0.3, alpha=0.35)
    for i, name in enumerate(_board_names(record)):
        colour, label = (LINES[i], name) if i < _MOST_PATHS else (GREY, None)
        x, y = xy[-_TRAIL:, i].T
        axes.plot(x, y, color=colour, lw=1.6, label=label, marker="o", markevery=[-1])
    axes.set_aspect("equal")
    figure.legend(loc="outside right center", frameon=False, fontsize=8)
    return figure


def _title(record: Record, subject: str) -> str:
    return f"{subject}: {swarm(record)}"


def _titled(record: Record, subject: str, height: float) -> Figure:
    figure = new_figure(height=height)
    figure.suptitle(_title(record, subject), x=0.01, ha="left", fontsize=11, parse_math=False)
    return figure


def _moments(record: Record) -> dict[float, str]:
    return {act.at_s: act.name for act in acts(record)[1:]}


def _board_names(record: Record) -> list[str]:
    pairs = zip(record.plan.boards, record.plan.preferences, strict=True)
    return [board if prefers is None else f"source {prefers}: {board}" for board, prefers in pairs]


def _name_boards(record: Record, axes: Axes, sides: str) -> None:
    names = _board_names(record)
    step = -(-len(names) // _MOST_LABELS)
    if "x" in sides:
        axes.set_xticks(range(0, len(names), step), names[::step], fontsize=7, rotation=90)
    axes.set_yticks(range(0, len(names), step), names[::step], fontsize=7)
