"""Packets that are lost to all receivers together, as when they collide or a sender stalls.

Each of a sender's packets in a frame, one or two, is either lost to all or not. That is the frame's
state, and it may last for several frames. In each state the links have another channel, and the
mean over the states is the channel that was measured.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ssf_swarm.theory.noise import Floats


@dataclass(frozen=True)
class SharedLosses:
    chance: float = 0
    """The share of packets that are lost to all."""
    frames: float = 1
    """The mean number of frames for which a sender keeps its state."""
    split: bool = False
    """Whether the tag and the value go in separate packets."""

    @classmethod
    def measured(cls, shared: float | None, loss: float, split: bool) -> "SharedLosses":
        """The losses with the variance `Calibration.shared`, where links lose the share `loss`.

        No more can be lost to all than is lost. Any further variance comes of losses in runs.
        """
        chance = min(1 - 1 / (1 + (shared or 0)), loss)
        if not (shared and 0 < chance < 1):
            return cls()
        return cls(chance, (1 + shared * (1 - chance) / chance) / 2, split)

    @property
    def states(self) -> int:
        return (4 if self.split else 2) if self.chance else 1

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> NDArray[np.int8]:
        """States, in which bit 0 is set if the value is lost, and bit 1 if a separate tag is."""
        value, tag = rng.random((2, *shape), np.float32) < self.chance
        return np.asarray(value + 2 * (tag & self.split), np.int8)

    def renew(self, rng: np.random.Generator, states: NDArray[np.int8]) -> None:
        """Move these states on by a frame."""
        if self.chance:
            ended = rng.random(states.shape, np.float32) * self.frames < 1
            np.copyto(states, self.draw(rng, states.shape), where=ended)

    def by_state(self, channels: Floats) -> NDArray[np.float32]:
        """Channels that end in (sent, read), as channels that end in (state, sent, read)."""
        mean = channels.astype(np.float32)[..., None, :, :]
        if not self.chance:
            return mean
        change = self._changes(channels.shape[-1]).astype(np.float32) @ mean
        # A link that loses less than `chance` takes only as much part as its losses allow.
        room = np.concatenate([mean, 1 - mean.sum(axis=-1, keepdims=True)], axis=-1).clip(0)
        used = np.concatenate([-change, change.sum(axis=-1, keepdims=True)], axis=-1)
        used = used.max(axis=-3, keepdims=True)
        part = np.divide(room, used, out=np.ones_like(room), where=used > room + 1e-6)
        change *= part.min(axis=(-1, -2), keepdims=True)
        change += mean
        return np.asarray(change)

    def _changes(self, d: int) -> Floats:
        """By state, the matrix that turns the mean channel into its change in that state."""
        same = np.eye(d)
        coin = np.full((2, 2), 0.5)  # Each receiver guesses a half that it lacks.
        without_value = np.kron(np.eye(d // 2), coin) if self.split else np.zeros((d, d))
        without_tag = np.kron(coin, np.eye(2)) if d == 4 else same

        def given(lost: int, without: Floats) -> Floats:
            return same + (lost - self.chance) / (1 - self.chance) * (without - same)

        states = [given(state & 1, without_value) for state in range(self.states)]
        if self.split:
            states = [it @ given(state >> 1, without_tag) for state, it in enumerate(states)]
        return np.array(states) - same
