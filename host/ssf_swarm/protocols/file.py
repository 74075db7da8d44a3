"""A `Protocol` made from a user's file, which runs unchanged on boards and under CPython."""

import copy
import hashlib
from collections.abc import Mapping
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ssf_swarm.choices import Engine
from ssf_swarm.errors import InputError
from ssf_swarm.reference.epochs import Epoch
from ssf_swarm.reference.measured import MeasuredSwarm, Places, Setting
from ssf_swarm.reference.model import TICKS_PER_WINDOW, Agents, Bits, Ints, Model
from ssf_swarm.reference.starts import InitialState
from ssf_swarm.theory.noise import Floats

from .base import Protocol
from .user.checking import check
from .user.parameters import checked
from .user.program import Program, as_held
from .user.source import MAX_BYTES, ProtocolSource

_UNSTEADY_DISPLAY = (
    "This file's display() may change between updates, so the fast engine is approximate: it calls "
    f"display() in up to {TICKS_PER_WINDOW} rounds of a window, and draws counts from their mean. "
    "The plain engine calls it in every round."
)


class ProtocolFile(Protocol):
    """The constructor only parses the file. `check`, `program`, `agents` and `swarm` run it."""

    source: str
    cost = 20  # Each agent is a Python object.

    def __init__(self, name: str, source: str, shown_as: str | None = None) -> None:
        self.name = name
        self.source = source
        if (size := len(source.encode(errors="replace"))) > MAX_BYTES:
            raise InputError(
                f"{shown_as or name} has {size:,} bytes, past the limit of {MAX_BYTES:,} that a "
                "board is given to compile. Shorten it."
            )
        self._parsed = ProtocolSource(shown_as or name, source)
        self.symbols = self._parsed.symbols
        self.has_weak = self._parsed.has_weak
        self.opinions = self._parsed.opinions or 2
        self.has_undecided = bool(self._parsed.opinions)
        self.logged = self._parsed.logged
        self.defaults = self._parsed.parameters
        self._needs_parameters_early = self._parsed.reads_parameters_as_it_loads()
        self.reads_sensor = self._parsed.reads_sensor
        if self.has_weak and self.opinions > 2:
            raise self._parsed.mistake(
                None, "`weak` is 0 or 1, so it needs OPINIONS = 2. Rename it."
            )

    @classmethod
    @lru_cache(maxsize=64)
    def at(cls, path: str, source: str) -> Self:
        # The name keeps its suffix, so that a file is never taken for the built-in of that name.
        name = Path(path).name
        return cls(name if Path(path).suffix else f"{name}.py", source, str(Path(path)))

    @cached_property
    def sha256(self) -> str:
        return hashlib.sha256(self.source.encode()).hexdigest()

    @property
    def text_for_boards(self) -> str:
        """A board takes parameters from its settings, which spares sending the file again.

        It does so once the file has loaded. A file that needs them sooner has them written in.
        """
        return self._parsed.text if self._needs_parameters_early else self.source

    def check(self, m: int | None = None) -> None:
        check(self._parsed, m, len(self.sensor) or 2)

    def given(self, parameters: Mapping[str, Any], sensor: tuple[float, ...]) -> Self:
        if sensor and not self.reads_sensor:
            raise InputError(f"{self.name} never uses `self.reading`. Leave out the sensor.")
        configured = copy.copy(self)
        configured.parameters = checked(self._parsed, parameters)
        configured.sensor = sensor
        configured._parsed = self._parsed.with_parameters(configured.parameters)
        return configured

    def program(self, rng: np.random.Generator) -> Program:
        return Program(self._parsed, int(rng.integers(2**63)), sensor=self.sensor)

    def caveats(self, model: Model, engine: Engine) -> list[str]:
        skips_rounds = engine == "fast" and model.window > 1 and not model.asynchronous
        unsteady = skips_rounds and not self._parsed.steady_display
        return super().caveats(model, engine) + ([_UNSTEADY_DISPLAY] if unsteady else [])

    def caveats_on_boards(self) -> list[str]:
        line = self._parsed.opinion_set_between_updates()
        said = (
            f"{self.name}, line {line}: boards log their opinion at updates, so the record has one "
            "that is set here only from the next update. Lower --m to see it sooner."
        )
        return [said] if line else []

    def agents(self, state: InitialState, rng: np.random.Generator) -> Agents:
        return _FileAgents(self.program(rng), state, rng)

    def swarm(self, setting: Setting, trials: int, rng: np.random.Generator) -> MeasuredSwarm:
        return _FileSwarm(self.program(rng), setting, trials, rng)


