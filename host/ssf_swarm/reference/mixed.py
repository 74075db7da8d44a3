"""Joins the agents of several groups, so that an engine can run them as one swarm."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssf_swarm.theory.noise import Floats

from .model import Agents, Bits, Ints, Trajectory
from .starts import Part


def joined_agents(parts: Sequence[Part], agents: Sequence[Agents]) -> Agents:
    """`agents` has each part's own. The parts are consecutive, and the first has the sources."""
    return _MixedAgents(parts, agents) if agents[1:] else agents[0]


class _MixedAgents(Agents):
    def __init__(self, parts: Sequence[Part], agents: Sequence[Agents]) -> None:
        self.symbols = agents[0].symbols
        self._parts = parts
        self._agents = agents

    @property
    def shape(self) -> tuple[int, ...]:
        return self._agents[0].shape[0], self._parts[-1].members[-1] + 1

    def display(self, preferences: Bits, round_: int) -> Bits:
        return np.hstack([it.display(own, round_) for it, own in self._with(preferences)])

    def display_of(self, sampled: Ints, preferences: Bits, round_: int) -> Bits:
        display = np.empty(sampled.shape, np.int8)
        for (agents, own), (inside, at) in zip(
            self._with(preferences), self._split(sampled), strict=True
        ):
            display[inside] = agents.display_of(at, own, round_)
        return display

    def shown(self, preferences: Bits, begin: int, end: int) -> NDArray[Any]:
        return np.sum([it.shown(own, begin, end) for it, own in self._with(preferences)], axis=0)

    def update(self, due: Ints, counts: Ints) -> None:
        for agents, (inside, at) in zip(self._agents, self._split(due), strict=True):
            agents.update(at, counts[inside])

    def logged(self) -> Floats | float:
        return sum(agents.logged() for agents in self._scored())

    def record(self, trace: Trajectory, tick: int) -> None:
        for agents in self._scored():
            agents.record(trace, tick)

    def _scored(self) -> list[Agents]:
        return [it for it, part in zip(self._agents, self._parts, strict=True) if part.scored]

    def _with(self, preferences: Bits) -> list[tuple[Agents, Bits]]:
        """Each part's agents, with the preferences of its sources."""
        first, *others = self._agents
        return [(first, preferences), *((it, preferences[:0]) for it in others)]

    def _split(self, flat: Ints) -> Iterator[tuple[NDArray[np.bool_], Ints]]:
        """For each part: which of these flat indices are its own, and what they are within it."""
        trial, place = np.divmod(flat, self.shape[1])
        for members in (part.members for part in self._parts):
            inside = (members[0] <= place) & (place <= members[-1])
            yield inside, trial[inside] * len(members) + place[inside] - members[0]
