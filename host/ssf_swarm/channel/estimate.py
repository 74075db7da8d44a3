"""Combines rounds of counts into one calibration, and works out how long counting should last."""

import math
from functools import reduce

import numpy as np
from scipy.special import chdtrc

from ssf_swarm.theory.noise import Floats, invertible, tight_level
from ssf_swarm.theory.problem import Sources

from . import erasures
from .calibration import Calibration

_MISREADS_BY_CHANCE = 1e-7  # the p-value below which a board is taken to misread symbols
_MIXING_S = (10, 600)  # bounds on the estimated mixing time
_WINDOWS = 4  # in a trial, by default
# A typical plan puts the right value this many standard deviations ahead among tagged samples.
_WEAK_Z = 1.2
_LEAST_LEVEL = 0.03  # Below this δ′, the least frames allowed in a window set m, and not the noise.


def estimate(rounds: list[Calibration]) -> Calibration:
    """The sum of all rounds, for the boards that took part in the last."""
    rounds = [each.only(rounds[-1].boards) for each in rounds]
    total = reduce(Calibration.plus, rounds)
    if total.moving and len(rounds) > 1:
        scatter, scatter_s = _mixing(rounds[0], rounds[1:])
    else:
        scatter = erasures.scatter([each.packets() for each in rounds], pooled=total.moving)
        scatter_s = total.seconds / len(rounds)
    found = {"own": _own(total), "scatter": scatter, "scatter_s": scatter_s}
    return total.model_copy(update=found | {"shared": _shared(rounds, total)})


def _shared(rounds: list[Calibration], total: Calibration) -> float | None:
    """Estimate `Calibration.shared`. None for moving robots: their `scatter` includes it."""
    squares, freedom = erasures.shared([each.packets() for each in rounds])
    return round(max(0.0, squares / freedom), 6) if freedom and not total.moving else None


def _mixing(short: Calibration, longer: list[Calibration]) -> tuple[Floats, float]:
    """The instantaneous scatter of moving robots' links, and their mixing time s in seconds.

    Averaging over t seconds scales the scatter by s/(s + t), so rounds of two lengths give both.
    """
    near, far = (
        erasures.scatter([r.packets() for r in rs], pooled=True) for rs in ([short], longer)
    )
    short_s = short.seconds
    long_s = sum(each.seconds for each in longer) / len(longer)
    kept = min(0.99, far.sum() / max(near.sum(), 1e-9))
    mixing_s = float(np.clip((kept * long_s - short_s) / (1 - kept), *_MIXING_S))
    return far * (1 + long_s / mixing_s), mixing_s


def _own(channel: Calibration) -> Floats:
    """Each receiver's own noise: the injected matrix, or a fitted one if a χ² test rejects that."""
    whole = channel.whole.sum(axis=1)
    half = channel.half.sum(axis=1)
    radio = erasures.reads(whole, half, np.eye(4), 4) / np.maximum(whole + half, 1)[:, None, None]
    own = np.array([channel.options.injected] * len(radio))
    seen = channel.counts.sum(axis=1)
    sent = seen.sum(axis=2, keepdims=True)
    expected = sent * (radio @ own)
    # Anscombe's transform gives even small counts a variance near 1/4. Four rows have 12 degrees of
    # freedom.
    squares = 4 * ((np.sqrt(seen + 0.375) - np.sqrt(expected + 0.375)) ** 2).sum(axis=(1, 2))
    for i in np.flatnonzero((chdtrc(12, squares) < _MISREADS_BY_CHANCE) & sent.all(axis=(1, 2))):
        found = (np.linalg.pinv(radio[i]) @ (seen[i] / sent[i])).clip(0)
        own[i] = found / found.sum(axis=1, keepdims=True)
    return own


def worthwhile_s(channel: Calibration, sources: Sources, trials: int) -> float:
    """The calibration time that minimises the total time of calibration and trials.

    Sources shift the samples by the signal s(1 − 4δ′)/(n − 1), for bias s, uniform noise level δ′
    and n boards. Errors in N and in the sources' rates blur that signal. If their variance equals
    the signal squared after b seconds (`blur_s`), then stopping at t seconds multiplies m by t/(t −
    b). For trials that would otherwise take T seconds, the total is least at t = b + √(bT).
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
    blur_s = float(np.median(of_noise))
    if not channel.moving:
        blur_s += of_rates
    return blur_s + math.sqrt(blur_s * trials * trial_s)


def relative_trial_time(channel: Calibration) -> float:
    """A number proportional to a trial's length on this channel, for comparing radio settings.

    A window needs about δ′/(1 − 4δ′)² samples. Any board may be the source, so the samples are
    taken to come at the rate of the senders that are heard least (the 20th percentile).
    """
    level = max(_LEAST_LEVEL, float(np.median(_levels(channel))))
    rate = float(np.quantile(channel.samples.sum(axis=0), 0.2)) / channel.seconds
    return level / (1 - 4 * level) ** 2 / rate if rate else math.inf


def _levels(channel: Calibration) -> Floats:
    """Each board's noise level δ′ after the tight P, kept below 1/4, where no signal is left."""
    matrices = channel.noise("board")
    regular = invertible(matrices)
    levels = tight_level(np.where(regular[..., None, None], matrices, np.eye(4)))
    return np.where(regular, levels, 0.25).clip(0, 0.249)
