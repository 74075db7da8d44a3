"""Plays the trials of a `MeasuredSwarm`, frame by frame, on measured channels."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssf_swarm.theory.noise import Floats

from .history import History, in_order
from .measured import MeasuredSwarm, Places
from .starts import scored_mask


def run(swarm: MeasuredSwarm, stretches: Iterable[tuple[float, Floats]]) -> History:
    """Run the swarm's trials. They are divided in order into equal groups, one for each channel.

    Each stretch is a start time and the channels that apply from then on. `channels[c, receiver,
    sender, sent, read]` is the probability that a frame gives that sample. The first stretch starts
    at 0, and a new one starts with each epoch.
    """
    setting = swarm.setting
    rng = swarm.rng
    (trials, n) = swarm.weak.shape
    first = np.stack([swarm.opinion, swarm.weak], axis=2)
    order = rng.permuted(np.tile(np.arange(n), (trials, 1)), axis=1)
    air = (_Broadcast if setting.h is None else _Pooled)(swarm, order)
    epochs_left = list(setting.epochs)
    ahead = iter(stretches)
    coming = next(ahead, None)
    for step in range(int(setting.duration_s / setting.frame_s * n)):
        now_s = (step + 0.5) * setting.frame_s / n
        while epochs_left and epochs_left[0].from_s <= now_s:
            swarm.enter(epochs_left.pop(0))
        while coming and coming[0] <= now_s:
            by_state = _folded(setting.shared_losses.by_state(coming[1]), setting.symbols)
            air.tune(by_state.cumsum(axis=-1).reshape(*by_state.shape[:3], -1, setting.symbols))
            coming = next(ahead, None)
        air.step(step, now_s)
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
        scored=scored_mask(setting.parts, n),
    )


def _folded(channels: NDArray[Any], symbols: int) -> NDArray[Any]:
    """The channels for `symbols` symbols. With three, a fourth is read as any of them at random."""
    if symbols == channels.shape[-1]:
        return channels
    return channels[..., :symbols, :symbols] + channels[..., :symbols, symbols:] / symbols


class _Medium(ABC):
    """Plays the frames of all trials. In each step, the next board in `order` begins a frame."""

    def __init__(self, swarm: MeasuredSwarm, order: NDArray[Any]) -> None:
        self._swarm = swarm
        self._order = order
        self._trial = np.arange(len(order))
        self._shared = swarm.setting.shared_losses
        self._states = np.zeros(order.shape, np.int8)
        if self._shared.chance:
            self._states = self._shared.draw(swarm.rng, order.shape)
        self._kinds = self._shared.states * swarm.setting.symbols

    @abstractmethod
    def tune(self, channels: NDArray[np.float32]) -> None:
        """Use these channels from now on: by kind of frame, and cumulative over the symbol read."""

    @abstractmethod
    def step(self, step: int, now_s: float) -> None: ...

    def _next_frames(self, step: int, sender: Places) -> NDArray[Any]:
        """By trial, the kind of the sender's new frame: its symbol and state of shared losses."""
        swarm = self._swarm
        if step % self._order.shape[1] == 0:
            self._shared.renew(swarm.rng, self._states)
        states = self._states[self._trial, sender]
        return np.asarray(states * swarm.setting.symbols + swarm.symbols_of(self._trial, sender))


class _Broadcast(_Medium):
    """Every board counts each frame as it arrives."""

    def __init__(self, swarm: MeasuredSwarm, order: NDArray[Any]) -> None:
        super().__init__(swarm, order)
        n = order.shape[1]
        self._latched = np.zeros(order.shape, np.int8)
        self._delay = min(n - 1, round(swarm.setting.latency_frames * n))

    def tune(self, channels: NDArray[np.float32]) -> None:
        count, n, _, _, d = channels.shape
        # By symbol read, a row of receivers for each channel, sender and kind of frame.
        self._table = np.ascontiguousarray(channels.transpose(4, 0, 2, 3, 1)).reshape(d, -1, n)
        self._first_row = self._trial // (len(self._trial) // count) * n

    def step(self, step: int, now_s: float) -> None:
        swarm = self._swarm
        trial = self._trial
        trials, n = self._order.shape
        swarm.tick(now_s)
        sender = self._order[:, step % n]
        self._latched[trial, sender] = self._next_frames(step, sender)
        if step >= self._delay:
            sender = self._order[:, (step - self._delay) % n]
            row = (self._first_row + sender) * self._kinds + self._latched[trial, sender]
            chance = swarm.rng.random((trials, n), np.float32)
            swarm.observe((chance < self._table.take(row, axis=1)).swapaxes(0, 1))


class _Pooled(_Medium):
    """A board pools one frame of each other board, and draws from that as its own frame ends.

    Frames vary in length and delay, so now and then it gets none of a sender's, and as often two.
    """

    def __init__(self, swarm: MeasuredSwarm, order: NDArray[Any]) -> None:
        super().__init__(swarm, order)
        trials, n = order.shape
        self._phase = np.empty((trials, n), np.float32)
        self._phase[self._trial[:, None], order] = np.sort(swarm.rng.random((trials, n)), axis=1)
        self._no_frame = self._kinds
        # Each board's latest frames, the newest first.
        depth = 3 + int(swarm.setting.latency_frames)
        self._sent = np.full((trials, n, depth), self._no_frame, np.int8)
        self._newest = np.arange(trials * n).reshape(trials, n) * depth

    def tune(self, channels: NDArray[np.float32]) -> None:
        count, n, _, _, d = channels.shape
        # By symbol read, then flat by channel, receiver, sender and kind of frame or `_no_frame`.
        padded = np.pad(channels, [(0, 0)] * 3 + [(0, 1), (0, 0)])
        self._table = np.ascontiguousarray(padded.reshape(-1, d).T)
        self._first_row = self._trial // (len(self._trial) // count) * n

    def step(self, step: int, now_s: float) -> None:
        swarm = self._swarm
        trial = self._trial
        n = self._order.shape[1]
        swarm.tick(now_s)
        board = self._order[:, step % n]
        if step >= n:
            swarm.draw(trial, board, self._pool(board), swarm.setting.h or 0)
        frames = self._sent[trial, board]
        frames[:, 1:] = frames[:, :-1]
        frames[:, 0] = self._next_frames(step, board)
        self._sent[trial, board] = frames

    def _pool(self, board: Places) -> NDArray[Any]:
        """By trial and symbol, the samples that `board` has heard since its last frame began."""
        trials, n = self._order.shape
        since = self._phase[self._trial, board][:, None] - self._phase
        since += since < 0
        under_way = np.ceil(self._swarm.setting.latency_frames - since).clip(0).astype(np.intp)
        frames = self._newest + under_way
        links = (self._first_row + board)[:, None] * n + np.arange(n)
        slips = self._swarm.setting.slips
        chance = self._swarm.rng.random((trials, n), np.float32)
        # einsum adds up a short axis several times faster than `sum` does.
        pool = np.einsum("stn->st", self._read(links, frames) & (chance >= slips), dtype=int)
        twice = np.nonzero(chance > 1 - slips)
        for counts, is_read in zip(pool, self._read(links[twice], frames[twice] + 1), strict=True):
            counts += np.bincount(twice[0][is_read], minlength=trials)
        return np.diff(pool, axis=0, prepend=0).T

    def _read(self, links: Places, frames: Places) -> NDArray[np.bool_]:
        """By symbol, whether each of these frames is heard as that symbol or a lower one."""
        limits = self._table.take(links * (self._no_frame + 1) + self._sent.take(frames), axis=1)
        return self._swarm.rng.random(links.shape, np.float32) < limits
