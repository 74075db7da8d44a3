"""Undecided-state dynamics, with m = 1. The last symbol stands for "undecided".

An agent that meets another opinion becomes undecided, and an undecided one takes what it meets.
Sources display their preference.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssf_swarm.choices import Engine
from ssf_swarm.errors import InputError
from ssf_swarm.protocols.base import Protocol
from ssf_swarm.reference.asynchronous import Dynamics
from ssf_swarm.reference.measured import MeasuredSwarm, Places, Setting
from ssf_swarm.reference.model import Agents, Bits, Ints, Model, Run, Trajectory
from ssf_swarm.reference.starts import UNDECIDED, InitialState, exact_counts


def _after(opinion: NDArray[Any], met: NDArray[Any], opinions: int) -> NDArray[Any]:
    changed = np.where(opinion == UNDECIDED, met, UNDECIDED)
    return np.where((met == opinions) | (met == opinion), opinion, changed)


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

    def engine(self, model: Model, engine: Engine) -> Run:
        if engine == "fast" and model.runs_on_counts and not model.asynchronous:
            return Run(partial(self._on_counts, model), agent_windows=0)
        return super().engine(model, engine)

    def dynamics(self, model: Model) -> Dynamics:
        states, moves = self._moves()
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

    def _moves(self) -> tuple[Ints, NDArray[np.bool_]]:
        """Each state's opinion, and whether `moves[state, symbol met, next state]` happens."""
        states = np.array([*range(self.opinions), UNDECIDED])
        after = _after(states[:, None], np.arange(self.symbols), self.opinions)
        return states, after[..., None] == states

    def _on_counts(self, model: Model, trials: int, rng: np.random.Generator) -> Trajectory:
        """Simulate only the number of agents in each state, which is an opinion or "undecided".

        In `held[group, trial, state]`, group 0 is the sources and group 1 the other agents.
        """
        states, moves = self._moves()
        held = self._start(model, trials, rng)
        trace = Trajectory.empty(trials, model.windows + 1)
        for window in range(model.windows + 1):
            if window:
                ones = model.prefer_one((window - 1) * model.window)
                shown = held[1].copy()
                shown[:, :2] += model.sources.total - ones, ones
                met = rng.multinomial(held, model.reads(shown)[:, None].clip(0, 1))
                held = np.einsum("gtsm,smn->gtn", met, moves.astype(np.int64))
            for at, state in enumerate(states.tolist()):
                trace.note(state, window, held[..., at].sum(axis=0))
        return trace

    def _start(self, model: Model, trials: int, rng: np.random.Generator) -> Ints:
        if not isinstance(model.start, str):
            counts = exact_counts(model.start, model.n)[[*range(self.opinions), UNDECIDED]]
            return np.stack([np.tile(0 * counts, (trials, 1)), np.tile(counts, (trials, 1))])
        chances = np.eye(self.symbols)[: self.opinions]
        first = chances.mean(axis=0) if model.start == "clean" else chances[int(model.correct == 0)]
        return rng.multinomial(np.tile(model.groups, trials), first)


PROTOCOL = Undecided()
