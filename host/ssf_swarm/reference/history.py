"""Updates over time, from boards or from the reference, and what is read off them.

Boards and reference are measured by this same code, so a difference between them is their own.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ssf_swarm.theory.noise import Floats
from ssf_swarm.theory.problem import Protocol

from .model import Bits

EVENT = np.dtype(
    [
        ("trial", np.int32),
        ("board", np.int32),
        ("window", np.int32),
        ("time_s", np.float64),
        ("counts", np.int64, (4,)),
        ("weak", np.int8),
        ("opinion", np.int8),
    ]
)
"""One update. Windows count from 1; one that began with forged samples is window 0."""

DEADLINE_WINDOW = 3
Held = Literal["opinion", "weak"]


@dataclass(frozen=True)
class History:
    """`events` is sorted by trial, board and time. The other arrays are by trial and board."""

    protocol: Protocol
    correct: int
    duration_s: float
    events: NDArray[np.void]
    first: Bits
    """Each board's opinion at the start, then its weak opinion."""
    present: NDArray[np.bool_]

    @property
    def trials(self) -> int:
        return len(self.present)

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
        first, before = self.first[..., int(of == "weak")], np.roll(self.events[of], 1)
        opening = np.diff(self.cell, prepend=-1) != 0
        before[opening] = first.ravel()[self.cell[opening]]
        turns = (self.events[of] - before).astype(np.int64) * (2 * self.correct - 1)
        return first == self.correct, turns

    @cached_property
    def seconds(self) -> Floats:
        """For each trial, the time from which every board stayed correct; infinite if none."""
        settled = np.zeros(self.present.size)
        starts_right, turns = self._turns("opinion")
        turned = turns != 0
        np.maximum.at(settled, self.cell[turned], self.events["time_s"][turned])
        ends_right = starts_right + self.total(turns) == 1
        by_board = np.where(ends_right, settled.reshape(self.present.shape), np.inf)
        return np.asarray(np.where(self.present, by_board, 0).max(axis=1, initial=0))

    @cached_property
    def converged(self) -> NDArray[np.bool_]:
        """SSF: every board was correct from its third window on. SF: every board ended correct."""
        updated = (self.total(np.ones(len(self.events))) > 0) | ~self.present
        good = np.isfinite(self.seconds) & updated.all(axis=1) & self.present.any(axis=1)
        if self.protocol == "ssf":
            events = self.events
            lapse = (events["window"] >= DEADLINE_WINDOW) & (events["opinion"] != self.correct)
            good &= self.total(lapse).sum(axis=1) == 0
        return np.asarray(good)

    def share_correct(self, times_s: Floats, of: Held = "opinion") -> Floats:
        """The share of boards whose opinion, or weak opinion, is correct, by trial and time."""
        steps = np.zeros((self.trials, len(times_s) + 1))
        starts_right, turns = self._turns(of)
        steps[:, 0] = (starts_right & self.present).sum(axis=1)
        when = np.searchsorted(times_s, self.events["time_s"])
        np.add.at(steps, (self.events["trial"], when), turns * self.present.flat[self.cell])
        return np.asarray(
            steps.cumsum(axis=1)[:, :-1] / np.maximum(1, self.present.sum(1))[:, None]
        )


def in_order(events: NDArray[np.void]) -> NDArray[np.void]:
    """Sort by trial and board. Each board's events must be in the order in which they happened."""
    return events[np.lexsort((events["board"], events["trial"]))]
