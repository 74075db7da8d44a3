"""Asynchronous updates. In each of a window's n steps, one agent takes m samples and updates.

That agent and its samples are drawn from all n, so it may sample itself. All trials step together.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ssf_swarm.theory.noise import Floats

from .model import Agents, Ints, Model, Trajectory
from .plain import counted
from .starts import UNDECIDED, exact_counts

EXACT_UP_TO = 2000
"""With more agents than this, the engine of counts leaps over many steps at once."""
LEAPS = 100  # in one window

LEAPING = (
    f"With more than {EXACT_UP_TO:,} agents, asynchronous updates are drawn in {LEAPS} leaps a "
    "window, which is approximate: docs/simulator.md gives the error. The plain engine is exact."
)


@dataclass(frozen=True)
class Dynamics:
    """A protocol as a Markov chain on an agent's states. The first three fields are by state."""

    opinion: Sequence[int]
    weak: Sequence[int]
    symbol: Sequence[int]
    changes: Sequence[tuple[int, int]]
    """Each pair of different states between which an update can move an agent."""
    chances: Callable[[Floats], Floats]
    """From `shown[symbol, trial]` agents, each change's probability in one update, by trial."""
    source_symbol: int = 0
    """What a source displays if it prefers 0. It displays the next symbol if it prefers 1."""


def by_agent(model: Model, agents: Agents, rng: np.random.Generator) -> Trajectory:
    """Follow every agent and message."""
    trials, n = agents.opinion.shape
    first = np.arange(trials) * n
    trace = Trajectory.empty(trials, model.windows + 1)
    agents.record(trace, 0)
    for window in range(model.windows):
        preferences = model.preferences(window * model.window)
        for step in range(window * n, (window + 1) * n):
            sampled = first[:, None] + rng.integers(0, n, (trials, model.m))
            messages = agents.display_of(sampled, preferences, step * model.window // n)
            agents.update(first + rng.integers(0, n, trials), counted(model, messages, rng))
        agents.record(trace, window + 1)
    return trace


def on_counts(
    model: Model, dynamics: Dynamics, trials: int, rng: np.random.Generator
) -> Trajectory:
    """Follow only the number of agents in each state."""
    chain = _Chain(model, dynamics, trials, rng)
    trace = Trajectory.empty(trials, model.windows + 1)
    chain.record(trace, 0)
    for window in range(model.windows):
        chain.prefer(model.prefer_one(window * model.window))
        if model.n <= EXACT_UP_TO:
            for _ in range(model.n):
                chain.step()
        else:
            for steps in np.diff(np.arange(LEAPS + 1) * model.n // LEAPS):
                chain.leap(steps)
        chain.record(trace, window + 1)
    return trace


class _Chain:
    """`held[state, trial]` agents are in each state. Sources have their own copy of the states."""

    def __init__(
        self, model: Model, dynamics: Dynamics, trials: int, rng: np.random.Generator
    ) -> None:
        self._model = model
        self._dynamics = dynamics
        self._rng = rng
        self._copies = 2 if model.sources.total else 1
        states = len(dynamics.opinion)
        start = _start(model, dynamics, trials, rng)[: self._copies]
        self._held: Floats = np.ascontiguousarray(np.concatenate(start, axis=1).T, float)
        changes = [np.add(dynamics.changes, copy * states) for copy in range(self._copies)]
        self._leaves, self._enters = np.concatenate(changes).T
        moved = np.eye(len(self._held))
        # A last column for the step that changes nothing.
        self._effect = np.pad(moved[:, self._enters] - moved[:, self._leaves], [(0, 0), (0, 1)])
        self._sums = np.tri(len(self._leaves))
        self._displays = np.zeros((len(model.N), len(self._held)))
        self._displays[dynamics.symbol, np.arange(states)] = 1
        self._by_sources = np.zeros((len(model.N), 1))

    def prefer(self, ones: int) -> None:
        first = self._dynamics.source_symbol
        self._by_sources[first : first + 2, 0] = self._model.sources.total - ones, ones

    def step(self) -> None:
        drawn = self._rng.random(self._held.shape[1]) * self._model.n
        change = (self._sums @ self._rates(self._held) <= drawn).sum(axis=0)
        self._held += self._effect.take(change, axis=1)

    def leap(self, steps: int) -> None:
        """Take many steps, all at the rates that are expected half way through them."""
        n = self._model.n
        half_way = self._held + np.dot(self._effect[:, :-1], self._rates(self._held)) * (
            steps / 2 / n
        )
        chances = np.pad(self._rates(half_way).T / n, [(0, 0), (0, 1)])
        drawn = self._rng.multinomial(steps, chances.clip(0, 1)).T
        for leaves, enters, count in zip(self._leaves, self._enters, drawn, strict=False):
            moving = np.minimum(count, self._held[leaves])
            self._held[leaves] -= moving
            self._held[enters] += moving

    def record(self, trace: Trajectory, tick: int) -> None:
        dynamics = self._dynamics
        held = self._held.reshape(self._copies, len(dynamics.opinion), -1).sum(axis=0)
        for opinion in set(dynamics.opinion):
            trace.note(opinion, tick, np.equal(dynamics.opinion, opinion) @ held)
        trace.weak[:, tick] = dynamics.weak @ held

    def _rates(self, held: Floats) -> Floats:
        """n times the probability of each change in one step, by trial."""
        chances = self._dynamics.chances(self._displays @ held + self._by_sources)
        return held.take(self._leaves, axis=0) * np.concatenate([chances] * self._copies)


def _start(
    model: Model, dynamics: Dynamics, trials: int, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """The numbers of non-sources and of sources by trial and state, like `initial_state`."""
    opinion = np.array(dynamics.opinion)
    agreeing = dynamics.weak == opinion & 1
    sources = model.sources.total
    if not isinstance(model.start, str):
        counts = exact_counts(model.start, model.n)[opinion] * agreeing
        # numpy draws from fewer than 10⁹ items.
        pool = counts - (np.arange(len(counts)) == counts.argmax()) * (model.n >= 10**9)
        drawn = rng.multivariate_hypergeometric(pool, sources, trials)
        return counts - drawn, drawn
    wrong = agreeing & (opinion == (model.correct == 0))
    possible = opinion != UNDECIDED if model.start == "clean" else wrong
    chances = possible / possible.sum()
    return rng.multinomial(model.n - sources, chances, trials), rng.multinomial(
        sources, chances, trials
    )
