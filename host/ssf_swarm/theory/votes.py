"""The outcome of a vote among any number of samples, in constant time. A coin breaks ties.

A vote's lead D is a sum of independent steps of −1, 0 or 1. For a whole number with |D| < L,

    sign D = 2/L · Σ sin(D·t)·cot(t/2),  over t = π/L, 3π/L, … below π,

so the mean sign is a finite sum over D's characteristic function. That function is nil but near 0
and π, which leaves some dozens of terms however many samples there are. What is left out, of D's
tails and of the terms, is about 1e-14.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike, NDArray
from scipy.special import betainc, ndtr

from .noise import Floats

Waves = NDArray[np.complex128]

_SIGMAS, _SLACK = 8, 22  # By Bernstein's inequality, a lead strays further with chance e⁻³².
_TERMS = 40  # near each of 0 and π
_MAX_TERMS = 320
_NIL = 80  # A term whose square is below e⁻⁸⁰ is left out.
_DEGREE = 63
_CHUNK = 1024
_MANY = 2000  # Past this, betainc slows as the root of the samples, and Hill is good to 1e-12.


class Vote(NamedTuple):
    """The likelier outcome, and the chance of the other: so a tiny chance keeps its digits."""

    likelier: NDArray[np.bool_]
    upset: Floats

    @property
    def one(self) -> Floats:
        return np.where(self.likelier, 1 - self.upset, self.upset)


def outvoted(samples: ArrayLike, p: ArrayLike) -> Floats:
    """The chance that a side drawn with probability p loses the majority."""
    # With a coin for ties, an even number of samples does just as well as one fewer.
    half = (np.asarray(samples, dtype=np.float64) + 1) // 2
    half, p = np.broadcast_arrays(half, np.clip(p, 0, 1))
    chance, many = np.full(p.shape, 0.5), half > _MANY
    few = (half > 0) & ~many
    chance[few] = betainc(half[few], half[few], 1 - p[few])
    chance[many] = ndtr(-_hill(2 * half[many], 2 * p[many] - 1))
    return chance


def _hill(samples: Floats, lead: Floats) -> Floats:
    """A symmetric beta law is Student's, and this is Hill's series for its normal deviate."""
    a = samples - 0.5
    y, b = -a * np.log1p(-np.minimum(lead**2, 0.5)), 48 * a**2  # At 0.5, the tail is already 0.
    finer = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y**2 + 100 + b)
    return np.sign(lead) * np.sqrt(y) * (1 + (finer + y + 3) / b)


def majority_vote(samples: int, one: Floats) -> Vote:
    """Every sample is a 1, with this chance, or else a 0."""
    distinct, back = np.unique(np.maximum(one, 1 - one), return_inverse=True)
    return Vote(one > 0.5, outvoted(samples, distinct)[back])


def lead_vote(samples: int, zero: Floats, one: Floats) -> Vote:
    """A sample is a 0 or a 1 with these chances, or else does not count."""
    distinct, back = np.unique(zero + 1j * one, return_inverse=True)
    parts = np.array_split(distinct, -(-len(distinct) // _CHUNK))
    sign = np.concatenate([_mean_sign(samples, [(part.real, part.imag)]) for part in parts])
    return _vote(sign[back])


def contest_vote(samples: int, zero: float, one: float) -> Vote:
    """The zeros among some samples, against the ones among as many others."""
    never = np.zeros(1)
    return _vote(_mean_sign(samples, [(never + zero, never), (never, never + one)]))


class Covariance:
    """Of two votes on the same samples, as the chances of the symbols move along a line.

    `ends` has the chances at 0 and at 1 on that line. `first` and `second` have each symbol's step.
    The double sum is dear, so once many points are asked for it is taken only at Chebyshev points
    of the stretch where both votes are open.
    """

    def __init__(
        self, samples: int, ends: Floats, first: NDArray[Any], second: NDArray[Any]
    ) -> None:
        self._samples, self._ends, self._steps = samples, ends, (first, second)
        lows, highs = zip(self._open(first), self._open(second), strict=True)
        self._low, self._high = max(0.0, *lows), min(1.0, *highs)
        self._known: dict[float, float] = {}

    def __call__(self, along: Floats) -> Floats:
        covariance = np.zeros(len(along))
        inside = (self._low <= along) & (along <= self._high) & (self._low < self._high)
        points = along[inside].tolist()
        new = set(points) - self._known.keys()
        if len(self._known) + len(new) > _DEGREE // 2:
            covariance[inside] = self._curve(along[inside])
        else:
            self._known |= {point: self.exact(point) for point in new}
            covariance[inside] = [self._known[point] for point in points]
        return covariance

    @cached_property
    def _curve(self) -> Chebyshev:
        return Chebyshev.interpolate(np.vectorize(self.exact), _DEGREE, (self._low, self._high))

    def exact(self, along: float) -> float:
        chances = self._ends[0] + along * (self._ends[1] - self._ends[0])
        steps = np.array(self._steps)
        centred = steps - (steps @ chances)[:, None]
        (first, shared), (_, second) = self._samples * (centred * chances) @ centred.T
        if min(first, second) <= 0:
            return 0.0
        # The more alike the votes are, the further the function reaches along a diagonal.
        apart = math.sqrt(max(1 - shared**2 / (first * second), 1e-9))
        terms = min(_MAX_TERMS, math.ceil(_TERMS / apart))
        means = self._samples * steps @ chances
        s, s_weights = _nodes(abs(means[0]) + _reach(first), terms)
        t, t_weights = _nodes(abs(means[1]) + _reach(second), terms)
        t, t_weights = np.concatenate([t, -t]), np.concatenate([t_weights, -t_weights])

        # For a symbol with steps a and b, e^(i·(as + bt)) − 1 is u + v + uv.
        u, v = _turn(np.outer(s, steps[0])), _turn(np.outer(t, steps[1]))
        alone = u @ chances, v @ chances
        joint = _power(alone[0][:, None] + alone[1] + (u * chances) @ v.T, self._samples)
        of_s, of_t = (_power(less_one, self._samples).imag for less_one in alone)
        product = -(s_weights @ joint.real @ t_weights) / 2
        signs = (of_s @ s_weights) * (of_t @ t_weights) / 2
        return float(product - signs) / 4

    def _open(self, steps: NDArray[Any]) -> tuple[float, float]:
        """The stretch of the line outside which this vote is a foregone conclusion."""
        begin, end = self._samples * self._ends @ steps
        reach = _reach(self._samples * (self._ends @ steps**2).max())
        if abs(end - begin) < 1e-9 * reach:
            return (0, 1) if abs(begin) < reach else (1, 0)
        low, high = sorted((edge - begin) / (end - begin) for edge in (-reach, reach))
        return low, high


def _vote(sign: Floats) -> Vote:
    upset = (1 - np.abs(sign)) / 2
    return Vote(sign > 0, np.where(upset < 1e-14, 0, upset))


def _mean_sign(samples: int, parts: list[tuple[Floats, Floats]]) -> Floats:
    """Each part is as many samples, with its chances of a step down and of a step up."""
    mean = samples * sum(up - down for down, up in parts)
    reach = _reach(samples * sum(up + down - (up - down) ** 2 for down, up in parts))
    sign, open_ = np.sign(mean), np.abs(mean) < reach
    t, weights = _nodes((np.abs(mean) + reach)[open_, None], _TERMS)
    turn = _turn(t)
    waves = [
        _power(down[open_, None] * turn.conj() + up[open_, None] * turn, samples)
        for down, up in parts
    ]
    sign[open_] = (np.prod(waves, axis=0).imag * weights).sum(axis=-1)
    return sign


def _reach(variance: Any) -> Any:
    return _SIGMAS * np.sqrt(np.maximum(variance, 0)) + _SLACK


def _nodes(bound: Any, terms: int) -> tuple[Floats, Floats]:
    """The values of t that matter for a lead within ±bound, and their weights."""
    half = np.maximum(np.ceil(bound / 2), 2 * terms)
    index = np.arange(2 * terms)
    t = (np.where(index < terms, index, index + half - 2 * terms) + 0.5) * np.pi / half
    return t, 1 / (half * np.tan(t / 2))


def _turn(angle: Floats) -> Waves:
    """e^(i·angle) − 1, with no digit lost to the 1."""
    return -2 * np.sin(angle / 2) ** 2 + 1j * np.sin(angle)


def _power(less_one: Waves, samples: int) -> Waves:
    """The characteristic function of a sum of samples, from that of one sample, less 1."""
    x, y = less_one.real, less_one.imag
    shrink = np.clip(x * (2 + x) + y * y, -1, 0)
    alive, power = samples * shrink > -_NIL, np.zeros_like(less_one)
    with np.errstate(divide="ignore"):
        size = np.exp(samples / 2 * np.log1p(shrink[alive]))
    power[alive] = size * np.exp(1j * (samples * np.arctan2(y[alive], 1 + x[alive])))
    return power
