"""A baseline: take the majority of m samples. Sources display their preference."""

import numpy as np

from ssf_swarm.protocols.base import Protocol
from ssf_swarm.reference import counting
from ssf_swarm.reference.model import Agents, Bits, Ints, Model, majority
from ssf_swarm.reference.starts import State
from ssf_swarm.theory.votes import majority_vote


class _Agents(Agents):
    def display(self, preferences: Bits, round_: int) -> Bits:
        display = self.opinion.copy()
        display[:, : len(preferences)] = preferences
        return display

    def update(self, due: Ints, counts: Ints) -> None:
        self.opinion.ravel()[due] = majority(counts[:, 0], counts[:, 1], self.rng)


class Majority(Protocol):
    """It has no planner: a larger m makes a wrong majority last longer, so no m is safe."""

    name, symbols = "majority", 2

    def agents(self, state: State, rng: np.random.Generator) -> Agents:
        return _Agents(state.opinion, None, self.symbols, rng)

    def chain(self, model: Model) -> counting.Step:
        """The state is how many non-sources have the opinion 1."""

        def step(
            now: counting.Counts, prefer_one: int, rng: np.random.Generator
        ) -> counting.Counts:
            ones = now.opinion[1] + prefer_one
            reads = model.reads(np.stack([model.n - ones, ones], axis=1))
            opinion = counting.draw(model.groups, majority_vote(model.samples, reads[:, 1]), rng)
            return counting.Counts(opinion, weak=opinion)

        return step


PROTOCOL = Majority()
