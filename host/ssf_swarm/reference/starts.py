"""The states that a trial starts from, in the simulator and on boards alike."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ssf_swarm.choices import Shares
from ssf_swarm.theory.problem import Start, part_filled

Ints = NDArray[np.int64]
Bits = NDArray[np.int8]

UNDECIDED = 4
"""The code for "undecided" in arrays. A protocol file's agent holds None instead."""


@dataclass(frozen=True)
class Part:
    """The agents of one group, as the engines see them."""

    members: Sequence[int]
    scored: bool = True
    symbol: int | None = None
    """For zealots: what they display."""
    opinion: int | None = None
    """For zealots: what they hold."""

    @property
    def index(self) -> slice | list[int]:
        members = self.members
        return slice(members.start, members.stop) if isinstance(members, range) else [*members]


def scored_mask(parts: Sequence[Part], n: int) -> NDArray[np.bool_]:
    scored = np.ones(n, bool)
    for part in parts:
        scored[part.index] = part.scored
    return scored


@dataclass
class InitialState:
    """Arrays by trial and agent. `memory` has a count for each of four symbols; None if empty."""

    weak: Bits
    opinion: Bits
    memory: Ints | None

    def of(self, part: Part) -> "InitialState":
        """A copy of one group's opinions."""
        return InitialState(
            self.weak[:, part.index].copy(), self.opinion[:, part.index].copy(), None
        )


@dataclass(frozen=True)
class Ambush:
    """A start that is designed to delay SSF's recovery.

    Most agents get just enough forged samples to spoil their first vote. That vote thus comes late,
    and its wrong weak opinion lasts until the second. A few agents get more, so they update out of
    step, sample those wrong weak opinions, and are the last to become correct.
    """

    against_noise: float
    """Most agents get `against_noise`·√m + `against_sources`·m/n forged samples."""
    against_sources: float
    """In that sum, √m is the scale of a vote's noise, and m/n that of one source's samples."""
    few: float
    """The share of agents that are out of step."""
    ahead: tuple[float, float]
    """The range of those agents' extra forged samples, as shares of the rest of the window."""

    def forged(self, m: int, n: int) -> Ints:
        many = min(m - 1, round(self.against_noise * m**0.5 + self.against_sources * m / n))
        few = min(n, max(1, round(self.few * n)))
        ahead = np.interp((np.arange(few) + 0.5) / few, (0, 1), self.ahead)
        counts = np.full(n, many)
        counts[:few] += (ahead * (m - 1 - many)).astype(np.int64)
        return counts


WORST = Ambush(1.2, 0.6, 0.2, (0.1, 0.9))
"""The start from which SSF recovers most slowly, of those that tools/worst_start.py tried."""


def exact_counts(shares: Shares, n: int) -> Ints:
    """How many agents hold each opinion, and last UNDECIDED, by the largest remainder method."""
    due = np.zeros(UNDECIDED + 1)
    due[: len(shares)] = shares
    due[UNDECIDED] = max(0.0, 1 - sum(shares))
    due *= n / due.sum()
    counts = np.floor(due + 1e-9).astype(np.int64)
    counts[np.argsort(counts - due, kind="stable")[: n - counts.sum()]] += 1
    return counts


def counts_by_part(shares: Shares, parts: Sequence[Part]) -> list[Ints]:
    """As `exact_counts` for each part, such that together they are exact too. Zealots get none."""
    sizes = [len(part.members) if part.opinion is None else 0 for part in parts]
    left = exact_counts(shares, sum(sizes))
    found = []
    for size in sizes:
        rest = left.sum()
        counts = left if size == rest else exact_counts(tuple(left[:UNDECIDED] / rest), size)
        found.append(counts)
        left = left - counts
    return found


def initial_state(
    start: Start,
    correct: int,
    m: int,
    shape: tuple[int, int],
    rng: np.random.Generator,
    symbols: int = 4,
    opinions: int = 2,
    parts: Sequence[Part] = (),
) -> InitialState:
    """Draw the agents' opinions and memories for the given start.

    `random`, `adversarial` and `worst` put 0 to m−1 samples in each memory, so windows are out of
    step. The last two forge the most harmful sample: that of a source with the wrong preference.
    With two symbols there is no tag, and the last two counts are 0.

    A start by shares applies to each of the `parts`. Zealots hold their own opinion.
    """
    wrong = int(correct == 0)
    if not isinstance(start, str):
        opinion = np.zeros(shape, np.int8)
        parts = parts or [Part(range(shape[1]))]
        for part, counts in zip(parts, counts_by_part(start, parts), strict=True):
            if part.opinion is None:
                held = np.repeat(np.arange(UNDECIDED + 1, dtype=np.int8), counts)
                opinion[:, part.index] = rng.permuted(np.tile(held, (shape[0], 1)), axis=1)
        weak = opinion & 1
    elif start in ("clean", "random"):
        weak, opinion = rng.integers(0, opinions, (2, *shape), dtype=np.int8)
        weak &= 1
    else:
        weak, opinion = np.full((2, *shape), wrong, dtype=np.int8)
    for part in parts:
        if part.opinion is not None:
            opinion[:, part.index] = part.opinion
            weak[:, part.index] = part.opinion & 1
    if not part_filled(start):
        return InitialState(weak, opinion, None)
    if start == "random":
        chances = [1 / 3] * 3 + [0] if symbols == 3 else [0.25] * 4
        memory = rng.multinomial(rng.integers(0, m, shape), chances)
    else:
        forged = WORST.forged(m, shape[1]) if start == "worst" else rng.integers(0, m, shape)
        memory = np.zeros((*shape, 4), dtype=np.int64)
        memory[..., wrong + (2 if symbols != 3 and opinions == 2 else 0)] = forged
    if symbols == 2:
        memory[..., :2] += memory[..., 2:]
        memory[..., 2:] = 0
    return InitialState(weak, opinion, memory)
