"""The outcome of a vote among any number of samples, in constant time. A coin breaks ties.

A vote's lead D is a sum of independent steps of −1, 0 or 1. For a whole number with |D| < L,

    sign D = 2/L · Σ sin(D·t)·cot(t/2),  over t = π/L, 3π/L, … below π,

so the mean sign is a finite sum over D's characteristic function. That function is nil but near 0
and π, which leaves some dozens of terms however many samples there are. What is left out, of D's
tails and of the terms, is about 1e-14.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike, NDArray
from scipy.special import betainc

from .noise import Floats

_SIGMAS, _SLACK = 8, 22  # By Bernstein's inequality, a lead strays further with chance e⁻³².
_TERMS = 40  # near each of 0 and π
_MAX_TERMS = 320
_DEGREE = 63
_CHUNK = 1024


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
    return np.where(half > 0, betainc(half, half, 1 - np.clip(p, 0, 1)), 0.5)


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
    The double sum is dear, so it is taken at Chebyshev points of the stretch where both are open.
    """

    def __init__(
        self, samples: int, ends: Floats, first: NDArray[Any], second: NDArray[Any]
    ) -> None:
        self._samples, self._ends, self._steps = samples, ends, (first, second)
        lows, highs = zip(self._open(first), self._open(second), strict=True)
        self._low, self._high = max(0.0, *lows), min(1.0, *highs)
        self._curve: Chebyshev | None = None

    def __call__(self, along: Floats) -> Floats:
        covariance = np.zeros(len(along))
        inside = (self._low <= along) & (along <= self._high)
        if self._low < self._high and inside.any():
            if self._curve is None:
                exact, stretch = np.vectorize(self.exact), (self._low, self._high)
                self._curve = Chebyshev.interpolate(exact, _DEGREE, stretch)
            covariance[inside] = self._curve(along[inside])
        return covariance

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

        def wave(s: Any, t: Any) -> NDArray[np.complex128]:
            angles = (a * s + b * t for a, b in steps.T)
            return _characteristic(self._samples, zip(chances, angles, strict=True))

        product = -(s_weights @ wave(s[:, None], t).real @ t_weights) / 2
        signs = (wave(s, 0).imag @ s_weights) * (wave(0, t).imag @ t_weights) / 2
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
    waves = [
        _characteristic(samples, [(down[open_, None], -t), (up[open_, None], t)])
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


def _characteristic(samples: int, steps: Iterable[tuple[Any, Any]]) -> NDArray[np.complex128]:
    """(1 + Σ chance·(e^(i·angle) − 1))^samples, with no digit lost to the 1."""
    x = y = np.zeros(())
    for chance, angle in steps:
        x, y = x - 2 * chance * np.sin(angle / 2) ** 2, y + chance * np.sin(angle)
    with np.errstate(divide="ignore"):
        size = np.exp(samples / 2 * np.log1p(np.clip(x * (2 + x) + y * y, -1, 0)))
    return size * np.exp(1j * (samples * np.arctan2(y, 1 + x)))
