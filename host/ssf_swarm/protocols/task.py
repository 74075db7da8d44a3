"""What a protocol is asked to do: its parameters, sensor and start, and the opinion to reach."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ssf_swarm.choices import NamedStart, Start
from ssf_swarm.errors import InputError
from ssf_swarm.theory.problem import Sources, check_choice

from .base import Protocol
from .registry import Named, find

MAX_READINGS = 8  # Each reading's chance takes room in a board's settings.

_ROUNDING = 1e-6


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
    if (
        sensor is not None
        and sum(sensor := _shares("sensor", sensor, MAX_READINGS)) < 1 - _ROUNDING
    ):
        raise InputError("`sensor` has the chance of each reading, so it must sum to 1.")
    if parameters or sensor:
        protocol = protocol.given(parameters or {}, tuple(sensor or ()))
    return protocol, start


def opinion_to_reach(
    protocol: Protocol, sources: Sources, start: Start, correct: int | None
) -> int | None:
    """The correct opinion, or None for the sources' plurality, which disturbances may change."""
    if protocol.has_planner and (correct not in (None, sources.correct) or not sources.total):
        raise InputError(
            f"{protocol.title} spreads its sources' plurality, so it needs a source, and no other "
            "--correct. Give --s1, or try --protocol undecided."
        )
    if correct is not None and not (type(correct) is int and 0 <= correct < protocol.opinions):
        raise InputError(f"--correct must be from 0 to {protocol.opinions - 1}, not {correct}.")
    if protocol.has_planner or correct is not None or sources.total:
        return None if protocol.has_planner else correct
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
