"""The reference on a measured channel: a rate and a matrix for each link, in seconds.

A room is not the paper's model. Each board sends one frame a period, at a phase of its own, and
every other board hears that frame or not, so neighbours are sampled in turn and not at random.
That makes counts steadier than multinomial, and a fair comparison has to follow it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssf_swarm.theory.noise import Floats
from ssf_swarm.theory.problem import Protocol, Start

from .history import EVENT, History, in_order
from .model import initial_state, majority, ssf_update


@dataclass(frozen=True)
class Schedule:
    """SF on a clock: see `firmware/ssf_node/sf.py`."""

    phase_s: float
    guard_s: float
    w: int
    short_sub_phases: int


@dataclass(frozen=True)
class Setting:
    protocol: Protocol
    m: int
    preferences: tuple[int | None, ...]
    correct: int
    start: Start
    frame_s: float
    latency_frames: float  # from latching a symbol to its being sampled
    duration_s: float
    schedule: Schedule | None


def run(setting: Setting, channels: Floats, each: int, rng: np.random.Generator) -> History:
    """Simulate `each` trials on every channel, those of one channel next to each other.

    `channels[c, receiver, sender, sent, read]` is the chance that a frame gives that sample.
    """
    count, n, _, d, _ = channels.shape
    trials = count * each
    agents = (_Sf if setting.protocol == "sf" else _Ssf)(setting, trials, rng)
    first = np.stack([agents.opinion, agents.weak], axis=2)
    # One row for each channel, sender and symbol sent: cumulative chances by symbol and receiver.
    table = channels.cumsum(axis=4).transpose(0, 2, 3, 4, 1).reshape(-1, d, n).astype(np.float32)
    trial = np.arange(trials)
    first_row = trial // each * n
    order = rng.permuted(np.tile(np.arange(n), (trials, 1)), axis=1)
    latched = np.zeros((trials, n), np.int8)
    delay = round(setting.latency_frames * n)
    for step in range(int(setting.duration_s / setting.frame_s * n)):
        agents.tick((step + 0.5) * setting.frame_s / n)
        sender = order[:, step % n]
        latched[trial, sender] = agents.display(trial, sender)
        if step >= delay:
            sender = order[:, (step - delay) % n]
            rows = table[(first_row + sender) * d + latched[trial, sender]]
            agents.observe(rng.random((trials, 1, n), np.float32) < rows)
    events = in_order(np.concatenate(agents.events))
    present = np.ones((trials, n), bool)
    return History(setting.protocol, setting.correct, setting.duration_s, events, first, present)


class _Ssf:
    """Every board of every trial. `memory[trial, s, board]` counts the samples of s or less."""

    def __init__(self, setting: Setting, trials: int, rng: np.random.Generator) -> None:
        self.setting, self.rng = setting, rng
        n = len(setting.preferences)
        state = initial_state(setting.start, setting.correct, setting.m, (trials, n), rng)
        self.weak, self.opinion = state.weak, state.opinion
        self.memory = np.zeros((trials, 4, n), np.int32)
        if state.memory is not None:
            self.memory[:] = state.memory.cumsum(axis=2).transpose(0, 2, 1)
        self.window = (self.memory[:, 3] == 0).astype(np.int32)
        self.preference = np.array([-1 if p is None else p for p in setting.preferences])
        self.events = [np.zeros(0, EVENT)]
        self.now_s = 0.0

    def tick(self, now_s: float) -> None:
        self.now_s = now_s

    def display(self, trial: NDArray[Any], board: NDArray[Any]) -> NDArray[Any]:
        preference = self.preference[board]
        return np.where(preference < 0, self.weak[trial, board], 2 + preference)

    def observe(self, samples: NDArray[np.bool_]) -> None:
        self.memory += samples
        trial, board = np.nonzero(self.memory[:, 3] >= self.setting.m)
        if len(trial):
            counts = np.diff(self.memory[trial, :, board], prepend=0)
            self.weak[trial, board], self.opinion[trial, board] = ssf_update(counts, self.rng)
            self.report(trial, board, counts)

    def report(self, trial: NDArray[Any], board: NDArray[Any], counts: NDArray[Any]) -> None:
        events = np.zeros(len(trial), EVENT)
        events["trial"], events["board"], events["time_s"] = trial, board, self.now_s
        events["window"], events["counts"] = self.window[trial, board], counts
        events["weak"], events["opinion"] = self.weak[trial, board], self.opinion[trial, board]
        self.events.append(events)
        self.window[trial, board] += 1
        self.memory[trial, :, board] = 0


class _Sf(_Ssf):
    """`memory` is a pair for each of phases 0 and 1: zeros, then all. Boosting uses the first."""

    phase = 0
    counting = False

    def tick(self, now_s: float) -> None:
        self.now_s = now_s
        assert self.setting.schedule is not None
        self.schedule = schedule = self.setting.schedule
        phase = min(int(now_s / schedule.phase_s), 2)
        if phase == 2 and self.phase < 2:
            self._vote()
        self.phase = phase
        into_s = now_s - phase * schedule.phase_s
        self.counting = into_s >= schedule.guard_s and (
            phase == 2 or into_s < schedule.phase_s - schedule.guard_s
        )

    def display(self, trial: NDArray[Any], board: NDArray[Any]) -> NDArray[Any]:
        if self.phase == 2:
            return np.asarray(self.opinion[trial, board])
        return np.where(self.preference[board] < 0, self.phase, self.preference[board])

    def observe(self, samples: NDArray[np.bool_]) -> None:
        if not self.counting:
            return
        pair = self.memory[:, 2:] if self.phase == 1 else self.memory[:, :2]
        if self.phase < 2:
            pair += samples & (pair[:, 1:] < self.setting.m)
            return
        last = self.schedule.short_sub_phases + 2
        pair += samples & (self.window <= last)[:, None]
        needed = np.where(self.window < last, self.schedule.w, self.setting.m)
        trial, board = np.nonzero(pair[:, 1] >= needed)
        if len(trial):
            counts = np.zeros((len(trial), 4), np.int64)
            counts[:, :2] = np.diff(pair[trial, :, board], prepend=0)
            self.opinion[trial, board] = majority(counts[:, 0], counts[:, 1], self.rng)
            self.report(trial, board, counts)

    def _vote(self) -> None:
        seen, totals = self.memory[:, 0::2], self.memory[:, 1::2]
        kept = totals.min(axis=1, keepdims=True)
        zeros = self.rng.hypergeometric(seen, totals - seen, kept)
        counts = np.stack([zeros, kept - zeros], axis=3).transpose(0, 2, 1, 3).reshape(-1, 4)
        self.weak = majority(counts[:, 2], counts[:, 1], self.rng).reshape(self.weak.shape)
        self.opinion = self.weak.copy()
        trial, board = np.indices(self.weak.shape).reshape(2, -1)
        self.report(trial, board, counts)
