"""The probability of each outcome of a vote, in a time that does not grow with its samples.

A vote's lead D is its ones minus its zeros: a sum of independent steps of −1, 0 or 1. A fair coin
breaks ties. For an even L and a whole number D with |D| < L,

    sign D = 2/L · Σ sin(D·t)·cot(t/2),  over t = π/L, 3π/L, … below π,

so the mean of sign D is a finite sum over D's characteristic function. That function is negligible
except near 0 and π, which leaves some dozens of terms. The error from dropping the other terms, and
D's tails beyond ±L, is about 1e-14.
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

# By Bernstein's inequality, a lead exceeds its mean by 8 standard deviations plus 22 with
# probability at most e⁻³².
_SIGMAS = 8
_SLACK = 22
_TERMS = 40  # terms kept at each end of the sum, near t = 0 and near t = π
_MAX_TERMS = 320  # the cap on that number for a covariance, which needs more
_NIL = 80  # A term whose square is below e⁻⁸⁰ is left out.
_DEGREE = 63  # of the Chebyshev polynomial that interpolates a covariance
_CHUNK = 1024  # votes computed at once, to bound memory
# Above this many pairs of samples, Hill's series replaces betainc, whose time grows as the square
# root of the samples. The series is then good to 1e-12.
_MANY = 2000


class Vote(NamedTuple):
    """The likelier outcome (True for 1), and `upset`, the probability of the other outcome.

    Storing the smaller probability keeps its precision when it is tiny.
    """

    likelier: NDArray[np.bool_]
    upset: Floats

    @property
    def one(self) -> Floats:
        return np.where(self.likelier, 1 - self.upset, self.upset)


def outvoted(samples: ArrayLike, p: ArrayLike) -> Floats:
    """The chance that a side drawn with probability p loses the majority."""
    # With a coin for ties, an even number of samples gives the same chance as one sample fewer.
    half = (np.asarray(samples, dtype=np.float64) + 1) // 2
    half, p = np.broadcast_arrays(half, np.clip(p, 0, 1))
    chance = np.full(p.shape, 0.5)
    many = half > _MANY
    few = (half > 0) & ~many
    chance[few] = betainc(half[few], half[few], 1 - p[few])
    chance[many] = ndtr(-_hill(2 * half[many], 2 * p[many] - 1))
    return chance


def _hill(samples: Floats, lead: Floats) -> Floats:
    """The normal deviate z for which Φ(z) is the chance of winning a majority vote.

    `lead` is one sample's mean lead, 2p − 1. That chance is a symmetric beta CDF, and so a
    Student's t CDF with `samples` degrees of freedom, which Hill's series converts to z.
    """
    a = samples - 0.5
    y = -a * np.log1p(-np.minimum(lead**2, 0.5))  # At 0.5, the tail is already 0.
    b = 48 * a**2
    finer = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y**2 + 100 + b)
    return np.sign(lead) * np.sqrt(y) * (1 + (finer + y + 3) / b)


def majority_vote(samples: int, one: Floats) -> Vote:
    """A vote in which each sample is 1 with probability `one`, and otherwise 0."""
    distinct, back = np.unique(np.maximum(one, 1 - one), return_inverse=True)
    return Vote(one > 0.5, outvoted(samples, distinct)[back])


def lead_vote(samples: int, zero: Floats, one: Floats) -> Vote:
    """A vote in which a sample is 0 or 1 with these probabilities, and otherwise abstains."""
    distinct, back = np.unique(zero + 1j * one, return_inverse=True)
    parts = np.array_split(distinct, -(-len(distinct) // _CHUNK))
    sign = np.concatenate([_mean_sign(samples, [(part.real, part.imag)]) for part in parts])
    return _vote(sign[back])


def contest_vote(samples: int, zero: float, one: float) -> Vote:
    """A vote between independent counts: Binomial(samples, zero) against Binomial(samples, one)."""
    never = np.zeros(1)
    return _vote(_mean_sign(samples, [(never + zero, never), (never, never + one)]))


class Covariance:
    """The covariance between the outcomes, each 0 or 1, of two votes on the same samples.

    The symbols' probabilities vary linearly from `ends[0]` to `ends[1]` as `along` goes from 0 to
    1. `first` and `second` give what each symbol adds to each vote's lead. The exact value is a
    costly double sum, so once many points are asked for, it is interpolated from Chebyshev points
    of the interval in which both outcomes are uncertain.
    """

    def __init__(
        self, samples: int, ends: Floats, first: NDArray[Any], second: NDArray[Any]
    ) -> None:
        self._samples = samples
        self._ends = ends
        self._steps = (first, second)
        lows, highs = zip(self._open(first), self._open(second), strict=True)
        self._low = max(0.0, *lows)
        self._high = min(1.0, *highs)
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
        # The more correlated the leads, the more slowly their joint characteristic function decays
        # along a diagonal, and the more terms are needed.
        apart = math.sqrt(max(1 - shared**2 / (first * second), 1e-9))
        terms = min(_MAX_TERMS, math.ceil(_TERMS / apart))
        means = self._samples * steps @ chances
        s, s_weights = _nodes(abs(means[0]) + _max_deviation(first), terms)
        t, t_weights = _nodes(abs(means[1]) + _max_deviation(second), terms)
        t = np.concatenate([t, -t])
        t_weights = np.concatenate([t_weights, -t_weights])

        # For a symbol with steps a and b, e^(i·(as + bt)) − 1 is u + v + uv.
        u = _expm1_i(np.outer(s, steps[0]))
        v = _expm1_i(np.outer(t, steps[1]))
        alone = u @ chances, v @ chances
        joint = _power(alone[0][:, None] + alone[1] + (u * chances) @ v.T, self._samples)
        of_s, of_t = (_power(less_one, self._samples).imag for less_one in alone)
        product = -(s_weights @ joint.real @ t_weights) / 2
        signs = (of_s @ s_weights) * (of_t @ t_weights) / 2
        return float(product - signs) / 4

    def _open(self, steps: NDArray[Any]) -> tuple[float, float]:
        """The interval of `along` in which this vote's outcome is uncertain. It may be empty."""
        begin, end = self._samples * self._ends @ steps
        reach = _max_deviation(self._samples * (self._ends @ steps**2).max())
        if abs(end - begin) < 1e-9 * reach:
            return (0, 1) if abs(begin) < reach else (1, 0)
        low, high = sorted((edge - begin) / (end - begin) for edge in (-reach, reach))
        return low, high


