"""A trace in memory: the delivery of each link as a step function of time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ssf_swarm.errors import InputError
from ssf_swarm.theory.noise import Floats

Ints = NDArray[np.intp]

# Limits on a trace's size in memory.
MAX_NODES = 1000
MAX_STEPS = 3_000_000


@dataclass(frozen=True)
class Steps:
    """From `time_s` on, the link from `sender` to `receiver` delivers this share of its packets."""

    time_s: Floats
    sender: Ints
    receiver: Ints
    delivery: Floats

    def __getitem__(self, which: Ints | NDArray[np.bool_] | slice) -> "Steps":
        return Steps(
            self.time_s[which], self.sender[which], self.receiver[which], self.delivery[which]
        )

    @property
    def link(self) -> Ints:
        return self.sender * MAX_NODES + self.receiver

    def by_link(self) -> tuple["Steps", NDArray[np.bool_]]:
        """The steps sorted by link and then time, and a mask of each link's first step."""
        steps = self[np.lexsort((self.time_s, self.link))]
        return steps, np.diff(steps.link, prepend=-1) != 0


@dataclass(frozen=True)
class Trace:
    """A whole trace. Each link's first step is at time 0. A link with no step delivers nothing."""

    format: str
    nodes: list[str]
    steps: Steps
    seconds: float
    channels: list[int] | None = None
    note: str | None = None


def averaged(channels: list[Steps]) -> Steps:
    """Average each link over radio channels. A channel's first value holds from time 0."""
    jumps = []
    for channel in channels:
        steps, first = channel[channel.sender != channel.receiver].by_link()
        jump = np.where(first, steps.delivery, np.diff(steps.delivery, prepend=0))
        jumps.append((np.where(first, 0, steps.time_s), steps.sender, steps.receiver, jump))
    steps, first = Steps(*map(np.concatenate, zip(*jumps, strict=True))).by_link()
    sums = steps.delivery.cumsum()
    sums -= (sums - steps.delivery)[first][first.cumsum() - 1]
    delivery = (sums / len(channels)).round(6).clip(0, 1)
    # Keep only the last of a link's steps at one moment: it includes every channel's jump.
    last = np.roll(first | (np.diff(steps.time_s, prepend=0) != 0), -1)
    return Steps(steps.time_s, steps.sender, steps.receiver, delivery)[last]


def check_size(path: object, what: str, count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"{path} has more than the limit of {limit:,} {what}. Use a part of it.")
