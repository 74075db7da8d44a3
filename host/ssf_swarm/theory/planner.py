"""Choosing m on the paper's model, and the shapes of the paper's bounds beside it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ssf_swarm.errors import InputError

from . import chances
from .noise import uniform_noise
from .problem import (
    ALPHABET,
    Protocol,
    Sources,
    check_choice,
    check_range,
    rounds_for,
    sf_boosting,
)

MAX_N = 10**9
MAX_M = 10**13


@dataclass(frozen=True)
class Prediction:
    """What m gives on the paper's model.

    `rounds` is the whole of SF, or the three windows that the paper allows SSF from any start.
    `shapes` holds the expressions of Theorems 3, 4 and 5, in rounds, each up to a constant.
    """

    protocol: Protocol
    m: int
    p_weak: float
    p_consensus: float
    rounds: int
    shapes: dict[str, float | None]


def predict(
    n: int,
    delta: float,
    sources: Sources = Sources(),
    *,
    protocol: Protocol = "ssf",
    target: float = 0.99,
    m: int | None = None,
    h: int = 1,
) -> Prediction:
    """The least m whose chance of consensus meets `target`, or the chances at a given m.

    The least m counts samples. A window holds ⌈m/h⌉·h of them, and the chances are for that many.
    """
    check_choice("protocol", protocol, Protocol)
    check_range("n", n, 2, MAX_N)
    check_range("h", h, 1, MAX_N)
    check_target(target)
    sources.check(n)
    uniform_noise(delta, ALPHABET[protocol])
    w, short = sf_boosting(n, delta)

    def chance(samples: int) -> tuple[float, float]:
        if protocol == "sf":
            weak = chances.sf_weak(n, sources, delta, samples)
            per_sub_phase = rounds_for(w, h) * h
            return weak, chances.sf_consensus(n, delta, samples, weak, per_sub_phase, short)
        weak = chances.ssf_weak(n, sources, delta, samples)
        return weak, chances.ssf_consensus(n, sources, delta, samples, weak)

    if m is None:
        m = least(lambda samples: chance(samples)[1] >= target, 1, MAX_M)
        if m is None:
            raise InputError(
                f"no m up to the limit of {MAX_M:,} reaches {target:g}. Lower δ or the target."
            )
    check_range("m", m, 1, MAX_M)
    rounds = 3 * rounds_for(m, h) + (short * rounds_for(w, h) if protocol == "sf" else 0)
    shapes = _shapes(n, sources, delta, h, protocol)
    return Prediction(protocol, m, *chance(rounds_for(m, h) * h), rounds, shapes)


def check_target(target: float) -> None:
    if not 0 < target <= 1 - 1e-9:
        raise InputError(f"the target is a chance above 0 and below 1, such as 0.99; not {target}.")


def least(enough: Callable[[int], bool], low: int, limit: int, slack: float = 0) -> int | None:
    """The least value from `low` to `limit` that is enough, or one within `slack` of it."""
    short, high = low - 1, low
    while not enough(high):
        if high >= limit:
            return None
        short, high = high, min(2 * high, limit)
    while high - short > max(1, slack * high):
        middle = (short + high) // 2
        short, high = (short, middle) if enough(middle) else (middle, high)
    return high


def _shapes(
    n: int, sources: Sources, delta: float, h: int, protocol: Protocol
) -> dict[str, float | None]:
    s, log_n = sources.bias, math.log(n)
    listening = n * delta / (min(s * s, n) * (1 - 2 * delta) ** 2)
    return {
        "theorem_3": n * delta / (s * s * h * (1 - ALPHABET[protocol] * delta) ** 2),
        "theorem_4": (listening + math.sqrt(n) / s + sources.total / s**2) * log_n / h + log_n,
        "theorem_5": (delta * log_n / (1 - 4 * delta) ** 2 + 1) * n / h if delta < 0.25 else None,
    }
