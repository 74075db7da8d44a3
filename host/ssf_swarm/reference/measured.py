"""Simulates boards on a measured channel, with a delivery rate and a noise matrix for each link.

A radio differs from the paper's model. Each board sends one frame a period, at its own phase, and
every other board receives that frame or loses it. Neighbours are thus sampled in turn and not at
random, so counts vary less than multinomial ones. A fair comparison must simulate that.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssf_swarm.theory.noise import Floats
from ssf_swarm.theory.problem import Start

from .epochs import Epoch
from .history import EVENT, OVERWRITTEN, Goal, History, in_order
from .starts import initial_state

Places = NDArray[Any]
"""An index array of trials or of boards. `trial[k]` and `board[k]` together select one board."""

# Frames for which a sender's random factor (see `Setting.shared_loss_variance`) stays the same,
# since collisions last several frames.
_SHARED_LOSS_FRAMES = 4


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
    shared_loss_variance: float = 0
    """How much all of a sender's links vary together, as a relative variance per frame."""
    opinions: int = 2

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

    def __init__(self, setting: Setting, trials: int, rng: np.random.Generator) -> None:
        self.setting = setting
        self.rng = rng
        shape = (trials, setting.boards)
        state = initial_state(
            setting.start, setting.correct, setting.m, shape, rng, setting.symbols, setting.opinions
        )
        self.weak = state.weak
        self.opinion = state.opinion
        self.memory = np.zeros((trials, 4, setting.boards), np.int32)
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

    def tick(self, now_s: float) -> None:
        self.now_s = now_s

    def enter(self, epoch: Epoch) -> None:
        self.flush()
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
        trial, board = np.nonzero(self.memory[:, d - 1] >= self.setting.m)
        if len(trial):
            counts = np.zeros((len(trial), 4), np.int64)
            counts[:, :d] = np.diff(self.memory[trial, :d, board], prepend=0)
            self.update(trial, board, counts[:, :d])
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


def run(swarm: MeasuredSwarm, stretches: Iterable[tuple[float, Floats]]) -> History:
    """Run the swarm's trials. They are divided in order into equal groups, one for each channel.

    Each stretch is a start time and the channels that apply from then on. `channels[c, receiver,
    sender, sent, read]` is the probability that a frame gives that sample. The first stretch starts
    at 0, and a new one starts with each epoch.
    """
    setting = swarm.setting
    rng = swarm.rng
    (trials, n) = swarm.weak.shape
    d = setting.symbols
    first = np.stack([swarm.opinion, swarm.weak], axis=2)
    trial = np.arange(trials)
    order = rng.permuted(np.tile(np.arange(n), (trials, 1)), axis=1)
    latched = np.zeros((trials, n), np.int8)
    delay = min(n - 1, round(setting.latency_frames * n))
    epochs_left = list(setting.epochs)
    ahead = iter(stretches)
    coming = next(ahead, None)
    strength = np.ones((trials, n), np.float32)
    for step in range(int(setting.duration_s / setting.frame_s * n)):
        now_s = (step + 0.5) * setting.frame_s / n
        while epochs_left and epochs_left[0].from_s <= now_s:
            swarm.enter(epochs_left.pop(0))
        while coming and coming[0] <= now_s:
            # One row for each channel, sender and symbol sent: cumulative by symbol and receiver.
            table = _folded(coming[1], d).astype(np.float32).cumsum(axis=4).transpose(0, 2, 3, 4, 1)
            first_row = trial // (trials // len(table)) * n
            table = table.reshape(-1, d, n)
            coming = next(ahead, None)
        if setting.shared_loss_variance and step % (_SHARED_LOSS_FRAMES * n) == 0:
            shape = _SHARED_LOSS_FRAMES / setting.shared_loss_variance
            strength = (rng.standard_gamma(shape, (trials, n)) / shape).astype(np.float32)
        swarm.tick(now_s)
        sender = order[:, step % n]
        latched[trial, sender] = swarm.display(trial, sender)
        if step >= delay:
            sender = order[:, (step - delay) % n]
            rows = table[(first_row + sender) * d + latched[trial, sender]]
            chance = rng.random((trials, 1, n), np.float32)
            # Drop the frame at all receivers with probability 1 − strength. A strength above 1 has
            # no effect, since frames cannot be added.
            if setting.shared_loss_variance:
                chance[rng.random(trials, np.float32) > strength[trial, sender]] = 1
            swarm.observe(chance < rows)
    for epoch in epochs_left:  # These begin after the last simulated frame.
        swarm.enter(epoch)
    swarm.flush()
    return History(
        setting.protocol,
        setting.correct,
        setting.duration_s,
        in_order(np.concatenate(swarm.events)),
        first,
        np.ones((trials, n), bool),
        setting.goal,
        conditions=setting.epochs,
    )


def _folded(channels: Floats, symbols: int) -> Floats:
    """The channels for `symbols` symbols. With three, a fourth is read as any of them at random."""
    if symbols == channels.shape[-1]:
        return channels
    return channels[..., :symbols, :symbols] + channels[..., :symbols, symbols:] / symbols
