"""The Self-stabilizing Source Filter (SSF), the paper's Algorithm 2.

A symbol is 2·tag + value. A source displays tag 1 and its preference; the others, tag 0 and their
weak opinion. After m samples, an agent's weak opinion becomes the majority value of the samples
with tag 1, and its opinion the majority value of all.
"""

from collections.abc import Sequence
from functools import cache, partial
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtr

from ssf_swarm.protocols.base import Protocol, Share
from ssf_swarm.reference import counting
from ssf_swarm.reference.asynchronous import Dynamics
from ssf_swarm.reference.history import Goal
from ssf_swarm.reference.measured import MeasuredSwarm, Places, Setting
from ssf_swarm.reference.model import Agents, Bits, Ints, Model, ssf_update
from ssf_swarm.reference.outlook import Forecast, Outlook, lead_z
from ssf_swarm.reference.starts import InitialState
from ssf_swarm.theory import chances
from ssf_swarm.theory.noise import Floats
from ssf_swarm.theory.problem import Committed, part_filled
from ssf_swarm.theory.votes import Covariance, Vote, lead_vote, majority_vote

# What a sample of each symbol adds to the lead of 1 over 0, in each of an agent's two votes.
_WEAK_VOTE = np.array([0, 0, -1, 1])
_OPINION_VOTE = np.array([-1, 1, -1, 1])
_DEADLINE = 3  # To converge, every opinion must be correct from the end of this window on.


class _SsfAgents(Agents):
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
    """How many agents display 00, 01, 10 and 11, if `ones` non-sources have the weak opinion 1."""
    counts = (n - sources - ones, ones, sources - prefer_one, prefer_one)
    return np.stack(np.broadcast_arrays(*counts), axis=-1)


