"""The paper's sources and starting states, and checks of arguments. It does not import numpy."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self, get_args

from ssf_swarm.arguments import plain_numbers
from ssf_swarm.choices import Start as Start
from ssf_swarm.errors import InputError, warn


@plain_numbers
@dataclass(frozen=True)
class Sources:
    """How many sources prefer 1 and how many prefer 0. There may be none of either."""

    ones: int = 1
    zeros: int = 0

    def __post_init__(self) -> None:
        if self.ones < 0 or self.zeros < 0:
            raise InputError("a number of sources cannot be negative. Check --s1 and --s0.")

    @property
    def correct(self) -> int:
        return int(self.ones > self.zeros)

    @property
    def right(self) -> int:
        return max(self.ones, self.zeros)

    @property
    def wrong(self) -> int:
        return min(self.ones, self.zeros)

    @property
    def bias(self) -> int:
        return self.right - self.wrong

    @property
    def total(self) -> int:
        return self.ones + self.zeros

    def check(self, n: int) -> None:
        """Refuse a swarm that cannot hold these sources; warn if the theorems do not cover it."""
        if n < 2:
            raise InputError(f"a swarm needs at least 2 members, not {n}.")
        if self.total > n:
            raise InputError(
                f"{self.total} sources are more than the {n} members of the swarm. "
                "Lower --s1 or --s0."
            )
        if self.right > n / 4:
            warn(
                f"{self.right} of {n} are sources on one side, which is more than n/4: "
                "the paper's theorems do not cover this."
            )


@dataclass(frozen=True)
class Committed:
    """Under SSF, the agents whose display never changes: the sources, and any zealots."""

    right: int
    wrong: int
    """How many display the tag, with the correct value and with the other."""
    untagged_right: int = 0
    untagged_wrong: int = 0
    zealots: int = 0

    @classmethod
    def of(cls, sources: Sources, correct: int, zealots: Mapping[int, int]) -> Self:
        """`zealots` has how many display each symbol."""
        shown = Counter(zealots) + Counter({2: sources.zeros, 3: sources.ones})
        by_value = (shown[symbol ^ correct] for symbol in (2, 3, 0, 1))
        right, wrong, untagged_right, untagged_wrong = by_value
        return cls(right, wrong, untagged_right, untagged_wrong, sum(zealots.values()))

    @property
    def total(self) -> int:
        return self.right + self.wrong + self.untagged_right + self.untagged_wrong


def part_filled(start: Start) -> bool:
    """Whether memories hold samples at the start, which puts the agents' windows out of step."""
    return start in ("random", "adversarial", "worst")


def sf_boosting(n: int, delta: float) -> tuple[int, int]:
    """SF's w (samples in a short boosting sub-phase) and number of such sub-phases: Algorithm 1."""
    return math.ceil(100 / (1 - 2 * delta) ** 2 - 1e-9), math.ceil(10 * math.log(n))


def rounds_for(samples: int, h: int) -> int:
    return -(-samples // h)


def check_choice(name: str, value: str, choices: Any) -> None:
    if value not in get_args(choices):
        raise InputError(f"{name} must be one of {', '.join(get_args(choices))}; not {value!r}.")


class OutOfRange(InputError):
    """Its message names the setting, the limits and the value."""


def check_range(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise OutOfRange(f"{name} must be from {low:,} to the limit of {high:,}; it is {value:,}.")
