"""The Self-stabilizing Source Filter: Algorithm 2. A symbol is 2·tag + value."""

from functools import cache

import numpy as np

from ssf_swarm.protocols.base import Protocol
from ssf_swarm.reference import counting
from ssf_swarm.reference.model import Agents, Bits, Ints, Model, ssf_update
from ssf_swarm.reference.starts import State
from ssf_swarm.theory import chances
from ssf_swarm.theory.problem import Sources, part_filled
from ssf_swarm.theory.votes import Covariance, lead_vote, majority_vote

# What a sample of each symbol adds to the lead of 1 over 0, in each of an agent's two votes.
_WEAK_VOTE = np.array([0, 0, -1, 1])
_OPINION_VOTE = np.array([-1, 1, -1, 1])


class _Agents(Agents):
    weak: Bits

    def display(self, preferences: Bits, round_: int) -> Bits:
        display = self.weak.copy()
        display[:, : len(preferences)] = 2 + preferences
        return display

    def shown(self, preferences: Bits, begin: int, end: int) -> Ints:
        ones = np.count_nonzero(self.weak[:, len(preferences) :], axis=1)
        return _shown(self.weak.shape[1], ones, preferences.sum(), len(preferences))

    def update(self, due: Ints, counts: Ints) -> None:
        self.weak.ravel()[due], self.opinion.ravel()[due] = ssf_update(counts, self.rng)


def _shown(n: int, ones: Ints, prefer_one: int, sources: int) -> Ints:
    counts = (n - sources - ones, ones, sources - prefer_one, prefer_one)
    return np.stack(np.broadcast_arrays(*counts), axis=-1)


class Ssf(Protocol):
    name, symbols = "ssf", 4
    title = "SSF"
    has_weak = has_planner = True

    def chances(
        self, n: int, sources: Sources, delta: float, samples: int, h: int
    ) -> tuple[float, float]:
        weak = chances.ssf_weak(n, sources, delta, samples)
        return weak, chances.ssf_consensus(n, sources, delta, samples, weak)

    def advice(self, model: Model) -> str | None:
        if part_filled(model.start) and model.windows < 4:
            return "With windows out of step, SSF can need four of them: try --windows 4."
        return None

    def agents(self, state: State, rng: np.random.Generator) -> Agents:
        return _Agents(state.opinion, state.weak, self.symbols, rng)

    def chain(self, model: Model) -> counting.Step:
        """The state is how many non-sources have the weak opinion 1."""
        n, sources, samples = model.n, model.sources.total, model.samples

        @cache
        def covariance(prefer_one: int) -> Covariance:
            ends = model.reads(_shown(n, np.array([0, n - sources]), prefer_one, sources))
            return Covariance(samples, ends, _WEAK_VOTE, _OPINION_VOTE)

        def step(
            now: counting.Counts, prefer_one: int, rng: np.random.Generator
        ) -> counting.Counts:
            reads = model.reads(_shown(n, now.weak[1], prefer_one, sources))
            weak = lead_vote(samples, reads[:, 2], reads[:, 3])
            opinion = majority_vote(samples, reads[:, 1] + reads[:, 3])
            together = covariance(prefer_one)(now.weak[1] / max(1, n - sources))
            return counting.draw_both(model, weak, opinion, together, rng)

        return step


PROTOCOL = Ssf()
