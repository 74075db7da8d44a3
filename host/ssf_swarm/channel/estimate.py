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
# Least frames in a window. A board changes its symbol only between frames, and that lag must be a
# small part of a window.
LEAST_FRAMES = 4
# For `expected_trial_s`, which stands in for the planner on counts too few to plan on. A window
# needs a margin of _CROWD_Z against a board's own noise, and of _SHARED_Z against noise that all
# boards share. The share and the power were chosen to follow the planner's m from 16 to 96 boards:
# a noisy channel is also measured less well. They choose a slot, and enter no forecast.
_CROWD_Z = 0.8
_SHARED_Z = 2.6
_PLANNED_SHARE = 0.5
_PLANNED_POWER = 1.3
_SPARE_FRAMES = 1.5  # What a plan adds to each window, for the boards' lag and uneven rates.
_FAINT_SENDER = 0.2  # the quantile of senders that stands for a source


def estimate(rounds: list[Calibration]) -> Calibration:
    """The sum of all rounds, for the boards that took part in the last."""
    rounds = [each.only(rounds[-1].boards) for each in rounds]
    total = reduce(Calibration.plus, rounds)
    if total.moving and len(rounds) > 1:
        scatter, scatter_s = _mixing(rounds[0], rounds[1:])
    else:
        scatter = erasures.scatter([each.packets() for each in rounds], pooled=total.moving)
        scatter_s = total.seconds / len(rounds)
    total = total.model_copy(
        update={"own": _own(total), "scatter": scatter, "scatter_s": scatter_s}
    )
    return total.model_copy(update={"shared": None if total.moving else _shared(rounds, total)})


def _shared(rounds: list[Calibration], total: Calibration) -> float | None:
    """Estimate `Calibration.shared`. For moving robots, `scatter` includes it."""
    between = erasures.shared_between([each.packets() for each in rounds])
    if total.options.code == "split":
        counts = total.counts @ np.linalg.pinv(total.own_noise)[:, None]
        within = erasures.shared_within(counts, total.delivery, total.offered)
        return erasures.shared_after(round(within, 6), between)
    if len(rounds) > 1:
        return erasures.shared_after(None, between)
    # One round of whole frames cannot tell. At worst, all that a best link loses is lost to all.
    return round(1 / max(0.5, float(total.delivery.max(axis=0).mean())) - 1, 6)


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

    If errors of measurement blur the sources' signal fully after b seconds, then stopping at t
    seconds multiplies m by t/(t − b). For trials that would otherwise take T seconds in all, the
    total is least at t = b + √(bT).
    """
    if not channel.samples.any():
        return math.inf
    trial_s, blur_s = _times(channel, sources)
    return blur_s + math.sqrt(blur_s * trials * float(trial_s.max()))


def expected_trial_s(channel: Calibration, sources: Sources) -> float:
    """Roughly how long a trial of SSF would take, for comparing slots and radio settings.

    `channel` is from `estimate`. Any board may be a source, so sources are taken to be among the
    senders that are heard least.
    """
    by_sender = channel.samples.sum(axis=0)
    if not (faint := float(np.quantile(by_sender, _FAINT_SENDER))):
        return math.inf
    of_own_noise = float(np.median(_times(channel, sources)[0])) / _WINDOWS / channel.frame_s
    of_shared = _SHARED_Z**2 * len(channel.boards) * channel.shared_misreads / sources.bias**2
    frames = (
        _PLANNED_SHARE * (of_own_noise * (_CROWD_Z / _WEAK_Z) ** 2 + of_shared) ** _PLANNED_POWER
    )
    frames = max(LEAST_FRAMES, frames) + _SPARE_FRAMES
    return float(_WINDOWS * frames * channel.frame_s * by_sender.mean() / faint)


def at_best(channel: Calibration, slot_ms: int) -> Calibration:
    """The counts to hope for at a longer slot, were all losses collisions, which it thins out."""
    longer = slot_ms / channel.options.settings().slot_ms
    delivery = 1 - (1 - channel.delivery) / longer
    slots = channel.options.slots_per_frame
    return channel.model_copy(
        update={
            "seconds": channel.seconds * longer,
            "frame_s": channel.frame_s * longer,
            "counts": np.zeros_like(channel.counts),
            "unchecked": channel.offered * (1 - (1 - delivery) ** slots),
            "whole": channel.offered * delivery**slots,
            "shared": (channel.shared or 0) / longer,
        }
    )


def _times(channel: Calibration, sources: Sources) -> tuple[Floats, float]:
    """By board, a trial's seconds if N were known; and the seconds of counting that blur leaves.

    Sources shift the samples by the signal s(1 − 4δ′)/(n − 1), for bias s, uniform noise level δ′
    and n boards. The second value is the time after which the variance of the errors in N and in
    the sources' rates equals that signal squared.
    """
    samples = channel.samples.sum(axis=1)
    if channel.moving:
        samples = np.full_like(samples, samples.mean())
    level = _levels(channel)
    signal = sources.bias * (1 - 4 * level) / (len(channel.boards) - 1)
    rate = np.maximum(samples, 1) / channel.seconds
    halved = channel.half.sum() / samples.sum()
    intact = max(0.05, channel.whole.sum() / channel.offered.sum())
    of_noise = halved * (1 - halved) / 16 / signal**2 / rate
    of_rates = sources.total / sources.bias**2 * (1 - intact) / 4 / intact * channel.frame_s
    blur_s = float(np.median(of_noise)) + (0 if channel.moving else of_rates)
    return _WINDOWS * _WEAK_Z**2 * 2 * level / signal**2 / rate, blur_s


def _levels(channel: Calibration) -> Floats:
    """Each board's noise level δ′ after the tight P, kept below 1/4, where no signal is left."""
    matrices = channel.noise("board")
    regular = invertible(matrices)
    levels = tight_level(np.where(regular[..., None, None], matrices, np.eye(4)))
    return np.where(regular, levels, 0.25).clip(0, 0.249)
