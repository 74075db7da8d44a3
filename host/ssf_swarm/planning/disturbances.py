"""Parses and checks a user's disturbances, and resolves them to board indices."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ssf_swarm.errors import InputError
from ssf_swarm.files.schema import Strict, validated
from ssf_swarm.fleet.names import id_of
from ssf_swarm.protocols.base import Protocol
from ssf_swarm.reference.epochs import Do, Epoch, Step, split_into_epochs

MAX_DISTURBANCES = 24


class Disturbance(Strict):
    """Something done to boards at the same moment of every trial."""

    at_s: float = Field(ge=0)
    do: Do
    boards: list[Annotated[int, Field(ge=0)] | str] | None = Field(default=None, min_length=1)
    """The boards to disturb, by id, name or number from 0. All boards if left out."""
    value: Literal[0, 1, "none"] | None = None
    """The preference that `prefer` gives."""

    @model_validator(mode="after")
    def _value_fits(self) -> Self:
        if self.do == "prefer" and self.value is None:
            raise ValueError('`prefer` needs a `value`: 0, 1 or "none"')
        if self.do != "prefer" and self.value is not None:
            raise ValueError(f"`{self.do}` takes no `value`")
        return self


Disturbances = Sequence[Disturbance | Mapping[str, Any]]


def parse_disturbances(disturbances: Disturbances) -> list[Disturbance]:
    if not isinstance(disturbances, Sequence) or not all(
        isinstance(each, Disturbance | Mapping) for each in disturbances
    ):
        raise InputError("`disturbances` is a list of Disturbance, or of dicts with its keys.")
    return [validated(Disturbance, dict(each), "a disturbance") for each in disturbances]


def in_time_order(disturbances: list[Disturbance]) -> list[Disturbance]:
    return sorted(disturbances, key=lambda each: each.at_s)


def check_disturbances(
    disturbances: list[Disturbance], protocol: Protocol, seconds: float | None
) -> None:
    """Make the checks that need no boards."""
    if len(disturbances) > MAX_DISTURBANCES:
        raise InputError(
            f"a trial takes at most {MAX_DISTURBANCES} disturbances, not {len(disturbances)}."
        )
    for each in disturbances:
        if seconds is None:
            raise InputError("disturbances need `seconds`, the length of a trial. Add it.")
        if round(each.at_s, 3) >= round(seconds, 3):
            raise InputError(
                f"{_named(each)} lies past the end of a trial of {seconds:g} s. Raise `seconds`."
            )
        if each.do == "corrupt" and not protocol.starts_alone:
            raise InputError(
                f"{protocol.title} is not self-stabilizing: it has no adversarial start for "
                "`corrupt` to give. Leave that disturbance out."
            )


def steps_of(
    disturbances: list[Disturbance],
    boards: list[str],
    preferences: Sequence[int | None],
    names: Mapping[str, str],
    to_reach: int | None = None,
) -> list[Step]:
    """Resolve disturbances to board indices. Refuse any that leave no opinion correct."""
    everyone = range(len(boards))
    steps = [
        Step(
            round(each.at_s, 3),
            each.do,
            tuple(sorted({_place(each, b, boards, names) for b in each.boards or everyone})),
            None if each.value == "none" else each.value,
        )
        for each in in_time_order(disturbances)
    ]
    split_into_epochs(preferences, steps, to_reach)
    return steps


def ineffective(epochs: Sequence[Epoch]) -> list[str]:
    """A warning for each disturbance that changes nothing, often a sign of a wrong board number."""
    return [
        f"the disturbance at {epoch.from_s:g} s changes nothing. Check its `boards`."
        for before, epoch in pairwise(epochs)
        if epoch == replace(before, from_s=epoch.from_s, corrupted=())
    ]


def _place(
    disturbance: Disturbance, board: int | str, boards: list[str], names: Mapping[str, str]
) -> int:
    if isinstance(board, str) and (id := id_of(board, names)) in boards:
        return boards.index(id)
    if isinstance(board, int) and board < len(boards):
        return board
    raise InputError(
        f"{_named(disturbance)} names board {board}, and there is no such board. Give numbers "
        f"from 0 to {len(boards) - 1}, or ids or names in quotes, as `ssf devices` lists them."
    )


def _named(disturbance: Disturbance) -> str:
    return f"the disturbance `{disturbance.do}` at {disturbance.at_s:g} s"