def _vote(sign: Floats) -> Vote:
    upset = (1 - np.abs(sign)) / 2
    return Vote(sign > 0, np.where(upset < 1e-14, 0, upset))


def _mean_sign(samples: int, parts: list[tuple[Floats, Floats]]) -> Floats:
    """The mean of sign D. Each part adds `samples` steps to D, with its chances of −1 and of +1."""
    mean = samples * sum(up - down for down, up in parts)
    reach = _max_deviation(samples * sum(up + down - (up - down) ** 2 for down, up in parts))
    sign = np.sign(mean)
    open_ = np.abs(mean) < reach
    t, weights = _nodes((np.abs(mean) + reach)[open_, None], _TERMS)
    turn = _expm1_i(t)
    waves = [
        _power(down[open_, None] * turn.conj() + up[open_, None] * turn, samples)
        for down, up in parts
    ]
    sign[open_] = (np.prod(waves, axis=0).imag * weights).sum(axis=-1)
    return sign


def _max_deviation(variance: Any) -> Any:
    return _SIGMAS * np.sqrt(np.maximum(variance, 0)) + _SLACK


def _nodes(bound: Any, terms: int) -> tuple[Floats, Floats]:
    """The values of t that matter for a lead within ±bound, and their weights."""
    half = np.maximum(np.ceil(bound / 2), 2 * terms)
    index = np.arange(2 * terms)
    t = (np.where(index < terms, index, index + half - 2 * terms) + 0.5) * np.pi / half
    return t, 1 / (half * np.tan(t / 2))


def _expm1_i(angle: Floats) -> Waves:
    """e^(i·angle) − 1, computed without cancellation at small angles."""
    return -2 * np.sin(angle / 2) ** 2 + 1j * np.sin(angle)


def _power(less_one: Waves, samples: int) -> Waves:
    """The characteristic function φ^samples of a sum, given `less_one` = φ − 1 for one sample."""
    x = less_one.real
    y = less_one.imag
    shrink = np.clip(x * (2 + x) + y * y, -1, 0)
    alive = samples * shrink > -_NIL
    power = np.zeros_like(less_one)
    with np.errstate(divide="ignore"):
        size = np.exp(samples / 2 * np.log1p(shrink[alive]))
    power[alive] = size * np.exp(1j * (samples * np.arctan2(y[alive], 1 + x[alive])))
    return power
