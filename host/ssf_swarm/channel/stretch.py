"""The boards' link counts over one stretch of a trial.

A stretch is a period for which boards log one set of counts: a whole trial, or a part of one. No
stretch spans a disturbance.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from ssf_swarm.files.schema import Array, Stored
from ssf_swarm.fleet.control.commands import FrameCounts
from ssf_swarm.theory.noise import Floats

from . import erasures

# A board counts as mute or deaf only after this many trials and seconds, to rule out chance.
_CUT_OFF_TRIALS = 2
_CUT_OFF_S = 5


class Stretch(Stored):
    """Arrays are by board, or by receiver and sender, in the order of the plan's boards."""

    trial: int = Field(ge=0)
    at_s: float = Field(ge=0, allow_inf_nan=False)
    """When the stretch began, in seconds from the start of the first trial."""
    from_s: float = Field(ge=0, allow_inf_nan=False)
    """When the stretch began, in seconds from the start of its own trial."""
    seconds: float = Field(gt=0, allow_inf_nan=False)
    counted: list[bool]
    """For each board, whether its counts are known."""
    shown: Array
    """Frames sent, by symbol."""
    read: Array
    """Samples after P, by symbol."""
    halves: Array
    """Frames that came whole, as a tag only, and as a value only."""

    @model_validator(mode="after")
    def _shapes_agree(self) -> Self:
        n = len(self.counted)
        if (self.shown.shape, self.read.shape, self.halves.shape) != ((n, 4), (n, 4), (n, n, 3)):
            raise ValueError(f"the counts are not those of {n} boards")
        return self

    @classmethod
    def of(cls, boards: list[str], counts: Mapping[str, FrameCounts], **when: float) -> Self:
        nothing = FrameCounts((0,) * 4, (0,) * 4, {})
        rows = [counts.get(board, nothing) for board in boards]
        fields = {
            "counted": [board in counts for board in boards],
            "shown": [row.shown for row in rows],
            "read": [row.read for row in rows],
            "halves": [[row.links.get(sender, (0, 0, 0)) for sender in boards] for row in rows],
        }
        return cls.model_validate(fields | when)

    @property
    def offered(self) -> Floats:
        """Frames sent while the receiver was on the air too; 0 where that is not known."""
        sent = self.shown.sum(axis=1) * self.counted
        return np.asarray(np.outer(sent > 0, sent) * (1.0 - np.eye(len(sent))))

    @property
    def whole(self) -> Floats:
        return np.asarray(self.halves[..., 0], dtype=float) * (self.offered > 0)

    @property
    def half(self) -> Floats:
        return np.asarray(self.halves[..., 1:].sum(axis=2), dtype=float) * (self.offered > 0)

    def channel(self, own: Floats, d: int) -> Floats:
        """The chance that a frame gave each sample, by receiver, sender, symbol sent and read."""
        whole = self.whole
        half = self.half
        frames = np.maximum(self.offered, whole + half).clip(1)
        return erasures.reads(whole / frames, half / frames, own[:, None], d)


def link_outcomes(trial: Sequence[Stretch]) -> Floats:
    """Frames that came whole, that came as a half, and that were sent, on each link.

    A board that heard nobody, or that nobody heard, is faulty, so its links are left out. If no
    board heard anything, the channel is to blame and all links are kept.
    """
    outcomes = np.sum([(part.whole, part.half, part.offered) for part in trial], axis=0)
    heard = outcomes[0] + outcomes[1]
    sound = np.outer(heard.any(axis=1), heard.any(axis=0)) if heard.any() else True
    return np.asarray(outcomes * sound)


def cut_off(stretches: Sequence[Stretch]) -> tuple[list[int], list[int]]:
    """The indices of the mute boards, which nobody heard, and of the deaf ones, which heard nobody.

    A board is listed only if that lasted too long to be chance.
    """
    mute = defaultdict[int, list[Stretch]](list)
    deaf = defaultdict[int, list[Stretch]](list)
    for stretch in stretches:
        heard = stretch.whole + stretch.half
        offered = stretch.offered
        if not heard.any():
            continue  # No board heard anything, so the channel is to blame.
        for axis, found in ((0, mute), (1, deaf)):
            for board in np.flatnonzero(offered.any(axis) & ~heard.any(axis)).tolist():
                found[board].append(stretch)

    def lasting(found: dict[int, list[Stretch]]) -> list[int]:
        return [
            board
            for board, parts in sorted(found.items())
            if len({part.trial for part in parts}) >= _CUT_OFF_TRIALS
            and sum(part.seconds for part in parts) >= _CUT_OFF_S
        ]

    return lasting(mute), lasting(deaf)
