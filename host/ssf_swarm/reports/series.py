"""Labels and time series taken from a record, shared by the figures, pages and replay."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ssf_swarm.files.text import printable
from ssf_swarm.fleet.names import with_names
from ssf_swarm.planning.plan import Plan
from ssf_swarm.records.record import Record
from ssf_swarm.reference.epochs import Epoch, Step
from ssf_swarm.reference.history import OVERWRITTEN, Held, History
from ssf_swarm.theory.noise import Floats


def swarm(record: Record) -> str:
    return f"{len(record.plan.boards)} {printable(record.header.kind)} boards"


def title(record: Record) -> str:
    return f"{printable(record.plan.implementation.title)}, {swarm(record)}"


def moments(plan: Plan) -> dict[float, str]:
    """The time of each disturbance, and the names of the actions at that time."""
    return {
        epoch.from_s: " + ".join(
            dict.fromkeys(step.do for step in plan.disturbances if step.at_s == epoch.from_s)
        )
        for epoch in plan.epochs[1:]
    }


def step_action(step: Step) -> str:
    preferred = "none" if step.value is None else step.value
    return f"prefer {preferred}" if step.do == "prefer" else step.do


def step_boards(step: Step, plan: Plan) -> str:
    named = ", ".join(with_names(plan.boards[at], plan.calibration.names) for at in step.boards)
    return "all" if len(step.boards) == len(plan.boards) else named


def counted(plan: Plan, epoch: Epoch, of: Held) -> NDArray[np.bool_]:
    """A mask of the boards that count in the share of correct opinions, as in the verdict."""
    protocol = plan.implementation
    listens = np.array([protocol.weak_sources or prefers is None for prefers in epoch.preferences])
    scored = epoch.mask & plan.scored
    return scored & listens & protocol.has_weak if of == "weak" else scored


def shares(plan: Plan, history: History, times_s: Floats, of: Held) -> Floats:
    """The share of boards that are correct, by trial and time; NaN while `counted` has none."""
    found = np.full((history.trials, len(times_s)), np.nan)
    for epoch, part in zip(plan.epochs, history.epochs, strict=True):
        among = replace(part, present=part.present & counted(plan, epoch, of))
        since = times_s >= epoch.from_s
        found[:, since] = among.share_correct(times_s[since] - epoch.from_s, of)
        found[np.ix_(~among.present.any(axis=1), since)] = np.nan
    return found[~np.isnan(found).all(axis=1)]


def track(record: Record, trial: int, most: int) -> tuple[Floats, Floats]:
    """Up to `most` evenly chosen times in a trial, and each board's (x, y) at those times."""
    times_s = np.array(record.position_times.get(trial, []), float)
    xy = np.array(record.positions.get(trial, []), float).reshape(-1, len(record.plan.boards), 2)
    order = np.argsort(times_s, kind="stable")
    kept = order[np.linspace(0, len(order) - 1, min(most, len(order))).round().astype(int)]
    return times_s[kept], xy[kept]


def events_of(history: History, trial: int) -> NDArray[np.void]:
    """One trial's events, sorted by board and then by time."""
    boards = history.present.shape[1]
    start, end = np.searchsorted(history.cell, [trial * boards, (trial + 1) * boards])
    events = history.events[start:end]
    return events[np.lexsort((events["time_s"], events["board"]))]


def logged_over_time(history: History, column: int, times_s: Floats) -> Floats:
    """A logged variable's mean over trials and scored boards. It is 0 until a board updates."""
    kept = (history.events["window"] != OVERWRITTEN) & history.judged.flat[history.cell]
    events = history.events[kept]
    values = history.events["logged"][kept, column].astype(float)
    opening = np.diff(history.cell[kept], prepend=-1) != 0
    changes = values - np.where(opening, 0, np.roll(values, 1))
    steps = np.bincount(np.searchsorted(times_s, events["time_s"]), changes, len(times_s) + 1)
    return np.asarray(steps.cumsum()[:-1] / history.judged.sum())
