"""The search for the least sufficient m, and the paper's bounds on the number of rounds."""

import math
from collections.abc import Callable

from ssf_swarm.errors import InputError

from .problem import Sources

MAX_N = 10**9
MAX_M = 10**13


def check_target(target: float) -> None:
    if not 0 < target <= 1 - 1e-9:
        raise InputError(f"the target is a chance above 0 and below 1, such as 0.99; not {target}.")


def least(enough: Callable[[int], bool], low: int, limit: int, slack: float = 0) -> int | None:
    """The least value from `low` to `limit` that is `enough`, by doubling and then bisection.

    The result may be too high by the fraction `slack`. None if even `limit` is not enough.
    """
    short = low - 1
    high = low
    while not enough(high):
        if high >= limit:
            return None
        short = high
        high = min(2 * high, limit)
    while high - short > max(1, slack * high):
        middle = (short + high) // 2
        short, high = (short, middle) if enough(middle) else (middle, high)
    return high


def round_bounds(
    n: int, sources: Sources, delta: float, h: float, d: int
) -> dict[str, float | None]:
    """The paper's bounds on the number of rounds, without their constant factors."""
    s = sources.bias
    log_n = math.log(n)
    listening = n * delta / (min(s * s, n) * (1 - 2 * delta) ** 2)
    return {
        "theorem_3": n * delta / (s * s * h * (1 - d * delta) ** 2),
        "theorem_4": (listening + math.sqrt(n) / s + sources.total / s**2) * log_n / h + log_n,
        "theorem_5": (delta * log_n / (1 - 4 * delta) ** 2 + 1) * n / h if delta < 0.25 else None,
    }
