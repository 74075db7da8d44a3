"""The swarm at one moment, as a live view gets it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Backdrop:
    """What changes seldom. Snapshots share one until it does."""

    kind: str = ""
    """The kind of board."""
    names: Mapping[str, str] = field(default_factory=dict)
    plan: str = ""
    """In a few words."""
    trials: int | None = None
    links: Sequence[Sequence[float]] = ()
    """The share of frames heard, by receiver and sender, in the order of `opinions`."""
    blink: Callable[[str], None] | None = field(default=None, compare=False)
    """Blinks the board with this id. Call it only from within the `watch` callback."""


@dataclass(frozen=True)
class Snapshot:
    """The swarm at one moment. None stands for what is not known, or outside any trial."""

    trial: int | None
    time_s: float
    correct: int | None
    opinions: dict[str, int | None]
    """By id. 4 stands for "undecided"."""
    disturbance: str | None = None
    """The latest in this trial, such as `flip at 10 s`."""
    silent: tuple[str, ...] = ()
    """The boards that were told to leave the air."""
    sources: Mapping[str, int] = field(default_factory=dict)
    positions: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    health: Mapping[str, str] = field(default_factory=dict)
    """For each board, `ok` or its trouble, and its battery's voltage if it has told that."""
    clock_s: float = 0.0
    """The fleet's time."""
    backdrop: Backdrop = field(default_factory=Backdrop)


Watch = Callable[[Snapshot], None]
