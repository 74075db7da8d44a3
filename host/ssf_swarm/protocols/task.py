"""What a protocol is asked to do: its parameters, sensor and start, and the opinion to reach."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Self, get_args

from ssf_swarm.choices import Artificial, NamedStart, Start
from ssf_swarm.config.declare import Configuration, Stage, setting
from ssf_swarm.config.files import FileKind, InputFile
from ssf_swarm.errors import InputError
from ssf_swarm.theory.planner import MAX_N
from ssf_swarm.theory.problem import Sources, check_choice

from .base import Protocol
from .file import ProtocolFile
from .groups import GroupName, GroupSettings, protocol_beside
from .registry import Named, find, is_path, names
from .user.source import read_source

MAX_READINGS = 8  # Each reading's chance takes room in a board's settings.

_ROUNDING = 1e-6


PROTOCOL_FILE = FileKind(
    lambda path: InputFile.of_code(path, read_source(path)), is_path, is_code=True
)


class TaskSettings(Configuration):
    """The settings that a run on boards and a simulation share."""

    protocol: str = setting(
        "ssf", f"{', '.join(names())}, or a protocol FILE.py.", Stage.PLAN, file=PROTOCOL_FILE
    )
    s1: int = setting(1, "Sources that prefer 1.", Stage.CALIBRATE | Stage.PLAN, limits=(0, MAX_N))
    s0: int = setting(0, "Sources that prefer 0.", Stage.CALIBRATE | Stage.PLAN, limits=(0, MAX_N))
    artificial: Artificial = setting("tight", "Which artificial noise P to add.", Stage.PLAN)
    start: Start = setting(
        "clean",
        f"{', '.join(get_args(NamedStart))}, or each opinion's share, as in 0.4,0.6.",
        Stage.RUN,
    )
    parameters: dict[str, bool | int | float] = setting(
        {}, "A protocol file's parameters.", Stage.PLAN, flag="--set"
    )
    sensor: tuple[float, ...] | None = setting(
        None, "The chance of each reading, as in 0.3,0.7.", Stage.PLAN
    )
    correct: int | None = setting(
        None,
        "The opinion to reach.",
        Stage.PLAN,
        unset="the one that the sources, the sensor or the start favour",
    )

    groups: dict[GroupName, GroupSettings] = setting(
        {},
        "Robots with a protocol or parameters of their own, as NAME.count=2.",
        Stage.PLAN,
        flag="--group",
        file=PROTOCOL_FILE,
        file_key="protocol",
    )

    @classmethod
    def from_arguments(cls, protocol: Named | Protocol, **arguments: Any) -> Self:
        """From the arguments of `plan` or `simulate`, which take a protocol in more forms."""
        found = find(protocol)
        if isinstance(sources := arguments["sources"], Sources):
            arguments |= {"s1": sources.ones, "s0": sources.zeros, "sources": None}
        given = {name: it for name, it in arguments.items() if it is not None}
        if found.source is None:
            return cls(protocol=found.name, **given)
        path = os.fspath(protocol) if isinstance(protocol, str | os.PathLike) else f"./{found.name}"
        file = InputFile.of_code(path, found.source)
        return cls(protocol=path, **given).with_files({"protocol": file})

    def implementation(self) -> Protocol:
        """The main protocol, with its parameters and sensor."""
        named = self._named("protocol", self.protocol)
        return set_up(named, self.start, self.parameters, self.sensor)[0]

    def group_protocols(self) -> dict[str, Protocol]:
        main = self.implementation()
        found = {}
        for name, group in self.groups.items():
            named = self._named("protocol", main.name)
            parameters = self.parameters | group.parameters
            if group.protocol is not None:
                named = self._named(f"groups.{name}.protocol", group.protocol)
                parameters = group.parameters
            with about_group(name):
                found[name] = protocol_beside(main, named, parameters)
                if group.scored and not main.starts_alone:
                    raise InputError(f"under {main.title}, zealots cannot be scored.")
        return found

    def check_protocols(self, m: int | None) -> None:
        """Refuse a protocol that cannot run with this m. This runs the user's files."""
        main = self.implementation()
        main.check(m := main.settle_m(m))
        for name, protocol in self.group_protocols().items():
            with about_group(name):
                protocol.check(m and protocol.settle_m(m))

    def check_room_for_groups(self, n: int) -> None:
        grouped = sum(group.size for group in self.groups.values())
        sources = self.counted_sources().total
        if grouped and grouped + max(1, sources) > n:
            others = f"{sources} sources" if sources else "one robot that runs the main protocol"
            raise InputError(
                f"the groups have {grouped} robots. With {others}, that is more than the "
                f"{n} of the "
                "swarm. Make the groups smaller."
            )

    def _named(self, key: str, name: str) -> Named | Protocol:
        file = self.file(key)
        return name if file is None else ProtocolFile.at(file.path, str(file.text))

    def counted_sources(self) -> Sources:
        return Sources(self.s1, self.s0)

    def opinion_to_reach(self) -> int | None:
        """The correct opinion, or None for the sources' plurality."""
        protocol = self.implementation()
        return opinion_to_reach(protocol, self.counted_sources(), self.start, self.correct)


