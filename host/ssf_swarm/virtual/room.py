"""The simulated room: the robots' positions and motion, and the signal strength between them."""

import numpy as np

from ssf_swarm.errors import InputError
from ssf_swarm.theory.noise import Floats

from .scene import Scene

_DB_PER_DECADE = 27  # A path-loss exponent of 2.7: indoors.
_SHADOWING_DB = 2  # the standard deviation of each link's fixed offset
_LISTENING = 0.96  # the share of time that a scanner listens: it is deaf while it changes channel
_TURN_RAD_S = 3.0  # with one motor on


def fading(margins_db: Floats) -> Floats:
    """The chance of losing a packet that does not collide, under Rayleigh fading."""
    return np.asarray(1 - _LISTENING * 0.5 ** (10 ** (-margins_db / 10)))


class Room:
    def __init__(self, scene: Scene, count: int, rng: np.random.Generator) -> None:
        self._scene = scene
        self._size = np.array(scene.size_m)
        self.positions = rng.random((count, 2)) * self._size
        if scene.positions is not None:
            self.positions = np.array(scene.positions, dtype=float).reshape(-1, 2)
            if len(self.positions) != count:
                raise InputError(f"there are {len(self.positions)} positions for {count} boards.")
            if ((self.positions < 0) | (self.positions > self._size)).any():
                raise InputError(f"a position is outside the room, whose size_m is {scene.size_m}.")
        self.motors = np.zeros((count, 2), dtype=int)
        self._headings = rng.random(count) * 2 * np.pi
        shadows = np.triu(rng.normal(0, _SHADOWING_DB, (count, count)), 1)
        self._shadows = shadows + shadows.T
        self._set_loss = np.full((count, count), np.nan if scene.loss is None else scene.loss)
        for link in scene.links:
            ends = [range(count) if end is None else end for end in (link.senders, link.receivers)]
            if any(not 0 <= board < count for end in ends for board in end):
                raise InputError(f"a link names a board outside 0 to {count - 1}.")
            self._set_loss[np.ix_(*ends)] = link.loss

    def margins_db(self) -> Floats:
        """Mean signal strength by sender and receiver, in dB above that at `range_m`."""
        distances = np.linalg.norm(self.positions[:, None] - self.positions, axis=2)
        ratio = self._scene.range_m / np.maximum(distances, 0.05)
        return np.asarray(_DB_PER_DECADE * np.log10(ratio) + self._shadows)

    def losses(self, sender: int, natural: Floats) -> Floats:
        """A sender's loss to each receiver: what the scene sets, or else `natural`."""
        return np.where(np.isnan(self._set_loss[sender]), natural, self._set_loss[sender])

    def move(self, seconds: float) -> None:
        """Move the robots. Two motors drive ahead, one turns on the spot, and walls reflect."""
        left, right = self.motors.T
        self._headings += (right - left) * _TURN_RAD_S * seconds
        ahead = np.stack([np.cos(self._headings), np.sin(self._headings)], axis=1)
        moved = self.positions + ahead * (left * right * self._scene.speed_m_s * seconds)[:, None]
        self.positions = np.clip(moved, 0, self._size)
        ahead[moved != self.positions] *= -1
        self._headings = np.arctan2(ahead[:, 1], ahead[:, 0])
