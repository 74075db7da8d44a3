"""Computes a swarm's artificial noise: one matrix P for each board, or one for each link.

A board passes each sample through P, so that with the channel's noise N, the product N·P is uniform
noise of level δ′.
"""

import numpy as np

from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.choices import H, Method
from ssf_swarm.files.schema import Array, Stored
from ssf_swarm.theory.noise import (
    Floats,
    invertible,
    paper_level,
    reduce_noise,
    tight_level,
    uniform_noise,
)

from .pool import taken_per_frame

# A link is dropped if it delivers less than this share of what the receiver's best link does. All
# kept links are thinned to the rate of the weakest, so a very weak one would leave too few samples.
_USABLE_SHARE = 0.2
_USABLE_SAMPLES = 30  # A link is also dropped with fewer samples than this to estimate its N from.


class ArtificialNoise(Stored):
    """The artificial noise of every board. Arrays are by receiver, then sender."""

    P: Array
    delta_prime: Array
    link_P: Array | None = None
    keep: Array | None = None
    """With a P for each link, the share of each sender's samples that is kept."""

    def after(self, channels: Floats) -> Floats:
        """Apply P and any thinning to channels indexed by receiver, sender, sent and read."""
        if self.link_P is None or self.keep is None:
            rows = channels.reshape(*channels.shape[:-3], -1, channels.shape[-1])
            return np.asarray(rows @ self.P).reshape(channels.shape)
        return np.asarray(channels @ (self.link_P * self.keep[..., None, None]))

    def kept(self, calibration: Calibration) -> Floats:
        """The share of each link's frames that reach the protocol."""
        return calibration.heard if self.keep is None else calibration.heard * self.keep

    def samples_per_frame(self, calibration: Calibration, h: H | None = "all") -> Floats:
        return taken_per_frame(self.kept(calibration), h, calibration)

    def withheld(self) -> "ArtificialNoise":
        """A copy that adds no noise: P is the identity, and no link is thinned."""
        unchanged = np.broadcast_to(np.eye(self.P.shape[-1]), self.P.shape)
        return ArtificialNoise(P=unchanged, delta_prime=self.delta_prime)


def artificial_noise_for(
    calibration: Calibration, d: int, per: str, artificial: str
) -> ArtificialNoise:
    """Compute a P for each link if `per` is "link", and otherwise for each board.

    `artificial="none"` gives the tight P too: the caller plans m with it, and then calls
    `withheld`.
    """
    make = _for_each_link if per == "link" else _for_each_board
    return make(calibration, d, "paper" if artificial == "paper" else "tight")


def _for_each_board(calibration: Calibration, d: int, method: Method) -> ArtificialNoise:
    reductions = [reduce_noise(N, method) for N in calibration.noise("board", d)]
    return ArtificialNoise(
        P=np.array([reduction.P for reduction in reductions]),
        delta_prime=np.array([reduction.delta_prime for reduction in reductions]),
    )


def _for_each_link(calibration: Calibration, d: int, method: Method) -> ArtificialNoise:
    """Give all links into a receiver the same δ′, and drop samples to equalise their rates."""
    by_board = _for_each_board(calibration, d, method)
    noise = calibration.noise("link", d)
    heard = calibration.heard
    worst = (noise * (1 - np.eye(d))).max(axis=(2, 3))
    usable = (heard >= _USABLE_SHARE * heard.max(axis=1, keepdims=True)) & invertible(noise)
    usable &= calibration.samples >= _USABLE_SAMPLES
    if method == "paper":
        usable &= worst < 1 / d
    link_P = np.broadcast_to(by_board.P[:, None], noise.shape).copy()
    keep = np.ones_like(heard)
    levels = by_board.delta_prime.copy()
    for i in np.flatnonzero(usable.any(axis=1)):
        links = usable[i]
        if method == "paper":
            levels[i] = paper_level(worst[i, links].max(), d)
        else:
            levels[i] = tight_level(noise[i, links]).max()
        exact = np.linalg.solve(noise[i, links], uniform_noise(levels[i], d)[None]).clip(0)
        link_P[i, links] = exact / exact.sum(axis=2, keepdims=True)
        keep[i] = 0
        keep[i, links] = heard[i, links].min() / heard[i, links]
    return ArtificialNoise(P=by_board.P, delta_prime=levels, link_P=link_P, keep=keep)
