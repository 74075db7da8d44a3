"""Splits a trial into epochs at its disturbances.

Within an epoch, each board's preference and whether it is on the air are fixed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ssf_swarm.errors import InputError

Do = Literal["flip", "prefer", "corrupt", "silence", "resume"]
Preferences = tuple[int | None, ...]


@dataclass(frozen=True)
class Step:
    """A disturbance, with its boards by number. `value` is the preference that `prefer` gives."""

    at_s: float
    do: Do
    boards: tuple[int, ...]
    value: int | None = None


@dataclass(frozen=True)
class Epoch:
    """A part of a trial, from its start or a disturbance until the next disturbance or its end."""

    from_s: float
    preferences: Preferences
    on_air: tuple[bool, ...]
    corrupted: tuple[int, ...] = ()
    """The boards whose state is overwritten as the epoch begins."""
    to_reach: int | None = None
    """The correct opinion. None means the one that most sources on the air prefer."""

    @property
    def heard(self) -> list[int | None]:
        """The preferences of the boards on the air."""
        return [prefers for prefers, on in zip(self.preferences, self.on_air, strict=True) if on]

    @property
    def correct(self) -> int:
        plurality = int(self.heard.count(1) > self.heard.count(0))
        return plurality if self.to_reach is None else self.to_reach

    @property
    def mask(self) -> NDArray[np.bool_]:
        return np.array(self.on_air)

    def spares(self, before: "Epoch") -> bool:
        """Whether a correct consensus at the end of `before` still holds as this epoch begins."""
        returning = (self.mask & ~before.mask).any()
        return self.correct == before.correct and not (self.corrupted or returning)


def split_into_epochs(
    preferences: Sequence[int | None], steps: Sequence[Step] = (), to_reach: int | None = None
) -> list[Epoch]:
    """The epochs of a trial. Steps with the same time begin one epoch, and apply in order."""
    prefers = list(preferences)
    on_air = [True] * len(preferences)
    found = [Epoch(0.0, tuple(prefers), tuple(on_air), (), to_reach)]
    for moment in sorted({step.at_s for step in steps}):
        corrupted: set[int] = set()
        for step in (step for step in steps if step.at_s == moment):
            for board in step.boards:
                if step.do == "flip" and (old := prefers[board]) is not None:
                    prefers[board] = 1 - old
                elif step.do == "prefer":
                    prefers[board] = step.value
                elif step.do == "corrupt":
                    corrupted.add(board)
                elif step.do in ("silence", "resume"):
                    on_air[board] = step.do == "resume"
        found.append(
            _checked(Epoch(moment, tuple(prefers), tuple(on_air), (*sorted(corrupted),), to_reach))
        )
    return found


def _checked(epoch: Epoch) -> Epoch:
    heard = epoch.heard
    when = f"after the disturbance at {epoch.from_s:g} s"
    if len(heard) < 2:
        raise InputError(f"{when}, fewer than two boards are on the air. Name its `boards`.")
    if epoch.to_reach is not None:
        return epoch
    if heard.count(None) == len(heard):
        raise InputError(f"{when}, no source is on the air: the sides are tied at 0. Leave one.")
    if heard.count(0) == heard.count(1):
        raise InputError(
            f"{when}, the sources on the air are tied at {heard.count(1)} each, so no opinion is "
            "correct. Leave one side a lead."
        )
    return epoch
