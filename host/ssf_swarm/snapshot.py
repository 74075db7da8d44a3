"""The swarm at one moment, as a live view gets it."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Snapshot:
    """The swarm at one moment. None stands for what is not known, or outside any trial."""

    trial: int | None
    time_s: float
    correct: int | None
    opinions: dict[str, int | None]
    disturbance: str | None = None
    """The latest in this trial, such as `flip at 10 s`."""
    silent: tuple[str, ...] = ()
    """The boards that were told to leave the air."""


Watch = Callable[[Snapshot], None]
