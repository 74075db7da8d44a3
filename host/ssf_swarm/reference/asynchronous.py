"""Asynchronous updates. In each of a window's n steps, one agent takes m samples and updates.

That agent and its samples are drawn from all n, so it may sample itself. All trials step together.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from ssf_swarm.theory.noise import Floats

from .model import Agents, Ints, Model, Trajectory
from .plain import counted
from .starts import UNDECIDED, Part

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
    trials, n = agents.shape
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
    model: Model, dynamics: Sequence[Dynamics], trials: int, rng: np.random.Generator
) -> Trajectory:
    """Follow only the number of agents in each state. Each part has its own `dynamics`."""
    chain = _Population(model, dynamics, trials, rng)
    trace = Trajectory.empty(trials, model.windows + 1)
    chain.record(trace, 0)
    for window in range(model.windows):
        chain.begin_window(window)
        if model.n <= EXACT_UP_TO:
            for _ in range(model.n):
                chain.step()
        else:
            for steps in np.diff(np.arange(LEAPS + 1) * model.n // LEAPS):
                chain.leap(steps)
        chain.record(trace, window + 1)
    return trace


class _Population:
    """`held[state, trial]` agents are in each state.

    Each part has a block of states, and the sources have a block of their own.
    """

    def __init__(
        self, model: Model, dynamics: Sequence[Dynamics], trials: int, rng: np.random.Generator
    ) -> None:
        self._model = model
        self._rng = rng
        self._blocks: list[Dynamics] = []
        held = []
        changes = []
        states: list[tuple[int, int, int, bool]] = []
        for own, part in zip(dynamics, model.parts, strict=True):
            for are_sources, counts in enumerate(_start(model, part, own, trials, rng)):
                if counts.any():
                    self._blocks.append(own)
                    held.append(counts.T)
                    changes += [np.add(change, len(states)) for change in own.changes]
                    symbols = [-1] * len(own.symbol) if are_sources else own.symbol
                    states += zip(own.opinion, own.weak, symbols, repeat(part.scored))
        self._held: Floats = np.concatenate(held).astype(float, order="C")
        self._opinion, self._weak, symbol, self._scored = np.transpose(states)
        self._displays = (np.arange(len(model.N))[:, None] == symbol).astype(float)
        self._leaves, self._enters = np.transpose(changes)
        moved = np.eye(len(states))
        # A last column for the step that changes nothing.
        self._effect = np.pad(moved[:, self._enters] - moved[:, self._leaves], [(0, 0), (0, 1)])
        self._sums = np.tri(len(changes))

    def begin_window(self, window: int) -> None:
        first = self._blocks[0].source_symbol
        shown = self._model.displayed_by_sources(window * self._model.window, first)
        self._by_sources = shown[:, None].astype(float)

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
        held = self._held.astype(np.int64) * self._scored[:, None]
        for opinion in set(self._opinion.tolist()):
            trace.note(opinion, tick, held[self._opinion == opinion].sum(axis=0))
        trace.weak[:, tick] = self._weak @ held

    def _rates(self, held: Floats) -> Floats:
        """n times the probability of each change in one step, by trial."""
        shown = self._displays @ held + self._by_sources
        chances = np.concatenate([block.chances(shown) for block in self._blocks])
        return held.take(self._leaves, axis=0) * chances


def _start(
    model: Model, part: Part, dynamics: Dynamics, trials: int, rng: np.random.Generator
) -> tuple[Ints, ...]:
    """The numbers of non-sources and of sources by trial and state, like `initial_state`."""
    (sources,), (others,) = model.sizes(part)
    if part.opinion is not None:
        return (np.full((trials, 1), others),)
    opinion = np.array(dynamics.opinion)
    agreeing = dynamics.weak == opinion & 1
    if not isinstance(model.start, str):
        counts = model.start_counts(part)[opinion] * agreeing
        # numpy draws from fewer than 10⁹ items.
        pool = counts - (np.arange(len(counts)) == counts.argmax()) * (counts.sum() >= 10**9)
        drawn = rng.multivariate_hypergeometric(pool, min(sources, pool.sum()), trials)
        return counts - drawn, drawn
    wrong = agreeing & (opinion == (model.correct == 0))
    possible = opinion != UNDECIDED if model.start == "clean" else wrong
    chances = possible / possible.sum()
    return rng.multinomial(others, chances, trials), rng.multinomial(sources, chances, trials)