class _FileAgents(Agents):
    """One instance of the file's `Agent` per agent. Its tick() gets the round as `elapsed_ms`."""

    def __init__(self, program: Program, state: InitialState, rng: np.random.Generator) -> None:
        source = program.source
        super().__init__(
            state.opinion, state.weak if source.has_weak else None, source.symbols, rng
        )
        self._program = program
        self._all = program.agents(state.opinion.ravel().tolist(), state.weak.ravel().tolist())
        self._preferences: list[int] = []
        self._round = -1

    def display(self, preferences: Bits, round_: int) -> Bits:
        if preferences.tolist() != self._preferences:
            self._preferences = preferences.tolist()
            for place, preference in enumerate(self._preferences):
                for agent in self._all[place :: self.opinion.shape[1]]:
                    agent.preference = preference
        if self._program.has_clock:
            self._program.tick(self._all, round_)
        display = self._program.display(self._all).reshape(self.opinion.shape)
        if not self._program.source.steady_display:
            self._read_back(np.arange(len(self._all)))
        return display

    def display_of(self, sampled: Ints, preferences: Bits, round_: int) -> Bits:
        if round_ != self._round:  # All agents learn of the time, and of any new preference.
            self._round = round_
            self.display(preferences, round_)
        display = self._program.display(self._some(sampled.ravel())).reshape(sampled.shape)
        if not self._program.source.steady_display:
            self._read_back(sampled.ravel())
        return display

    def shown(self, preferences: Bits, begin: int, end: int) -> NDArray[Any]:
        steady = self._program.source.steady_display
        looks = 1 if steady else min(end - begin, TICKS_PER_WINDOW)
        look = super().shown
        rounds = (begin + (end - begin) * k // looks for k in range(looks))
        return np.mean([look(preferences, round_, end) for round_ in rounds], axis=0)

    def update(self, due: Ints, counts: Ints) -> None:
        self._program.update(self._some(due), counts.tolist())
        self._read_back(due)

    def logged(self) -> Floats | float:
        if not self._program.source.logged:
            return 0
        return np.sum(self._program.logged(self._all), axis=0, dtype=float)

    def _some(self, due: Ints) -> list[Any]:
        return list(map(self._all.__getitem__, due.tolist()))

    def _read_back(self, due: Ints) -> None:
        agents = self._some(due)
        self.opinion.ravel()[due] = self._program.read(agents, "opinion")
        if self.weak is not None:
            self.weak.ravel()[due] = self._program.read(agents, "weak")


class _FileSwarm(MeasuredSwarm):
    """One object of the file's class for each board of each trial."""

    def __init__(
        self, program: Program, setting: Setting, trials: int, rng: np.random.Generator
    ) -> None:
        super().__init__(setting, trials, rng)
        self._program = program
        self.has_weak = program.source.has_weak
        self._all = np.empty(self.opinion.shape, object)
        self._all.ravel()[:] = program.agents(
            self.opinion.ravel().tolist(), self.weak.ravel().tolist()
        )

    def enter(self, epoch: Epoch) -> None:
        super().enter(epoch)
        for (trial, board), agent in np.ndenumerate(self._all):
            agent.preference = epoch.preferences[board]
            if board in epoch.corrupted:
                agent.opinion = as_held(int(self.opinion[trial, board]))
                if self._program.source.has_weak:
                    agent.weak = int(self.weak[trial, board])

    def display(self, trial: Places, board: Places) -> NDArray[Any]:
        agents = self._all[trial, board].tolist()
        if self._program.has_clock:
            self._program.tick(agents, round(1000 * self.now_s))
        return self._program.display(agents)

    def update(self, trial: Places, board: Places, counts: NDArray[Any]) -> None:
        agents = self._all[trial, board].tolist()
        self._program.update(agents, counts.tolist())
        self.opinion[trial, board] = self._program.read(agents, "opinion")
        if agents and (count := len(self._program.source.logged)):
            self.logged[trial, board, :count] = self._program.logged(agents)
        if self._program.source.has_weak:
            self.weak[trial, board] = self._program.read(agents, "weak")
