"""The fast engine for aligned windows. It tracks only how many agents hold the opinion 1.

Given what is displayed, agents' votes are independent and identically distributed, so a window is a
few binomial draws, whatever n is. Sources are counted separately, since they do not display the
outcome of their votes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssf_swarm.theory.noise import Floats
from ssf_swarm.theory.votes import Vote

from .model import Ints, Model, Trajectory
from .starts import exact_counts


class AgentCounts(NamedTuple):
    """How many hold 1, by trial: among the sources in row 0, and among the others in row 1."""

    opinion: Ints
    weak: Ints


Step = Callable[[AgentCounts, int, np.random.Generator], AgentCounts]
"""The counts after a window, from those before it and the number of sources that prefer 1."""


def run(model: Model, step: Step, trials: int, rng: np.random.Generator) -> Trajectory:
    trace = Trajectory.empty(trials, model.windows + 1)
    counts = start(model, trials, rng)
    for window in range(model.windows + 1):
        if window:
            counts = step(counts, model.prefer_one((window - 1) * model.window), rng)
        trace.opinions[:, window] = counts.opinion.sum(axis=0)
        trace.weak[:, window] = counts.weak.sum(axis=0)
    return trace


def start(model: Model, trials: int, rng: np.random.Generator) -> AgentCounts:
    if not isinstance(model.start, str):
        ones = np.tile([[0], [exact_counts(model.start, model.n)[1]]], trials)
        return AgentCounts(ones, ones)
    one = 0.5 if model.start == "clean" else 1 - model.correct
    return AgentCounts(*rng.binomial(model.groups, one, (2, 2, trials)))


def draw(agents: Ints | int, vote: Vote, rng: np.random.Generator) -> Ints:
    """How many of the agents vote 1."""
    return _ones(agents, vote, _binomial(agents, vote.upset, rng))


def draw_both(
    model: Model, weak: Vote, opinion: Vote, covariance: Floats, rng: np.random.Generator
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
    weak_upsets = _binomial(model.groups, a, rng)
    upsets = _binomial(weak_upsets, both / np.where(a > 0, a, 1), rng)
    upsets += _binomial(model.groups - weak_upsets, (b - both) / (1 - a), rng)
    return AgentCounts(_ones(model.groups, opinion, upsets), _ones(model.groups, weak, weak_upsets))


def _ones(agents: Ints | int, vote: Vote, upsets: Ints) -> Ints:
    return np.where(vote.likelier, agents - upsets, upsets)


def _binomial(agents: Ints | int, chance: Floats, rng: np.random.Generator) -> Ints:
    return np.asarray(rng.binomial(agents, np.minimum(chance, 1)))
