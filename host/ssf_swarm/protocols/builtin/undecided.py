"""Undecided-state dynamics, with m = 1. The last symbol stands for "undecided".

An agent that meets another opinion becomes undecided, and an undecided one takes what it meets.
Sources display their preference.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssf_swarm.errors import InputError
from ssf_swarm.protocols.base import Protocol
from ssf_swarm.reference import counting
from ssf_swarm.reference.asynchronous import Dynamics
from ssf_swarm.reference.measured import MeasuredSwarm, Places, Setting
from ssf_swarm.reference.model import Agents, Bits, Ints, Model, Trajectory
from ssf_swarm.reference.starts import UNDECIDED, InitialState


def _after(opinion: NDArray[Any], met: NDArray[Any], opinions: int) -> NDArray[Any]:
    changed = np.where(opinion == UNDECIDED, met, UNDECIDED)
    return np.where((met == opinions) | (met == opinion), opinion, changed)


def _moves(opinions: int) -> tuple[Ints, Ints]:
    """Each state's opinion, and `moves[state, symbol met, next state]`, which is 1 or 0."""
    states = np.array([*range(opinions), UNDECIDED])
    after = _after(states[:, None], np.arange(opinions + 1), opinions)
    return states, (after[..., None] == states).astype(np.int64)


class _UndecidedChain(counting.Chain):
    """`held[row, trial, state]` agents are in each state. Row 0 is the sources."""

    def begin(self, trials: int) -> None:
        model = self.model
        self._states, self._moves = _moves(len(model.N) - 1)
        if not isinstance(model.start, str):
            counts = model.start_counts(self.part)[self._states]
            self._held = np.stack([np.tile(0 * counts, (trials, 1)), np.tile(counts, (trials, 1))])
            return
        chances = np.eye(len(model.N))[:-1]
        first = chances.mean(axis=0) if model.start == "clean" else chances[int(model.correct == 0)]
        self._held = self.rng.multinomial(np.tile(self.sizes, trials), first)

    def shown(self) -> Ints:
        return self._held[1]

    def step(self, shown: Ints) -> None:
        met = self.rng.multinomial(self._held, self.model.reads(shown)[:, None].clip(0, 1))
        self._held = np.einsum("gtsm,smn->gtn", met, self._moves)

    def record(self, trace: Trajectory, tick: int) -> None:
        for at, state in enumerate(self._states.tolist()):
            trace.note(state, tick, self._held[..., at].sum(axis=0))


class _UndecidedAgents(Agents):
    def display(self, preferences: Bits, round_: int) -> Bits:
        display = np.minimum(self.opinion, self.symbols - 1)
        display[:, : len(preferences)] = preferences
        return display

    def update(self, due: Ints, counts: Ints) -> None:
        """Each agent reacts to one sample. If h > 1, it is picked at random from the round's."""
        pick = self.rng.integers(0, counts.sum(axis=1, keepdims=True))
        met = (counts.cumsum(axis=1) <= pick).sum(axis=1)
        self.opinion.ravel()[due] = _after(self.opinion.ravel()[due], met, self.symbols - 1)


class _UndecidedSwarm(MeasuredSwarm):
    def display(self, trial: Places, board: Places) -> NDArray[Any]:
        preference = self.preference[board]
        last = self.setting.symbols - 1
        return np.where(preference < 0, np.minimum(self.opinion[trial, board], last), preference)

    def update(self, trial: Places, board: Places, counts: NDArray[Any]) -> None:
        met = counts.argmax(axis=1)
        opinions = self.setting.opinions
        self.opinion[trial, board] = _after(self.opinion[trial, board], met, opinions)


class Undecided(Protocol):
    name = "undecided"
    symbols = 3
    has_undecided = True

    def settle_m(self, m: int | None) -> int:
        if m not in (None, 1):
            raise InputError(f"{self.name} meets one sample, so its m is 1. Leave out --m.")
        return 1

    def agents(self, state: InitialState, rng: np.random.Generator) -> Agents:
        return _UndecidedAgents(state.opinion, None, self.symbols, rng)

    def chain(self, model: Model) -> counting.NewChain:
        return _UndecidedChain

    def dynamics(self, model: Model) -> Dynamics:
        states, moves = _moves(self.opinions)
        # `rates[state, next state, symbol]` is what one agent that displays the symbol adds.
        rates = np.einsum("smn,dm->snd", moves, model.reads(np.eye(self.symbols)))
        changes = [(a, b) for a, b in np.argwhere(moves.any(axis=1)).tolist() if a != b]
        chances = partial(np.matmul, np.array([rates[change] for change in changes]))
        return Dynamics(
            states.tolist(), (states & 1).tolist(), range(self.symbols), changes, chances
        )

    def swarm(self, setting: Setting, trials: int, rng: np.random.Generator) -> MeasuredSwarm:
        return _UndecidedSwarm(setting, trials, rng)

    def displays(self, preference: int | None) -> set[int]:
        return set(range(self.symbols)) if preference is None else {preference}


PROTOCOL = Undecided()
