"""`History`: the updates of every board in a set of trials, and the statistics taken from them.

Real and simulated trials are measured by this same code, so it cannot cause a difference between
them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ssf_swarm.theory.noise import Floats

from .epochs import Epoch
from .starts import UNDECIDED

EVENT = np.dtype(
    [
        ("trial", np.int32),
        ("board", np.int32),
        ("window", np.int32),
        ("time_s", np.float64),
        ("counts", np.int64, (4,)),
        ("weak", np.int8),
        ("opinion", np.int8),
        ("wavered", np.bool_),
        ("logged", np.int32, (4,)),
    ]
)
"""One update of one board. Windows count from 1; one that began with forged samples is window 0.

If updates come too fast to log, one event stands for several, and `wavered` says that their
opinions differed. An `opinion` of 4 is "undecided". `logged` has a protocol's LOGGED variables.
"""

OVERWRITTEN = -1
"""The `window` of an event that records the state written by a disturbance, and not an update."""

Held = Literal["opinion", "weak"]


@dataclass(frozen=True)
class Goal:
    """Extra conditions for convergence. Every board must in any case update and end correct."""

    from_window: int | None = None
    """No board is wrong at the end of this window or a later one."""
    last_share: float = 0
    """Every board is correct throughout this final fraction of the trial's duration."""


