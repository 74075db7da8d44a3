"""The paper's noisy PULL(h) model, and the interface between its engines and a protocol.

In each round, each of n agents samples the symbols of h agents drawn at random. A sample passes
through the noise matrix N and then the artificial noise P; N·P is δ′-uniform. An agent updates
after each window of m samples. Windows are aligned if all agents update in the same round, and
otherwise out of step.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ssf_swarm.theory.noise import Floats
from ssf_swarm.theory.problem import Sources, Start, check_range, rounds_for
from ssf_swarm.theory.problem import part_filled as part_filled

from .starts import Bits as Bits
from .starts import Ints as Ints
from .starts import Part, counts_by_part
from .starts import initial_state as initial_state

TICKS_PER_WINDOW = 64
"""With windows out of step, the most times that opinions are counted in one window.

More would make the fast engine more accurate, and slower.
"""


@dataclass(frozen=True)
class Model:
    """The parameters of one simulation.

    The first `sources.ones` agents prefer 1, and the next `sources.zeros` prefer 0. Every source
    flips its preference after `flip_at` windows.
    """

    n: int
    h: int
    m: int
    sources: Sources
    N: Floats
    P: Floats
    delta_prime: float
    start: Start
    windows: int
    flip_at: int | None
    to_reach: int | None = None
    """The correct opinion. None means the one that most sources prefer."""
    asynchronous: bool = False
    groups: tuple[Part, ...] = ()
    """The last agents, which have protocols of their own. None of them is a source."""

    @property
    def correct(self) -> int:
        return self.sources.correct if self.to_reach is None else self.to_reach

    @property
    def runs_on_counts(self) -> bool:
        """Whether counts of each opinion describe the start, so agents need no individual state."""
        named = isinstance(self.start, str)
        return not part_filled(self.start) and (named or not self.sources.total)

    @property
    def window(self) -> int:
        """Rounds from one update to the next."""
        return rounds_for(self.m, self.h)

    @property
    def samples(self) -> int:
        """The samples in one update. Synchronous agents round m up to whole rounds."""
        return self.m if self.asynchronous else self.window * self.h

    @property
    def parts(self) -> tuple[Part, ...]:
        """The agents that are in no group, and then each group."""
        return Part(range(self.n - sum(len(it.members) for it in self.groups))), *self.groups

    @property
    def scored(self) -> int:
        return sum(len(part.members) for part in self.parts if part.scored)

    def sizes(self, part: Part) -> Ints:
        """The numbers of sources and of other agents in a part, as a column."""
        sources = self.sources.total if part.members[0] == 0 else 0
        return np.array([[sources], [len(part.members) - sources]])

    def start_counts(self, part: Part) -> Ints:
        """For a start by shares, how many of a part's agents begin with each opinion."""
        assert not isinstance(self.start, str)
        return counts_by_part(self.start, self.parts)[self.parts.index(part)]

    def displayed_by_sources(self, round_: int, first_symbol: int) -> Ints:
        """How many sources display each symbol, if those that prefer 0 display `first_symbol`."""
        ones = self.prefer_one(round_)
        shown = np.zeros(len(self.N), np.int64)
        shown[first_symbol : first_symbol + 2] = self.sources.total - ones, ones
        return shown

    @property
    def ticks_per_window(self) -> int:
        return min(self.window, TICKS_PER_WINDOW) if part_filled(self.start) else 1

    def ticks(self) -> Ints:
        """The rounds, from 0, after which the opinions are counted."""
        per_window = self.ticks_per_window
        return np.arange(self.windows * per_window + 1) * self.window // per_window

    def check_flip(self, latest: int) -> None:
        if self.flip_at is not None:
            check_range("flip_at", self.flip_at, 1, latest)

    def flipped(self, round_: int) -> bool:
        """Whether the sources have changed their minds once `round_` rounds have passed."""
        return self.flip_at is not None and round_ >= self.flip_at * self.window

    def prefer_one(self, round_: int) -> int:
        return self.sources.zeros if self.flipped(round_) else self.sources.ones

    def preferences(self, round_: int) -> Bits:
        first = np.repeat(np.array([1, 0], np.int8), [self.sources.ones, self.sources.zeros])
        return first ^ np.int8(self.flipped(round_))

    def reads(self, shown: NDArray[Any]) -> Floats:
        """The distribution of one sample, given how many agents display each symbol."""
        return np.asarray(shown / self.n @ self.N @ self.P)


