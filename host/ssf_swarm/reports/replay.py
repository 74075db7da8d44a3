"""Builds the data for replay.js: a selection of a record's trials, bounded in size.

A board's state is one digit, opinion + 5 * weak opinion, since opinions run from 0 to 4
("undecided"). Only changes of state are kept.
"""

import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssf_swarm.planning.plan import Plan
from ssf_swarm.records.record import Record
from ssf_swarm.reference.history import History

from .series import counted, events_of, moments, track

# These limits keep the page small, however large the record is.
MOST_TRIALS = 200
MOST_BYTES = 5_000_000
MOST_CHANGES = 100_000  # In one trial. A trial with more is sampled at fixed time steps.
MOST_PLACES = 30_000  # Positions in one trial, summed over boards.


@dataclass(frozen=True)
class Replay:
    trials: list[dict[str, Any]]
    """The trials to replay, with those that did not converge first."""
    swarm: dict[str, Any]

    def numbers(self, converged: bool) -> list[int]:
        return [trial["number"] for trial in self.trials if trial["converged"] == converged]


def replay(record: Record) -> Replay:
    converged = record.history.converged
    failed = np.flatnonzero(~converged).tolist()
    good = np.flatnonzero(converged).tolist()
    trials = []
    room = MOST_BYTES
    # Failed trials have priority, but one converged trial goes in second, for comparison.
    for number in (failed[:1] + good[:1] + failed[1:] + good[1:])[:MOST_TRIALS]:
        trial = _trial(record, number)
        room -= len(json.dumps(trial, separators=(",", ":")))
        if room < 0:
            break
        trials.append(trial)
    plan = record.plan
    swarm: dict[str, Any] = {"boards": plan.boards, "names": plan.calibration.names}
    swarm |= {"has_weak": plan.implementation.has_weak, "epochs": _epochs(plan)}
    swarm["groups"] = [plan.group_of(board).name for board in plan.boards]
    swarm["scored"] = plan.scored.tolist()
    return Replay(sorted(trials, key=lambda trial: (trial["converged"], trial["number"])), swarm)


def _epochs(plan: Plan) -> list[dict[str, Any]]:
    return [
        {
            "from_s": epoch.from_s,
            "after": after,
            "correct": epoch.correct,
            "preferences": epoch.preferences,
            "on_air": epoch.on_air,
            "weak_counted": counted(plan, epoch, "weak").tolist(),
        }
        for epoch, after in zip(plan.epochs, [None, *moments(plan).values()], strict=True)
    ]


def _trial(record: Record, number: int) -> dict[str, Any]:
    history = record.history
    boards = len(record.plan.boards)
    events = events_of(history, number)
    length_s = float(events["time_s"].max(initial=history.ends_s[number]))
    changes = _changes(history, number, events)
    step_s = None
    if len(changes) > MOST_CHANGES:
        step_s = math.ceil(1000 * length_s / max(1, MOST_CHANGES // boards - 1)) / 1000
        changes = _changes(history, number, _last_in_each_step(events, step_s))
    by_board = np.split(changes, np.searchsorted(changes["board"], np.arange(1, boards)))
    places_s, places = track(record, number, max(1, MOST_PLACES // boards))
    return {
        "number": number,
        "converged": bool(history.converged[number]),
        "length_s": length_s,
        "step_s": step_s,
        "boards": [
            {"times_s": own["time_s"].tolist(), "states": "".join(map(str, [first, *_states(own)]))}
            if present
            else None
            for own, first, present in zip(
                by_board, _first_states(history, number), history.present[number], strict=True
            )
        ],
        "places_s": places_s.tolist(),
        "places": places.round(2).tolist(),
    }


def _states(events: NDArray[np.void]) -> NDArray[np.int8]:
    return events["opinion"] + 5 * (events["weak"] & 1)


def _first_states(history: History, trial: int) -> NDArray[np.int8]:
    return history.first[trial, :, 0] + 5 * (history.first[trial, :, 1] & 1)


def _changes(history: History, trial: int, events: NDArray[np.void]) -> NDArray[np.void]:
    states = _states(events)
    opening = np.diff(events["board"], prepend=-1) != 0
    before = np.where(opening, _first_states(history, trial)[events["board"]], np.roll(states, 1))
    return events[states != before]


def _last_in_each_step(events: NDArray[np.void], step_s: float) -> NDArray[np.void]:
    """Each board's last event in each time step, moved to the end of that step.

    The replayed state is then exact at every multiple of `step_s`.
    """
    events = events.copy()
    events["time_s"] = (np.ceil((events["time_s"] / step_s).round(6)) * step_s).round(3)
    last = np.diff(events["time_s"], append=np.inf) != 0
    return events[last | (np.diff(events["board"], append=-1) != 0)]
