"""From rounds of counts to one calibration, and how many more of them would pay."""

import math
from functools import reduce

import numpy as np
from scipy.special import chdtrc

from ssf_swarm.theory.noise import Floats, invertible, tight_level
from ssf_swarm.theory.problem import Sources

from . import erasures
from .calibration import Calibration

_MISREADS_BY_CHANCE = 1e-7
_MIXING_S = (10, 600)
_WINDOWS = 4
_WEAK_Z = 1.2  # Plans put a weak opinion's lead at about this many standard deviations.


def estimate(rounds: list[Calibration]) -> Calibration:
    """All the rounds together, of the boards that were there for the last."""
    rounds = [each.only(rounds[-1].boards) for each in rounds]
    total = reduce(Calibration.plus, rounds)
    if total.moving and len(rounds) > 1:
        scatter, scatter_s = _mixing(rounds[0], rounds[1:])
    else:
        scatter = erasures.scatter([each.packets() for each in rounds], pooled=total.moving)
        scatter_s = total.seconds / len(rounds)
    return total.model_copy(update={"own": _own(total), "scatter": scatter, "scatter_s": scatter_s})


def _mixing(short: Calibration, longer: list[Calibration]) -> tuple[Floats, float]:
    """How the links of moving robots scatter at one moment, and the time s in which they mix.

    Over t seconds that scatter shrinks by s/(s + t), so rounds of two lengths give both.
    """
    near, far = (
        erasures.scatter([r.packets() for r in rs], pooled=True) for rs in ([short], longer)
    )
    short_s, long_s = short.seconds, sum(each.seconds for each in longer) / len(longer)
    kept = min(0.99, far.sum() / max(near.sum(), 1e-9))
    mixing_s = float(np.clip((kept * long_s - short_s) / (1 - kept), *_MIXING_S))
    return far * (1 + long_s / mixing_s), mixing_s


def _own(channel: Calibration) -> Floats:
    """The injected noise, unless a board's known symbols were read otherwise than that explains."""
    whole, half = channel.whole.sum(axis=1), channel.half.sum(axis=1)
    radio = erasures.reads(whole, half, np.eye(4), 4) / np.maximum(whole + half, 1)[:, None, None]
    own = np.array([channel.options.injected] * len(radio))
    seen = channel.counts.sum(axis=1)
    sent = seen.sum(axis=2, keepdims=True)
    expected = sent * (radio @ own)
    # On square roots, whose variance is 1/4 even for the rarest reading.
    squares = 4 * ((np.sqrt(seen + 0.375) - np.sqrt(expected + 0.375)) ** 2).sum(axis=(1, 2))
    for i in np.flatnonzero((chdtrc(12, squares) < _MISREADS_BY_CHANCE) & sent.all(axis=(1, 2))):
        found = (np.linalg.pinv(radio[i]) @ (seen[i] / sent[i])).clip(0)
        own[i] = found / found.sum(axis=1, keepdims=True)
    return own


def worthwhile_s(channel: Calibration, sources: Sources, trials: int) -> float:
    """The length of calibration at which it and the trials together take the least time.

    A source makes samples lean its way by the signal s(1 − 4δ′)/(n − 1), and an error in N or in
    a source's rate blurs that. If the blur's variance equals the signal's square after b seconds,
    then after t seconds m is larger by t/(t − b), and the least total is at b + √(b·trials' time).
    """
    samples = channel.samples.sum(axis=1)
    if channel.moving:
        samples = np.full_like(samples, samples.mean())
    if not samples.any():
        return math.inf
    level = _levels(channel)
    signal = sources.bias * (1 - 4 * level) / (len(channel.boards) - 1)
    rate = np.maximum(samples, 1) / channel.seconds
    trial_s = _WINDOWS * (_WEAK_Z**2 * 2 * level / signal**2 / rate).max()

    halved = channel.half.sum() / samples.sum()
    intact = max(0.05, channel.whole.sum() / channel.offered.sum())
    of_noise = halved * (1 - halved) / 16 / signal**2 / rate
    of_rates = sources.total / sources.bias**2 * (1 - intact) / 4 / intact * channel.frame_s
    blur_s = float(np.median(of_noise) + of_rates * (not channel.moving))
    return blur_s + math.sqrt(blur_s * trials * trial_s)


def _levels(channel: Calibration) -> Floats:
    """Each board's δ′."""
    matrices = channel.noise("board")
    regular = invertible(matrices)
    levels = tight_level(np.where(regular[..., None, None], matrices, np.eye(4)))
    return np.where(regular, levels, 0.25).clip(0, 0.249)
