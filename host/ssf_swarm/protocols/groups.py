"""Groups: robots with a protocol or parameters of their own. The rest run the main protocol."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, StringConstraints, model_validator

from ssf_swarm.choices import Engine
from ssf_swarm.errors import InputError
from ssf_swarm.files.schema import Strict
from ssf_swarm.reference import asynchronous, counting, fast, plain
from ssf_swarm.reference.measured import MeasuredSwarm, Setting
from ssf_swarm.reference.mixed import joined_agents
from ssf_swarm.reference.model import Model, Run, Trajectory
from ssf_swarm.reference.starts import Part, initial_state
from ssf_swarm.theory.planner import MAX_N

from .base import Protocol
from .builtin.zealot import Zealot
from .registry import Named, find

GroupName = Annotated[str, StringConstraints(pattern=r"^[^\W\d][\w-]{0,31}$")]


class GroupSettings(Strict):
    """One table of `[groups]`. Its protocol is by default the main one, with its parameters."""

    count: int | None = Field(default=None, ge=0, le=MAX_N)
    boards: list[str] | None = None
    protocol: str | None = None
    parameters: dict[str, bool | int | float] = Field(default_factory=dict)
    scored: bool | None = None

    @model_validator(mode="after")
    def _has_a_size(self) -> Self:
        if (self.count is None) == (self.boards is None):
            raise ValueError("a group needs either `count` or `boards`")
        return self

    @property
    def size(self) -> int:
        return len(self.boards) if self.boards is not None else self.count or 0


@dataclass(frozen=True)
class Group:
    name: str | None
    """None for the robots that are in no group."""
    protocol: Protocol
    part: Part

    @classmethod
    def of(
        cls, name: str, protocol: Protocol, members: Sequence[int], scored: bool | None
    ) -> "Group":
        if isinstance(protocol, Zealot):
            return cls(
                name, protocol, Part(members, bool(scored), protocol.symbol, protocol.opinion)
            )
        return cls(name, protocol, Part(members, scored is not False))


def protocol_beside(
    main: Protocol, named: Named | Protocol, parameters: Mapping[str, Any]
) -> Protocol:
    """A group's protocol, with its parameters. It is refused unless it can run beside `main`."""
    own = find(named)
    if isinstance(own, Zealot):
        return Zealot.among(main, parameters)
    if own.name == "undecided" and main.opinions == 3:
        own = find("undecided3")
    if not (own.starts_alone and main.starts_alone):
        raise InputError("SF follows a common clock, so it can only be mixed with zealots.")
    for what in ("symbols", "opinions"):
        if (theirs := getattr(own, what)) != (ours := getattr(main, what)):
            raise InputError(
                f"{own.title} has {theirs} {what} and {main.title} has {ours}. All groups must "
                "share them."
            )
    if own.has_undecided != main.has_undecided:
        raise InputError(
            f"only one of {own.title} and {main.title} can be undecided. Set OPINIONS in both."
        )
    if own.logged not in ((), main.logged):
        raise InputError(f"{own.title} must log the same variables as {main.title}, or none.")
    if own.reads_sensor and not main.reads_sensor:
        raise InputError(f"{own.title} can read a sensor only if {main.title} does.")
    sensor = main.sensor if own.reads_sensor else ()
    return own.given(parameters, sensor) if parameters or sensor else own


@dataclass(frozen=True)
class Mixture:
    """A swarm as its groups. The first is the robots that run the main protocol."""

    groups: tuple[Group, ...]

    @classmethod
    def of(cls, main: Protocol, rest: Sequence[int], groups: Sequence[Group]) -> "Mixture":
        return cls((Group(None, main, Part(rest)), *(it for it in groups if it.part.members)))

    @property
    def main(self) -> Protocol:
        return self.groups[0].protocol

    @property
    def protocols(self) -> list[Protocol]:
        return [group.protocol for group in self.groups]

    @property
    def parts(self) -> tuple[Part, ...]:
        return tuple(group.part for group in self.groups)

    @property
    def has_formula(self) -> bool:
        """Whether the main protocol's planner can allow for every group."""
        return all(it is self.main or isinstance(it, Zealot) for it in self.protocols)

    def group_of(self, member: int) -> Group:
        """A robot that is no member of the swarm counts as in no group."""
        return next((it for it in self.groups if member in it.part.members), self.groups[0])

    def never_agrees(self, correct: int) -> str | None:
        """Why no trial can converge on this opinion, if scored zealots hold another."""
        for group in self.groups:
            if group.part.scored and group.part.opinion not in (None, correct):
                return f"No trial can converge: [groups.{group.name}] is scored, and never correct."
        return None

    def caveats(self, model: Model, engine: Engine) -> list[str]:
        if self._dynamics(model, engine) and model.n > asynchronous.EXACT_UP_TO:
            return [asynchronous.LEAPING]
        return [*dict.fromkeys(said for it in self._voting for said in it.caveats(model, engine))]

    def engine(self, model: Model, engine: Engine) -> Run:
        """The quickest way to run the model that `engine` allows."""
        if own := self.main.own_engine(model, engine):
            return own
        if dynamics := self._dynamics(model, engine):
            return Run(partial(asynchronous.on_counts, model, dynamics), agent_windows=0)
        if engine == "fast" and model.runs_on_counts and not model.asynchronous:
            chains = [chain for it in self.protocols if (chain := it.chain(model))]
            if len(chains) == len(self.groups):
                return Run(partial(counting.run, model, chains), agent_windows=0)
        cost = max(it.cost for it in self.protocols)
        return Run(partial(self._by_agent, model, engine), model.windows, cost)

    def swarm(self, setting: Setting, trials: int, rng: np.random.Generator) -> MeasuredSwarm:
        swarm = self.main.swarm(setting, trials, rng)
        for group in self.groups[1:]:
            swarm.add_group(group.part, group.protocol.swarm(setting, trials, rng))
        return swarm

    @property
    def _voting(self) -> list[Protocol]:
        return [it for it in self.protocols if not isinstance(it, Zealot)]

    def _dynamics(self, model: Model, engine: Engine) -> list[asynchronous.Dynamics] | None:
        if not model.asynchronous or engine != "fast":
            return None
        found = [dynamics for it in self.protocols if (dynamics := it.dynamics(model))]
        return found if len(found) == len(self.groups) else None

    def _by_agent(
        self, model: Model, engine: Engine, trials: int, rng: np.random.Generator
    ) -> Trajectory:
        shape = (trials, model.n)
        alphabet = (self.main.symbols, self.main.opinions)
        state = initial_state(
            model.start, model.correct, model.m, shape, rng, *alphabet, self.parts
        )
        own = [it.protocol.agents(state.of(it.part), rng) for it in self.groups]
        agents = joined_agents(self.parts, own)
        if model.asynchronous:
            trace = asynchronous.by_agent(model, agents, rng)
        else:
            trace = (plain.run if engine == "plain" else fast.run)(model, agents, state.memory, rng)
        return replace(trace, logged=agents.logged())
