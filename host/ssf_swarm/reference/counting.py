"""The fast engine for aligned windows. It tracks only how many agents hold the opinion 1.

Given what is displayed, agents' votes are independent and identically distributed, so a window is a
few binomial draws, whatever n is. Sources are counted separately, since they do not display the
outcome of their votes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ssf_swarm.theory.noise import Floats
from ssf_swarm.theory.votes import Vote

from .model import Ints, Model, Trajectory
from .starts import Part


class AgentCounts(NamedTuple):
    """How many hold 1, by trial: among the sources in row 0, and among the others in row 1."""

    opinion: Ints
    weak: Ints


class Chain(ABC):
    """One part of the swarm in all trials, as numbers of agents."""

    source_symbol = 0
    """What a source displays if it prefers 0. It displays the next symbol if it prefers 1."""

    def __init__(self, model: Model, part: Part, trials: int, rng: np.random.Generator) -> None:
        self.model = model
        self.part = part
        self.sizes = model.sizes(part)
        self.rng = rng
        self.begin(trials)

    @abstractmethod
    def begin(self, trials: int) -> None:
        """Draw the start."""

    @abstractmethod
    def shown(self) -> Ints:
        """By trial and symbol, how many of its non-sources display it."""

    @abstractmethod
    def step(self, shown: Ints) -> None:
        """Take one window, in which the whole swarm displays `shown`."""

    @abstractmethod
    def record(self, trace: Trajectory, tick: int) -> None: ...


NewChain = Callable[[Model, Part, int, np.random.Generator], Chain]


class BinaryChain(Chain):
    """For two opinions. A non-source displays its weak opinion, or its opinion if it has none."""

    has_weak = False

    def begin(self, trials: int) -> None:
        self.counts = start(self.model, self.part, trials, self.rng)

    def shown(self) -> Ints:
        ones = self.counts.weak[1] if self.has_weak else self.counts.opinion[1]
        shown = np.zeros((len(ones), len(self.model.N)), np.int64)
        shown[:, 0] = self.sizes[1] - ones
        shown[:, 1] = ones
        return shown

    def record(self, trace: Trajectory, tick: int) -> None:
        trace.opinions[:, tick] += self.counts.opinion.sum(axis=0)
        trace.weak[:, tick] += self.counts.weak.sum(axis=0)


def run(
    model: Model, makers: Sequence[NewChain], trials: int, rng: np.random.Generator
) -> Trajectory:
    """`makers` has one for each part of the model."""
    trace = Trajectory.empty(trials, model.windows + 1)
    chains = [new(model, part, trials, rng) for new, part in zip(makers, model.parts, strict=True)]
    for window in range(model.windows + 1):
        if window:
            shown = model.displayed_by_sources((window - 1) * model.window, chains[0].source_symbol)
            shown = sum((chain.shown() for chain in chains), shown)
            for chain in chains:
                chain.step(shown)
        for chain in chains:
            if chain.part.scored:
                chain.record(trace, window)
    return trace


def start(model: Model, part: Part, trials: int, rng: np.random.Generator) -> AgentCounts:
    if not isinstance(model.start, str):
        ones = np.tile([[0], [model.start_counts(part)[1]]], trials)
        return AgentCounts(ones, ones)
    one = 0.5 if model.start == "clean" else 1 - model.correct
    return AgentCounts(*rng.binomial(model.sizes(part), one, (2, 2, trials)))


def draw(agents: Ints | int, vote: Vote, rng: np.random.Generator) -> Ints:
    """How many of the agents vote 1."""
    return _ones(agents, vote, _binomial(agents, vote.upset, rng))


def draw_both(
    sizes: Ints, weak: Vote, opinion: Vote, covariance: Floats, rng: np.random.Generator
) -> AgentCounts:
    """Draw the weak opinions and opinions, which are correlated since they use the same samples.

    `covariance` is between one agent's two outcomes, each 0 or 1.
    """
    a = weak.upset
    b = opinion.upset
    both = a * b + np.where(weak.likelier == opinion.likelier, covariance, -covariance)
    # `both` is the probability that both votes have their less likely outcome (an upset).
    # Clipping it keeps each count's marginal distribution exact, despite rounding errors in the
    # covariance.
    both = np.clip(both, 0, np.minimum(a, b))
    weak_upsets = _binomial(sizes, a, rng)
    upsets = _binomial(weak_upsets, both / np.where(a > 0, a, 1), rng)
    upsets += _binomial(sizes - weak_upsets, (b - both) / (1 - a), rng)
    return AgentCounts(_ones(sizes, opinion, upsets), _ones(sizes, weak, weak_upsets))


def _ones(agents: Ints | int, vote: Vote, upsets: Ints) -> Ints:
    return np.where(vote.likelier, agents - upsets, upsets)


def _binomial(agents: Ints | int, chance: Floats, rng: np.random.Generator) -> Ints:
    return np.asarray(rng.binomial(agents, np.minimum(chance, 1)))