class _Votes:
    """An update's two votes and their covariance, given how many agents display each symbol."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._covariance = cache(self._covariance_among)

    def __call__(self, shown: NDArray[Any]) -> tuple[Vote, Vote, Floats]:
        """`shown` is by trial and symbol. The numbers with tag 1 are the same in all trials."""
        reads = self._model.reads(shown)
        weak = lead_vote(self._model.samples, reads[:, 2], reads[:, 3])
        opinion = majority_vote(self._model.samples, reads[:, 1] + reads[:, 3])
        zeros, ones = map(int, shown[0, 2:])
        along = shown[:, 1] / max(1, self._model.n - zeros - ones)
        return weak, opinion, self._covariance(zeros, ones)(along)

    def _covariance_among(self, zeros: int, ones: int) -> Covariance:
        n = self._model.n
        ends = self._model.reads(_shown(n, np.array([0, n - zeros - ones]), ones, zeros + ones))
        return Covariance(self._model.samples, ends, _WEAK_VOTE, _OPINION_VOTE)


class _SsfChain(counting.BinaryChain):
    source_symbol = 2
    has_weak = True

    def __init__(self, votes: _Votes, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._votes = votes

    def step(self, shown: Ints) -> None:
        self.counts = counting.draw_both(self.sizes, *self._votes(shown), self.rng)


class _SsfSwarm(MeasuredSwarm):
    has_weak = True

    def display(self, trial: Places, board: Places) -> NDArray[Any]:
        preference = self.preference[board]
        return np.where(preference < 0, self.weak[trial, board], 2 + preference)

    def update(self, trial: Places, board: Places, counts: NDArray[Any]) -> None:
        self.weak[trial, board], self.opinion[trial, board] = ssf_update(counts, self.rng)


class _SsfForecast(Forecast):
    """Tracks the shares of each board's samples that are 10, that are 11, and that have value 1.

    Each share is its level when all weak opinions are wrong, plus a gain for each correct sender.
    """

    def __init__(self, outlook: Outlook) -> None:
        def shares(weak: int) -> list[Floats]:
            shown = np.where(outlook.source, 2 + outlook.prefers, weak)
            n00, n01, n10, n11 = (outlook.heard(shown, read) for read in range(4))
            return [n10, n11, n01 + n11, n00 + n10]

        *wrong, zeros = shares(0)
        *right, _ = shares(1)
        self._fixed_in_weak = outlook.fixed_variance(wrong[1] - wrong[0])
        self._fixed_in_opinion = outlook.fixed_variance(wrong[2] - zeros)
        self._outlook = outlook
        self._all_wrong = [share.sum(axis=2)[:, None] for share in wrong]
        self._gains = [(a - b).transpose(0, 2, 1) for a, b in zip(right, wrong, strict=True)]

    def chances(self, m: int, windows: int, span: float) -> tuple[float, float]:
        outlook = self._outlook
        length = m / outlook.samples_per_frame  # of each board's window, in frames
        # A quick board's third window may begin before a slow board has updated at all.
        # `fresh[sender, receiver]` is the share of that window after the sender's first update.
        fresh = 1 - np.clip((length[:, None] + 1) / length - (_DEADLINE - 1), 0, 1)
        # Boards update out of step, and show an update a frame later. So this share of a receiver's
        # window is from another update of the sender's, and one unlucky window counts for less.
        carried = np.abs((2 * length[:, None] + 1) / length - 2).clip(0, 0.5)
        # How many of a board's windows, from the third on, each simulated window stands for.
        repeats = np.maximum(1, (span * length.max() // length - 2) / (windows - 2))
        first_z = lead_z(m, self._all_wrong[1], self._all_wrong[0], self._fixed_in_weak)

        def shared_z(window: int) -> Floats:
            """What losses that all receivers share add to the lead. A misread tag forges a vote."""
            excess = outlook.influence(m, window) - 1 + outlook.excess_misreads(m, window)
            return np.asarray(first_z.mean(axis=0) * excess)

        p_weak = ndtr(first_z + shared_z(1))
        log_chance = np.zeros(outlook.shape)
        weak = np.zeros(outlook.shape)
        for window, draw in zip(range(2, windows + 1), outlook.draws(), strict=False):
            earlier, weak = weak, (draw < p_weak).astype(float)
            stale = window == _DEADLINE and fresh.min() < 1
            n10, n11, ones = (
                base + weak @ (gain * fresh if stale else gain)
                for base, gain in zip(self._all_wrong, self._gains, strict=True)
            )
            if window >= _DEADLINE:
                ones += (earlier - weak) @ (
                    self._gains[2] * (carried * fresh if stale else carried)
                )
                log_chance += repeats * log_ndtr(lead_z(m, ones, 1 - ones, self._fixed_in_opinion))
            p_weak = ndtr(lead_z(m, n11, n10, self._fixed_in_weak) + shared_z(window))
        follows = outlook.scored & ~outlook.source
        followers = p_weak[..., follows] if follows.any() else p_weak
        log_of_all = log_chance.sum(axis=2, where=outlook.scored)
        return float(followers.mean()), float(np.exp(log_of_all).mean())

    def signal(self) -> Floats:
        return np.asarray((self._all_wrong[1] - self._all_wrong[0]).mean(axis=(0, 1)))


class Ssf(Protocol):
    name = "ssf"
    symbols = 4
    title = "SSF"
    has_weak = has_planner = True
    theorem = "theorem_5"
    goal = Goal(from_window=_DEADLINE)
    weak_columns = (2, 3)

    def chances(
        self, n: int, committed: Committed, delta: float, samples: int, h: int
    ) -> tuple[float, float]:
        weak = chances.ssf_weak(n, committed, delta, samples)
        return weak, chances.ssf_consensus(n, committed, delta, samples, weak)

    def advice(self, model: Model) -> str | None:
        if part_filled(model.start) and model.windows < 4:
            return "With windows out of step, SSF can need four of them: try --windows 4."
        return None

    def agents(self, state: InitialState, rng: np.random.Generator) -> Agents:
        return _SsfAgents(state.opinion, state.weak, self.symbols, rng)

    def chain(self, model: Model) -> counting.NewChain:
        return partial(_SsfChain, _Votes(model))

    def dynamics(self, model: Model) -> Dynamics:
        """The state is 2·weak opinion + opinion."""
        votes = _Votes(model)
        changes = list(permutations(range(4), 2))

        def chances(shown: Floats) -> Floats:
            weak, opinion, covariance = votes(shown.T)
            a, b = weak.one, opinion.one
            both = np.clip(a * b + covariance, np.maximum(0, a + b - 1), np.minimum(a, b))
            joint = np.stack([1 - a - b + both, b - both, a - both, both]).clip(0)
            return joint[[after for _, after in changes]]

        weak = (0, 0, 1, 1)
        return Dynamics((0, 1, 0, 1), weak, weak, changes, chances, source_symbol=2)

    def forecast(self, outlook: Outlook, delta_prime: float) -> Forecast:
        return _SsfForecast(outlook)

    def swarm(self, setting: Setting, trials: int, rng: np.random.Generator) -> MeasuredSwarm:
        return _SsfSwarm(setting, trials, rng)

    def displays(self, preference: int | None) -> set[int]:
        return {0, 1} if preference is None else {2 + preference}

    def shares(self, window: int) -> list[Share]:
        return [Share(symbol, f"{symbol:02b}", symbol < 2) for symbol in range(4)]

    def leads(self, counts: Ints, window: NDArray[Any]) -> dict[str, Ints]:
        return {"weak": counts @ _WEAK_VOTE, "opinion": counts @ _OPINION_VOTE}

    def vote_counts(
        self, links: Floats, preferences: Sequence[int | None], others: Floats, delta_prime: float
    ) -> Floats:
        # Estimate the non-sources' shares of weak opinions from what the other boards counted, less
        # the δ′ that noise alone gives each symbol.
        zeros, ones = np.maximum(others[:2] / max(1, others.sum()) - delta_prime, 1e-9)
        weak = np.array([zeros, ones, 0, 0]) / (zeros + ones)
        displays = np.array([weak if p is None else np.eye(4)[2 + p] for p in preferences])
        return np.asarray(np.einsum("js,jsr->r", displays, links))


PROTOCOL = Ssf()
