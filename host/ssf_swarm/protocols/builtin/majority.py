"""A baseline: take the majority of m samples. Sources display their preference."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssf_swarm.protocols.base import Protocol
from ssf_swarm.reference import counting
from ssf_swarm.reference.asynchronous import Dynamics
from ssf_swarm.reference.measured import MeasuredSwarm, Places, Setting
from ssf_swarm.reference.model import Agents, Bits, Ints, Model, majority
from ssf_swarm.reference.starts import InitialState
from ssf_swarm.theory.noise import Floats
from ssf_swarm.theory.votes import majority_vote


class _MajorityAgents(Agents):
    def display(self, preferences: Bits, round_: int) -> Bits:
        display = self.opinion.copy()
        display[:, : len(preferences)] = preferences
        return display

    def update(self, due: Ints, counts: Ints) -> None:
        self.opinion.ravel()[due] = majority(counts[:, 0], counts[:, 1], self.rng)


class _MajorityChain(counting.BinaryChain):
    def step(self, shown: Ints) -> None:
        vote = majority_vote(self.model.samples, self.model.reads(shown)[:, 1])
        opinion = counting.draw(self.sizes, vote, self.rng)
        self.counts = counting.AgentCounts(opinion, weak=opinion)


class _MajoritySwarm(MeasuredSwarm):
    def display(self, trial: Places, board: Places) -> NDArray[Any]:
        preference = self.preference[board]
        return np.where(preference < 0, self.opinion[trial, board], preference)

    def update(self, trial: Places, board: Places, counts: NDArray[Any]) -> None:
        self.opinion[trial, board] = majority(counts[:, 0], counts[:, 1], self.rng)


class Majority(Protocol):
    """Majority dynamics. It has no planner, since a larger m only prolongs a wrong majority."""

    name = "majority"
    symbols = 2

    def agents(self, state: InitialState, rng: np.random.Generator) -> Agents:
        return _MajorityAgents(state.opinion, None, self.symbols, rng)

    def chain(self, model: Model) -> counting.NewChain:
        return _MajorityChain

    def dynamics(self, model: Model) -> Dynamics:
        reading = model.reads(np.eye(2))[:, 1]

        def chances(shown: Floats) -> Floats:
            one = majority_vote(model.samples, reading @ shown).one
            return np.stack([one, 1 - one])

        return Dynamics((0, 1), (0, 1), (0, 1), [(0, 1), (1, 0)], chances)

    def swarm(self, setting: Setting, trials: int, rng: np.random.Generator) -> MeasuredSwarm:
        return _MajoritySwarm(setting, trials, rng)

    def displays(self, preference: int | None) -> set[int]:
        return {0, 1} if preference is None else {preference}

    def leads(self, counts: Ints, window: NDArray[Any]) -> dict[str, Ints]:
        return {"opinion": counts[:, 1] - counts[:, 0]}


PROTOCOL = Majority()
