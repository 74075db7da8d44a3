"""`Snapshot`: the swarm's state at one moment, which is passed to a `watch` callback."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Backdrop:
    """The part of a snapshot that seldom changes. Snapshots share one object until it does."""

    kind: str = ""
    """The kind of board."""
    names: Mapping[str, str] = field(default_factory=dict)
    plan: str = ""
    """A short description of the plan."""
    trials: int | None = None
    links: Sequence[Sequence[float]] = ()
    """The share of frames heard, by receiver and sender, in the order of `opinions`."""
    blink: Callable[[str], str | None] | None = field(default=None, compare=False)
    """Blinks the board with this id, or returns why not. Call it only from the `watch` callback."""


@dataclass(frozen=True)
class Snapshot:
    """The swarm at one moment. None stands for what is not known, or outside any trial."""

    trial: int | None
    time_s: float
    correct: int | None
    opinions: dict[str, int | None]
    """Each board's opinion, by id. 4 stands for "undecided"."""
    disturbance: str | None = None
    """The latest disturbance in this trial, such as `flip at 10 s`."""
    silent: tuple[str, ...] = ()
    """The boards that a `silence` disturbance has taken off the air."""
    sources: Mapping[str, int] = field(default_factory=dict)
    positions: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    health: Mapping[str, str] = field(default_factory=dict)
    """For each board, `ok` or its fault, and its battery voltage if it has reported one."""
    clock_s: float = 0.0
    """The time on the fleet's clock."""
    backdrop: Backdrop = field(default_factory=Backdrop)
    groups: Mapping[str, str] = field(default_factory=dict)
    """The name of its group, for each board that is in one."""
    unscored: tuple[str, ...] = ()
    lost: tuple[str, ...] = ()
    """The boards that have dropped out of this trial, and that its record will leave out."""
    age_s: float = 0.0
    """How long ago the oldest of `opinions` was heard."""

    @property
    def counted(self) -> list[int | None]:
        """The opinions of the scored boards that are on the air, and not lost."""
        left_out = {*self.silent, *self.unscored, *self.lost}
        return [opinion for id, opinion in self.opinions.items() if id not in left_out]


Watch = Callable[[Snapshot], None]
