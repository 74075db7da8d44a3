"""Simulates boards on a measured channel, with a delivery rate and a noise matrix for each link.

A radio differs from the paper's model. Each board sends one frame a period, at its own phase, and
every other board receives that frame or loses it. Neighbours are thus sampled in turn and not at
random, so counts vary less than multinomial ones. A fair comparison must simulate that.

With an h, a board draws its samples from what it heard during its own frame, and updates just
before it sends. Boards thus update in turn, and see each other's updates after the radio's latency.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssf_swarm.theory.problem import Start

from .epochs import Epoch
from .history import EVENT, OVERWRITTEN, Goal
from .shared_losses import SharedLosses
from .starts import Part, initial_state

Places = NDArray[Any]
"""An index array of trials or of boards. `trial[k]` and `board[k]` together select one board."""


@dataclass(frozen=True)
class Schedule:
    """The timing of SF, whose phases follow a clock.

    Each listening phase lasts `phase_s`. Samples within `guard_s` of a change of phase are ignored,
    since the sender may be in the other phase. Boosting has `short_sub_phases` of `w` samples each.
    """

    phase_s: float
    guard_s: float
    w: int
    short_sub_phases: int


@dataclass(frozen=True)
class Setting:
    protocol: str
    symbols: int
    goal: Goal
    m: int
    epochs: tuple[Epoch, ...]
    start: Start
    frame_s: float
    latency_frames: float  # from a sender's choice of a symbol until receivers count it
    duration_s: float
    schedule: Schedule | None
    report_gap_s: float = 0
    """A board logs at most one update in this time: the latest."""
    shared_losses: SharedLosses = field(default_factory=SharedLosses)
    opinions: int = 2
    h: int | None = None
    """The samples that a board draws at the end of each frame. None counts all at once."""
    parts: tuple[Part, ...] = ()
    slips: float = 0
    """The chance that a board's frame spans two of a sender's, and so also that it spans none."""

    @property
    def correct(self) -> int:
        return self.epochs[0].correct

    @property
    def boards(self) -> int:
        return len(self.epochs[0].preferences)


class MeasuredSwarm(ABC):
    """The state of every board in every trial. Each protocol subclasses it.

    `memory[trial, s, board]` is cumulative: it counts the window's samples of symbol s or lower.
    """

    has_weak = False

    def __init__(self, setting: Setting, trials: int, rng: np.random.Generator) -> None:
        self.setting = setting
        self.rng = rng
        shape = (trials, setting.boards)
        alphabet = (setting.symbols, setting.opinions)
        state = initial_state(
            setting.start, setting.correct, setting.m, shape, rng, *alphabet, setting.parts
        )
        self._groups: list[tuple[NDArray[np.bool_], MeasuredSwarm]] = []
        self.weak = state.weak
        self.opinion = state.opinion
        # Each symbol's counts lie together, since numpy is slow along a short axis such as boards.
        self.memory = np.zeros((4, *shape), np.int32).swapaxes(0, 1)
        if state.memory is not None:
            self.memory[:] = state.memory.cumsum(axis=2).transpose(0, 2, 1)
        self.window = (self.memory[:, 3] == 0).astype(np.int32)
        self.logged = np.zeros((*shape, 4), np.int32)
        self.preference = np.full(setting.boards, -1)
        self.events = [np.zeros(0, EVENT)]
        self.now_s = 0.0
        self._held = np.zeros(shape, EVENT)
        self._holds = np.zeros(shape, bool)
        self._logged_s = np.full(shape, -np.inf)

    @abstractmethod
    def display(self, trial: Places, board: Places) -> NDArray[Any]:
        """The symbols of these boards' next frames. A non-source has a `preference` of −1."""

    @abstractmethod
    def update(self, trial: Places, board: Places, counts: NDArray[Any]) -> None:
        """End these boards' windows, with a row of counts for each."""

    def add_group(self, part: Part, swarm: "MeasuredSwarm") -> None:
        """Let another protocol's swarm display and update for these boards. This one counts."""
        members = np.isin(np.arange(self.setting.boards), part.members)
        self._groups.append((members, swarm))
        self.opinion[:, members] = swarm.opinion[:, members]
        self.weak[:, members] = swarm.weak[:, members]

    def symbols_of(self, trial: Places, board: Places) -> NDArray[Any]:
        """As `display`, by each board's own protocol."""
        symbols = np.empty(len(board), np.int8)
        for own, swarm in self._by_protocol(board):
            symbols[own] = swarm.display(trial[own], board[own])
        return symbols

    def end_windows(self, trial: Places, board: Places, counts: NDArray[Any]) -> None:
        """As `update`, by each board's own protocol."""
        for own, swarm in self._by_protocol(board):
            at = (trial[own], board[own])
            swarm.update(*at, counts[own])
            if swarm is not self:
                self.opinion[at] = swarm.opinion[at]
                self.weak[at] = swarm.weak[at] if swarm.has_weak else swarm.opinion[at] & 1
                self.logged[at] = swarm.logged[at]

    def _by_protocol(self, board: Places) -> Iterator[tuple[Any, "MeasuredSwarm"]]:
        """Each swarm, after the index of those among `board` that it runs."""
        rest: Any = slice(None)
        for members, swarm in self._groups:
            swarm.now_s = self.now_s
            rest = ~members[board] if isinstance(rest, slice) else rest & ~members[board]
            yield members[board], swarm
        yield rest, self

    def tick(self, now_s: float) -> None:
        self.now_s = now_s

    def enter(self, epoch: Epoch) -> None:
        self.flush()
        for _, swarm in self._groups:
            swarm.enter(epoch)
        self.preference[:] = [-1 if prefers is None else prefers for prefers in epoch.preferences]
        if boards := list(epoch.corrupted):
            setting = self.setting
            shape = (len(self.weak), len(boards))
            state = initial_state(
                "adversarial",
                epoch.correct,
                setting.m,
                shape,
                self.rng,
                setting.symbols,
                setting.opinions,
            )
            assert state.memory is not None
            self.weak[:, boards] = state.weak
            self.opinion[:, boards] = state.opinion
            self.memory[:, :, boards] = state.memory.cumsum(axis=2).transpose(0, 2, 1)
            trial, place = np.indices(shape).reshape(2, -1)
            events = self._events(trial, np.array(boards)[place], state.memory.reshape(-1, 4))
            events["window"] = OVERWRITTEN
            events["time_s"] = epoch.from_s
            self.events.append(events)

    def observe(self, samples: NDArray[np.bool_]) -> None:
        """Count one frame. `samples[trial, s, board]` is whether the board read s or lower."""
        d = self.setting.symbols
        self.memory[:, :d] += samples
        self.close_full()

    def draw(self, trial: Places, board: Places, pool: NDArray[Any], h: int) -> None:
        """Move up to h samples of each pool, a row of counts, to its board's window."""
        left = np.minimum(h, pool.sum(axis=1))
        while (count := np.minimum(left, self.room(trial, board))).any():
            drawn = _without_replacement(pool, count, self.rng)
            self.open_rows()[trial, :, board] += drawn.cumsum(axis=1)
            self.close_full()
            pool = pool - drawn
            left -= count

    def open_rows(self) -> NDArray[np.int32]:
        """The part of `memory` that samples go to."""
        return self.memory[:, : self.setting.symbols]

    def room(self, trial: Places, board: Places) -> NDArray[Any]:
        """How many samples these boards take before their windows are full."""
        return np.maximum(1, self.setting.m - self.open_rows()[trial, -1, board])

    def close_full(self) -> None:
        d = self.setting.symbols
        full = np.flatnonzero(self.memory[:, d - 1] >= self.setting.m)
        if len(full):
            trial, board = np.divmod(full, self.setting.boards)
            counts = np.zeros((len(trial), 4), np.int64)
            counts[:, :d] = np.diff(self.memory[trial, :d, board], prepend=0)
            self.end_windows(trial, board, counts[:, :d])
            self.report(trial, board, counts)

    def report(self, trial: Places, board: Places, counts: NDArray[Any]) -> None:
        events = self._events(trial, board, counts)
        if self.setting.report_gap_s:
            held = self._held[trial, board]
            differs = held["wavered"] | (held["opinion"] != events["opinion"])
            events["wavered"] = self._holds[trial, board] & differs
            self._held[trial, board] = events
            self._holds[trial, board] = True
            self.flush(self.now_s - self.setting.report_gap_s)
        else:
            self.events.append(events)
        self.window[trial, board] += 1
        self.memory[trial, :, board] = 0

    def flush(self, before_s: float = np.inf) -> None:
        """Log the update held back by each board that has logged nothing since `before_s`."""
        if (due := self._holds & (self._logged_s <= before_s)).any():
            self.events.append(self._held[due])
            self._holds[due] = False
            self._logged_s[due] = self.now_s

    def _events(self, trial: Places, board: Places, counts: NDArray[Any]) -> NDArray[np.void]:
        events = np.zeros(len(trial), EVENT)
        events["trial"] = trial
        events["board"] = board
        events["time_s"] = self.now_s
        events["window"] = self.window[trial, board]
        events["counts"] = counts
        events["weak"] = self.weak[trial, board]
        events["opinion"] = self.opinion[trial, board]
        events["logged"] = self.logged[trial, board]
        return events


def _without_replacement(
    pool: NDArray[Any], count: NDArray[Any], rng: np.random.Generator
) -> NDArray[Any]:
    """From each row of counts, draw that row's `count` items."""
    drawn = np.zeros_like(pool)
    others = pool.sum(axis=1)
    for symbol in range(pool.shape[1] - 1):
        others = others - pool[:, symbol]
        drawn[:, symbol] = rng.hypergeometric(pool[:, symbol], others, count)
        count = count - drawn[:, symbol]
    drawn[:, -1] = count
    return drawn