@contextmanager
def about_group(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"in [groups.{name}]: {error}") from error


def set_up(
    named: Named | Protocol,
    start: Start | Sequence[float] = "clean",
    parameters: Mapping[str, Any] | None = None,
    sensor: Sequence[float] | None = None,
) -> tuple[Protocol, Start]:
    """Find the protocol, give it the parameters and sensor, and check that the start suits it."""
    protocol = find(named)
    if isinstance(start, str):
        check_choice("start", start, NamedStart)
    else:
        start = _shares("start", start, 4)
        if protocol.name == "undecided" and len(start) == 3:
            protocol = find("undecided3")
        if len(start) != protocol.opinions:
            raise InputError(
                f"{protocol.title} has {protocol.opinions} opinions, and `start` has "
                f"{len(start)} shares. Give one for each."
            )
        if sum(start) < 1 - _ROUNDING and not protocol.has_undecided:
            raise InputError(f"{protocol.title} has no undecided agents, so `start` must sum to 1.")
    if sensor is not None:
        sensor = _shares("sensor", sensor, MAX_READINGS)
        if sum(sensor) < 1 - _ROUNDING:
            raise InputError("`sensor` has the chance of each reading, so it must sum to 1.")
    if parameters or sensor:
        protocol = protocol.given(parameters or {}, tuple(sensor or ()))
    return protocol, start


def opinion_to_reach(
    protocol: Protocol, sources: Sources, start: Start, correct: int | None
) -> int | None:
    """The correct opinion, or None for the sources' plurality, which disturbances may change."""
    if correct is None and sources.total and not sources.bias:
        raise InputError(
            f"the sources are tied at {sources.ones} each, so no opinion is correct. "
            "Make --s1 and --s0 differ, or give --correct."
        )
    if protocol.has_planner and correct is None and not sources.total:
        raise InputError(
            f"{protocol.title} spreads its sources' plurality, so it needs a source. Give --s1, or "
            "try --protocol undecided."
        )
    if correct is not None and not (type(correct) is int and 0 <= correct < protocol.opinions):
        raise InputError(f"--correct must be from 0 to {protocol.opinions - 1}, not {correct}.")
    if correct is not None or sources.total:
        return correct
    shares = protocol.sensor or (() if isinstance(start, str) else start)
    leaders = [at for at, share in enumerate(shares) if share == max(shares)]
    if len(leaders) != 1 or leaders[0] >= protocol.opinions:
        raise InputError(
            "with no sources, nothing says which opinion is correct. Give --correct, or a --start "
            "or --sensor in which one leads."
        )
    return leaders[0]


def _shares(name: str, values: Any, most: int) -> tuple[float, ...]:
    try:
        shares = tuple(map(float, values))
    except (TypeError, ValueError):
        shares = ()
    sound = all(math.isfinite(share) and share >= 0 for share in shares)
    if not (sound and 2 <= len(shares) <= most and sum(shares) <= 1 + _ROUNDING):
        raise InputError(
            f"`{name}` must be 2 to {most} shares that sum to at most 1, such as 0.3,0.7; "
            f"not {values!r:.60}."
        )
    return shares