@dataclass(frozen=True)
class Trajectory:
    """How many scored agents hold 1, by trial and tick. Ignore `weak` if the protocol has none."""

    opinions: Ints
    weak: Ints
    beyond: dict[int, Ints] = field(default_factory=dict)
    """As `opinions`, for each opinion above 1 that any agent held."""
    logged: Floats | float = 0
    """Each logged variable at the end, summed over all agents of all trials."""

    @classmethod
    def empty(cls, trials: int, ticks: int) -> Self:
        opinions, weak = np.zeros((2, trials, ticks), np.int64)
        return cls(opinions, weak)

    def note(self, opinion: int, tick: int, counts: Ints) -> None:
        """Add agents that hold this opinion."""
        if opinion > 1 and opinion not in self.beyond:
            self.beyond[opinion] = np.zeros_like(self.opinions)
        if opinion:
            self.beyond.get(opinion, self.opinions)[:, tick] += counts

    def holding(self, opinion: int, n: int) -> Ints:
        if opinion == 0:
            return n - sum(self.beyond.values(), self.opinions)
        return self.opinions if opinion == 1 else self.beyond.get(opinion, 0 * self.opinions)


@dataclass(frozen=True)
class Run:
    """An engine set up for one model. `batch(trials, rng)` simulates that many trials."""

    batch: Callable[[int, np.random.Generator], Trajectory]
    agent_windows: int
    """For how many windows each agent is simulated individually. If 0, n does not affect cost."""
    cost: int = 1
    """The time and memory of one agent, relative to an agent held in numpy arrays."""


@dataclass
class Agents(ABC):
    """Every agent of every trial, as arrays by trial and agent. The first agents are sources."""

    opinion: Bits
    weak: Bits | None
    symbols: int
    rng: np.random.Generator

    @property
    def shape(self) -> tuple[int, ...]:
        return self.opinion.shape

    @abstractmethod
    def display(self, preferences: Bits, round_: int) -> Bits:
        """Each agent's symbol in this round."""

    @abstractmethod
    def update(self, due: Ints, counts: Ints) -> None:
        """End the windows of the agents at these flat indices, with a row of counts for each."""

    def display_of(self, sampled: Ints, preferences: Bits, round_: int) -> Bits:
        """The symbols of the agents at these flat indices."""
        return self.display(preferences, round_).take(sampled)

    def shown(self, preferences: Bits, begin: int, end: int) -> NDArray[Any]:
        """By trial, how many agents display each symbol from round `begin` to `end`.

        No agent updates during those rounds.
        """
        display = self.display(preferences, begin)
        counts = [np.count_nonzero(display == symbol, axis=1) for symbol in range(self.symbols)]
        return np.stack(counts, axis=1)

    def logged(self) -> Floats | float:
        """As `Trajectory.logged`."""
        return 0

    def record(self, trace: Trajectory, tick: int) -> None:
        for opinion in range(1, int(self.opinion.max()) + 1):
            trace.note(opinion, tick, np.count_nonzero(self.opinion == opinion, axis=1))
        weak = self.opinion & 1 if self.weak is None else self.weak
        trace.weak[:, tick] += np.count_nonzero(weak, axis=1)


def majority(zeros: NDArray[Any], ones: NDArray[Any], rng: np.random.Generator) -> Bits:
    winner = (ones > zeros).astype(np.int8)
    tied = ones == zeros
    winner[tied] = rng.integers(0, 2, np.count_nonzero(tied), dtype=np.int8)
    return winner


def ssf_update(memory: NDArray[Any], rng: np.random.Generator) -> tuple[Bits, Bits]:
    """Weak opinion and opinion from counts of the symbols 00, 01, 10 and 11."""
    n00, n01, n10, n11 = np.moveaxis(memory, -1, 0)
    return majority(n10, n11, rng), majority(n00 + n10, n01 + n11, rng)
