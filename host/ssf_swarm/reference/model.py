"""One setting of the noisy PULL(h) model, and what both engines have in common."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssf_swarm.theory.noise import Floats
from ssf_swarm.theory.problem import Protocol, Sources, Start, rounds_for

Ints = NDArray[np.int64]
Bits = NDArray[np.int8]

TICKS_PER_WINDOW = 64
"""Out of step, a window of more rounds than this is looked at only this many times."""


@dataclass(frozen=True)
class Model:
    """Agents 0 to s1−1 prefer 1 and the next s0 prefer 0, until `flip_at` windows have passed."""

    protocol: Protocol
    n: int
    h: int
    m: int
    sources: Sources
    N: Floats
    P: Floats
    start: Start
    windows: int
    flip_at: int | None
    w: int
    short_sub_phases: int

    @property
    def window(self) -> int:
        """Rounds from one update to the next."""
        return rounds_for(self.m, self.h)

    @property
    def ticks_per_window(self) -> int:
        return min(self.window, TICKS_PER_WINDOW) if part_filled(self.start) else 1

    def ticks(self) -> Ints:
        """The rounds, from 0, after which the opinions are counted."""
        if self.protocol == "sf":
            boosting = [rounds_for(self.w, self.h)] * self.short_sub_phases
            return np.cumsum([0, self.window, self.window, *boosting, self.window])
        per_window = self.ticks_per_window
        return np.arange(self.windows * per_window + 1) * self.window // per_window

    def flipped(self, round_: int) -> bool:
        """Whether the sources have changed their minds once `round_` rounds have passed."""
        return self.flip_at is not None and round_ >= self.flip_at * self.window

    def preferences(self, round_: int) -> Bits:
        first = np.repeat(np.array([1, 0], np.int8), [self.sources.ones, self.sources.zeros])
        return first ^ np.int8(self.flipped(round_))


@dataclass(frozen=True)
class Trace:
    """How many agents hold 1, for each trial and tick."""

    opinions: Ints
    weak: Ints


@dataclass
class State:
    """Arrays over trials and agents. `memory` counts each symbol, and is None while empty."""

    weak: Bits
    opinion: Bits
    memory: Ints | None


def part_filled(start: Start) -> bool:
    return start in ("random", "adversarial")


def initial_state(
    start: Start, correct: int, m: int, shape: tuple[int, int], rng: np.random.Generator
) -> State:
    """Part-filled memories hold 0 to m−1 samples, which puts the agents' windows out of step.

    The adversary forges the most harmful sample there is: a source that prefers the wrong opinion.
    """
    if start in ("clean", "random"):
        weak, opinion = rng.integers(0, 2, (2, *shape), dtype=np.int8)
    else:
        weak, opinion = np.full((2, *shape), 1 - correct, dtype=np.int8)
    memory = None
    if start == "random":
        memory = rng.multinomial(rng.integers(0, m, shape), [0.25] * 4)
    elif start == "adversarial":
        memory = np.zeros((*shape, 4), dtype=np.int64)
        memory[..., 2 + 1 - correct] = rng.integers(0, m, shape)
    return State(weak, opinion, memory)


def majority(zeros: NDArray[Any], ones: NDArray[Any], rng: np.random.Generator) -> Bits:
    winner = (ones > zeros).astype(np.int8)
    tied = ones == zeros
    winner[tied] = rng.integers(0, 2, np.count_nonzero(tied), dtype=np.int8)
    return winner


def ssf_update(memory: NDArray[Any], rng: np.random.Generator) -> tuple[Bits, Bits]:
    """Weak opinion and opinion from counts of the symbols 00, 01, 10 and 11."""
    n00, n01, n10, n11 = np.moveaxis(memory, -1, 0)
    return majority(n10, n11, rng), majority(n00 + n10, n01 + n11, rng)