@dataclass(frozen=True)
class History:
    """`events` is sorted by trial, board and time. The other arrays are by trial and board."""

    protocol: str
    correct: int
    """The correct opinion at the start. Disturbances may change it: see `conditions`."""
    duration_s: float
    """The length of the longest trial."""
    events: NDArray[np.void]
    first: NDArray[np.int8]
    """Each board's opinion at the start, then its weak opinion."""
    present: NDArray[np.bool_]
    goal: Goal = Goal()
    durations_s: Floats | None = None
    """The length of each trial, or None if all last `duration_s`."""
    conditions: tuple[Epoch, ...] = ()
    """In each epoch, the boards' preferences and which are on the air."""
    scored: NDArray[np.bool_] | bool = True
    """By board, whether it counts in shares and in convergence."""

    @cached_property
    def judged(self) -> NDArray[np.bool_]:
        """By trial and board, whether it was present and is scored."""
        return self.present & self.scored

    @property
    def course(self) -> tuple[Epoch, ...]:
        """The name that `conditions` had in version 0.2.0."""
        return self.conditions

    @property
    def trials(self) -> int:
        return len(self.present)

    @property
    def ends_s(self) -> Floats:
        """The length of each trial."""
        same = self.durations_s is None
        return np.full(self.trials, self.duration_s) if same else np.asarray(self.durations_s)

    def only(self, kept: NDArray[np.bool_]) -> "History":
        """The trials that the mask `kept` selects, renumbered from 0."""
        events = self.events[kept[self.events["trial"]]]
        events["trial"] = (np.cumsum(kept) - 1)[events["trial"]]
        arrays = {"first": self.first, "present": self.present, "durations_s": self.ends_s}
        return replace(self, events=events, **{name: a[kept] for name, a in arrays.items()})  # type: ignore[arg-type]

    @cached_property
    def epochs(self) -> list["History"]:
        """One History for each epoch of `conditions`, with times counted from the epoch's start."""
        if len(self.conditions) < 2:
            return [self]
        found = []
        times_s = self.events["time_s"]
        untils_s = [epoch.from_s for epoch in self.conditions[1:]] + [np.inf]
        for epoch, until_s in zip(self.conditions, untils_s, strict=True):
            overwrites = self.events["window"] == OVERWRITTEN
            before = (times_s < epoch.from_s) | (overwrites & (times_s == epoch.from_s))
            # Within one millisecond the log's order holds: what precedes an overwrite is past too.
            places = np.arange(len(times_s))
            latest = np.full(self.present.size, -1)
            np.maximum.at(latest, self.cell[before], places[before])
            before = places <= latest[self.cell]
            first = self.first.copy()
            earlier = self.events[before & (epoch.from_s > 0 or overwrites)]
            # Where an index repeats, numpy keeps the last value: the board's latest state.
            for held, name in enumerate(("opinion", "weak")):
                first[earlier["trial"], earlier["board"], held] = earlier[name]
            events = self.events[~before & (times_s < until_s)]
            events["time_s"] -= epoch.from_s
            ends_s = np.minimum(self.ends_s, until_s) - epoch.from_s
            longest_s = min(self.duration_s, until_s) - epoch.from_s
            present = self.present & epoch.mask
            goal = Goal(None, self.goal.last_share)
            found.append(
                History(
                    self.protocol,
                    epoch.correct,
                    longest_s,
                    events,
                    first,
                    present,
                    goal,
                    ends_s,
                    scored=self.scored,
                )
            )
        return found

    @cached_property
    def cell(self) -> NDArray[np.int64]:
        """For each event, its place in a flattened array by trial and board."""
        return self.events["trial"].astype(np.int64) * self.present.shape[1] + self.events["board"]

    def total(self, values: NDArray[np.generic]) -> Floats:
        """Add up one value for each event, by trial and board."""
        sums = np.bincount(self.cell, values.astype(np.float64), minlength=self.present.size)
        return np.where(self.present, sums.reshape(self.present.shape), 0.0)

    def _turns(self, of: Held) -> tuple[NDArray[np.bool_], NDArray[np.int64]]:
        """Who starts correct; and for each event, +1 if it turns correct, −1 if wrong, else 0."""
        first = self.first[..., int(of == "weak")]
        before = np.roll(self.events[of], 1)
        opening = np.diff(self.cell, prepend=-1) != 0
        before[opening] = first.ravel()[self.cell[opening]]
        turns = (self.events[of] == self.correct).astype(np.int64) - (before == self.correct)
        return first == self.correct, turns

    @cached_property
    def seconds(self) -> Floats:
        """For each trial, the time from which every board stayed correct; infinite if none."""
        if len(self.conditions) > 1:
            seconds = np.full(self.trials, np.inf)
            unbroken = np.ones(self.trials, bool)
            for epoch, part in zip(self.conditions[::-1], self.epochs[::-1], strict=True):
                unbroken &= np.isfinite(part.seconds)
                seconds[unbroken] = epoch.from_s + part.seconds[unbroken]
                unbroken &= part.seconds == 0
            return seconds
        settled = np.zeros(self.present.size)
        starts_right, turns = self._turns("opinion")
        turned = (turns != 0) | self.events["wavered"]
        np.maximum.at(settled, self.cell[turned], self.events["time_s"][turned])
        ends_right = starts_right + self.total(turns) == 1
        by_board = np.where(ends_right, settled.reshape(self.present.shape), np.inf)
        return np.asarray(np.where(self.judged, by_board, 0).max(axis=1, initial=0))

    @cached_property
    def converged(self) -> NDArray[np.bool_]:
        """Whether each trial met its goal; with disturbances, after the last of them."""
        last = self.epochs[-1]
        goal = self.goal
        events = self.events
        updated = (self.total(np.ones(len(events))) > 0) | ~last.judged
        good = np.isfinite(last.seconds) & updated.all(axis=1) & last.judged.any(axis=1)
        if goal.last_share:
            good &= last.seconds <= (1 - goal.last_share) * last.ends_s
        if last.goal.from_window:
            wrong = (events["opinion"] != self.correct) | events["wavered"]
            lapse = (events["window"] >= goal.from_window) & wrong
            good &= (self.total(lapse) * self.scored).sum(axis=1) == 0
        return np.asarray(good)

    @property
    def opinion_correct(self) -> Floats:
        """For each trial, the share of right opinions at its end."""
        return self.share_correct(np.array([np.inf]))[:, 0]

    def opinion_shares(self, opinions: int) -> list[float]:
        """The mean share of each opinion at the end, and last of "undecided". Empty if no trial."""
        present = self.epochs[-1].judged
        counted = present.any(axis=1)
        if not counted.any():
            return []
        held = self.last("opinion")[counted]
        shares = [np.mean(held == it, axis=1, where=present[counted]) for it in range(opinions)]
        shares.append(np.mean(held == UNDECIDED, axis=1, where=present[counted]))
        return [float(by_trial.mean()) for by_trial in shares]

    def recoveries(self, moments_s: list[float]) -> Floats:
        """By trial and disturbance, the seconds until all were correct for good, or infinity."""
        begins_s = [epoch.from_s for epoch in self.conditions]
        parts = [self.epochs[begins_s.index(at_s, 1)] for at_s in moments_s]
        columns = [np.where(part.judged.any(axis=1), part.seconds, np.inf) for part in parts]
        return np.array(columns).reshape(len(parts), self.trials).T

    def last(self, name: str) -> NDArray[Any]:
        """By trial and board, the `opinion` or the `logged` variables at the end."""
        field = self.events[name]
        held = np.zeros((self.present.size, *field.shape[1:]), field.dtype)
        if name == "opinion":
            held[:] = self.first[..., 0].ravel()
        updates = (self.events["window"] != OVERWRITTEN) | (name == "opinion")
        held[self.cell[updates]] = field[updates]  # Where an index repeats, the last value stays.
        return held.reshape(*self.present.shape, *field.shape[1:])

    def share_correct(self, times_s: Floats, of: Held = "opinion") -> Floats:
        """The share of scored boards whose opinion, or weak one, is correct, by trial and time."""
        if len(self.conditions) > 1:
            shares = np.zeros((self.trials, len(times_s)))
            for epoch, part in zip(self.conditions, self.epochs, strict=True):
                since = times_s >= epoch.from_s
                shares[:, since] = part.share_correct(times_s[since] - epoch.from_s, of)
            return shares
        steps = np.zeros((self.trials, len(times_s) + 1))
        starts_right, turns = self._turns(of)
        steps[:, 0] = (starts_right & self.judged).sum(axis=1)
        when = np.searchsorted(times_s, self.events["time_s"])
        np.add.at(steps, (self.events["trial"], when), turns * self.judged.flat[self.cell])
        return np.asarray(steps.cumsum(axis=1)[:, :-1] / np.maximum(1, self.judged.sum(1))[:, None])


def in_order(events: NDArray[np.void]) -> NDArray[np.void]:
    """Sort by trial and board. Each board's events must be in the order in which they happened."""
    return events.take(np.lexsort((events["board"], events["trial"])))


def joined(parts: list[History]) -> History:
    """One History with the trials of all `parts`, in order."""
    events = np.concatenate([part.events for part in parts])
    firsts = np.cumsum([0, *(part.trials for part in parts[:-1])])
    events["trial"] += np.repeat(firsts, [len(part.events) for part in parts]).astype(np.int32)
    return replace(
        parts[0],
        duration_s=max(part.duration_s for part in parts),
        events=events,
        first=np.concatenate([part.first for part in parts]),
        present=np.concatenate([part.present for part in parts]),
        durations_s=np.concatenate([part.ends_s for part in parts]),
    )
