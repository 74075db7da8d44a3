"""A zealot displays one symbol for ever. It is for a group, and takes on its swarm's alphabet."""

from collections.abc import Mapping
from types import MappingProxyType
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

# Boards get it as a protocol file, so it needs no firmware of its own.
_FILE = """SYMBOLS = {symbols}
{opinions}

class Agent:
    def __init__(self, random_bits):
        self.opinion = {opinion}

    def display(self):
        self.opinion = {opinion}
        return {symbol}

    def update(self, counts):
        self.opinion = {opinion}
"""


class _ZealotAgents(Agents):
    symbol: int

    def display(self, preferences: Bits, round_: int) -> Bits:
        return np.full_like(self.opinion, self.symbol)

    def update(self, due: Ints, counts: Ints) -> None:
        pass


class _ZealotChain(counting.Chain):
    def begin(self, trials: int) -> None:
        self._count = np.full(trials, len(self.part.members))

    def shown(self) -> Ints:
        return np.outer(self._count, np.arange(len(self.model.N)) == self.part.symbol)

    def step(self, shown: Ints) -> None:
        pass

    def record(self, trace: Trajectory, tick: int) -> None:
        opinion = self.part.opinion or 0
        trace.note(opinion, tick, self._count)
        trace.weak[:, tick] += self._count * (opinion & 1)


class _ZealotSwarm(MeasuredSwarm):
    zealot: "Zealot"

    def display(self, trial: Places, board: Places) -> NDArray[Any]:
        return np.full(len(board), self.zealot.symbol)

    def update(self, trial: Places, board: Places, counts: NDArray[Any]) -> None:
        self.opinion[trial, board] = self.zealot.opinion


class Zealot(Protocol):
    name = "zealot"
    symbols = 2
    symbol = 0
    defaults = MappingProxyType({"symbol": 0})

    @classmethod
    def among(cls, others: Protocol, parameters: Mapping[str, Any]) -> "Zealot":
        symbol = parameters.get("symbol")
        if (
            parameters.keys() != {"symbol"}
            or type(symbol) is not int
            or symbol not in range(others.symbols)
        ):
            raise InputError(
                f"a zealot has one parameter, `symbol`, from 0 to {others.symbols - 1} under "
                f"{others.title}. Give it, as in parameters = {{ symbol = 0 }}."
            )
        zealot = cls()
        zealot.symbol = symbol
        zealot.symbols = others.symbols
        zealot.opinions = others.opinions
        zealot.has_undecided = others.has_undecided
        return zealot

    @property
    def opinion(self) -> int:
        """What it holds: its symbol, or else "undecided", or else the symbol's value bit."""
        if self.symbol < self.opinions:
            return self.symbol
        return UNDECIDED if self.has_undecided else self.symbol & 1

    @property
    def text_for_boards(self) -> str:
        return _FILE.format(
            symbols=self.symbols,
            opinions=f"OPINIONS = {self.opinions}" if self.has_undecided else "",
            symbol=self.symbol,
            opinion=None if self.opinion == UNDECIDED else self.opinion,
        )

    def given(self, parameters: Mapping[str, Any], sensor: tuple[float, ...]) -> Protocol:
        self.check()
        return self

    def check(self, m: int | None = None) -> None:
        if self is PROTOCOL:
            raise InputError("`zealot` is a protocol for a group. See [groups] in docs/groups.md.")

    def settle_m(self, m: int | None) -> int | None:
        return m

    def agents(self, state: InitialState, rng: np.random.Generator) -> Agents:
        agents = _ZealotAgents(state.opinion, None, self.symbols, rng)
        agents.symbol = self.symbol
        return agents

    def chain(self, model: Model) -> counting.NewChain:
        return _ZealotChain

    def dynamics(self, model: Model) -> Dynamics:
        return Dynamics([self.opinion], [self.opinion & 1], [self.symbol], [], lambda it: it[:0])

    def swarm(self, setting: Setting, trials: int, rng: np.random.Generator) -> MeasuredSwarm:
        swarm = _ZealotSwarm(setting, trials, rng)
        swarm.zealot = self
        return swarm

    def displays(self, preference: int | None) -> set[int]:
        return {self.symbol}


PROTOCOL = Zealot()
