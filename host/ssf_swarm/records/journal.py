"""`events.jsonl`: a model for each type of entry, and the one place that parses its lines.

protocol_spec/record.md says what the keys mean. A key with a default is one that records of format
1 lack, or that is written only when it applies.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field, PlainSerializer

from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.channel.stretch import Stretch
from ssf_swarm.errors import InputError
from ssf_swarm.files.output import read_journal
from ssf_swarm.files.schema import Stored, validated
from ssf_swarm.planning.plan import Plan
from ssf_swarm.reference.starts import UNDECIDED

JOURNAL = "events.jsonl"

Count = Annotated[int, Field(strict=True, ge=0, lt=2**31)]
Opinion = Annotated[int, Field(strict=True, ge=0, le=1)]
Held = Annotated[
    int,
    Field(strict=True, ge=0, le=UNDECIDED),
    BeforeValidator(lambda opinion: UNDECIDED if opinion is None else opinion),
    PlainSerializer(lambda opinion: None if opinion == UNDECIDED else opinion),
]
"""An opinion. "Undecided" is stored as null."""
Finite = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Seconds = Annotated[Finite, Field(ge=0)]
BySymbol = tuple[Count, Count, Count, Count]


class Entry(Stored):
    TYPE: ClassVar[str]

    def as_line(self) -> dict[str, Any]:
        unset = type(self).model_fields.keys() - self.model_fields_set
        return {"type": self.TYPE} | self.model_dump(mode="json", exclude=unset)


class PlanEntry(Entry):
    """A later plan, which replaces the one before it."""

    TYPE = "plan"
    number: Count
    plan: Plan


class BatchEntry(Entry):
    """A batch that the boards were given, with all that is needed to record their logs later."""

    TYPE = "batch"
    number: Count
    first: Count
    """The number of its first trial."""
    begins_s: list[Seconds]
    """When each trial begins, counted from the start of the run's first trial."""
    duration_s: Seconds
    cuts_s: list[Seconds]

    @property
    def trials(self) -> range:
        return range(self.first, self.first + len(self.begins_s))

    def into_s(self, place: int, time_s: float) -> float:
        """Convert a time in the batch's trial at index `place` to a time since the batch began."""
        return self.begins_s[place] - self.begins_s[0] + time_s


class LogEntry(Entry):
    """A board's whole log of a batch, stored before the board is given another in its place."""

    TYPE = "log"
    batch: Count
    board: str
    rate: Finite = Field(gt=0)
    """The board's seconds in one of the host's."""
    data: str = Field(pattern="^([0-9a-f]{2})*$")


class StartingState(Stored):
    opinion: Held
    weak: Opinion
    counts: tuple[Count, ...]


class TrialEntry(Entry):
    TYPE = "trial"
    trial: Count
    plan: Count = 0
    at_s: Seconds | None = None
    duration_s: Seconds | None = None
    update_gap_s: Seconds = 0.0
    boards: dict[str, StartingState]

    def began_empty(self) -> set[tuple[int, str]]:
        """(trial, board) for each board that began the trial with an empty window."""
        return {(self.trial, id) for id, state in self.boards.items() if not any(state.counts)}


class OverwriteEntry(Entry):
    TYPE = "overwrite"
    trial: Count
    board: str
    weak: Opinion
    opinion: Held
    time_s: Seconds


class UpdateEntry(Entry):
    TYPE = "update"
    trial: Count
    board: str
    weak: Opinion
    opinion: Held
    number: Count
    window: Count
    time_s: Annotated[Finite, Field(ge=-1e6)]
    counts: BySymbol
    stands_for: Count = 1
    wavered: bool = False
    logged: tuple[Annotated[int, Field(strict=True, gt=-(2**31), lt=2**31)], ...] = ()


class LinksEntry(Stretch, Entry):
    TYPE = "links"


class Incident(Entry):
    """`what` is `lost`, `rejoined`, `rebooted`, `missed`, `gap`, `fault`, `hook` or `stranger`."""

    TYPE = "incident"
    trial: Count
    board: str
    what: str
    detail: str

    @property
    def voids_trial(self) -> bool:
        """Whether a protocol or a hook failed. Such a trial was not the experiment."""
        return self.what in ("fault", "hook")


class PositionsEntry(Entry):
    TYPE = "positions"
    trial: Count
    time_s: Seconds
    xy: list[tuple[Finite, Finite]]


class TrialEndEntry(Entry):
    TYPE = "trial_end"
    trial: Count
    present: list[str]
    entries: Count | None = None


class RoundsEntry(Entry):
    """All boards' counts over one batch, as the reply to `rounds` has them."""

    TYPE = "rounds"

    frames: Count
    taken: Count
    aged: Count
    age: Annotated[int, Field(strict=True)]
    heard: Count = 0
    doubled: Count = 0


class HealthEntry(Entry):
    TYPE = "health"
    boards: dict[str, dict[str, Annotated[int, Field(strict=True, ge=-1)]]]
    """Each board's counters, where −1 is "not known"."""
    exceptions: dict[str, str] = Field(default_factory=dict)
    """The last exception of each board that reported one."""


class CheckEntry(Entry):
    TYPE = "check"
    calibration: Calibration


class Times(Entry):
    """How the run's time was spent, in seconds on the fleet's clock since the host connected."""

    TYPE = "time"
    calibrating: Seconds
    trials: Seconds
    control: Seconds
    total: Seconds

    def after(self, earlier: "Times | None") -> "Times":
        """These times plus `earlier`, the times that the run took before it was resumed."""
        sums = {name: round(it + getattr(earlier, name, 0), 3) for name, it in vars(self).items()}
        return Times(**sums)


class ResumeEntry(Entry):
    """Marks where a run was resumed. Earlier entries of `trial` and of later trials are void."""

    TYPE = "resume"
    trial: Count
    at: str


class EndEntry(Entry):
    TYPE = "end"
    reason: str = Field(pattern="^(done|interrupted|failed)(:|$)")


@dataclass(frozen=True)
class Damaged:
    """A journal line that could not be read as an entry."""

    line: int
    error: InputError | None = None
    """What is wrong with the line's keys. None if the line is not a JSON object with a `type`, as
    when the host was killed while writing it.
    """


_MODELS = {model.TYPE: model for model in Entry.__subclasses__()}


def read_entries(folder: Path, *only: type[Entry]) -> Iterator[Entry | Damaged]:
    """Yield the journal's entries, or those of the types in `only`, and any damaged lines.

    Entries of an unknown type are skipped, since a later release may have added the type.
    """
    path = folder / JOURNAL
    models = {model.TYPE: model for model in only} or _MODELS
    for line, values in enumerate(read_journal(path), 1):
        if values is None or not isinstance(values.get("type"), str):
            yield Damaged(line)
        elif model := models.get(values["type"]):
            try:
                yield validated(model, values, f"{path}, line {line}")
            except InputError as error:
                yield Damaged(line, error)
