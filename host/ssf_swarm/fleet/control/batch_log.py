"""Decodes a board's log of a batch of trials. The format is in protocol_spec/timetable.md."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

from ssf_node import batch_log
from ssf_node.settings import UNDECIDED
from ssf_swarm.fleet.conversation import Script
from ssf_swarm.fleet.errors import BadReply

from .clock_sync import BoardClock
from .commands import FrameCounts
from .replies import BySymbol, Fault, Status
from .timetable import CODES, Action

BatchState = Literal["live", "done", "cancelled", "lost"]
Ending = Literal["done", "stopped", "fault"]
_ENDINGS: dict[int, Ending] = {
    batch_log.END: "done",
    batch_log.STOPPED: "stopped",
    batch_log.FAULT: "fault",
}
_ACTIONS = {code: action for action, code in CODES.items()}


@dataclass(frozen=True)
class LoggedState:
    time_s: float
    """Seconds since the trial was due to begin."""
    opinion: int
    weak: int


@dataclass(frozen=True)
class LoggedUpdate(LoggedState):
    counts: BySymbol
    stands_for: int = 1
    """How many updates were merged into this record. The other fields are those of the last."""
    wavered: bool = False
    """Whether the merged updates did not all leave the same opinion."""
    logged: tuple[int, ...] = ()


@dataclass(frozen=True)
class LoggedStep(LoggedState):
    """A step of the timetable, and the board's opinions after it."""

    do: Action


@dataclass(frozen=True)
class LoggedCounts(LoggedState):
    """The counts of one interval of a trial, from the previous interval's end to `time_s`."""

    counts: FrameCounts


@dataclass
class TrialLog:
    number: int
    """The trial's number within its batch, from 0."""
    began: LoggedState
    events: list[LoggedUpdate | LoggedStep] = field(default_factory=list)
    stretches: list[LoggedCounts] = field(default_factory=list)
    ended: Ending | None = None
    """None while the trial runs. It stays None if the log filled or the board rebooted."""
    missed: int = 0
    """Updates that a board without timetables overwrote before they were fetched."""

    @property
    def updates(self) -> list[LoggedUpdate]:
        return [event for event in self.events if isinstance(event, LoggedUpdate)]

    @property
    def latest(self) -> LoggedState:
        moments = [*self.events[-1:], *self.stretches[-1:], self.began]
        return max(moments, key=lambda moment: moment.time_s)


class LogDecoder:
    """Decodes a log from pieces of any size. Raises BadReply if the bytes are not a valid log."""

    def __init__(self, rate: float = 1.0) -> None:
        self.trials: list[TrialLog] = []
        self.rate = rate
        self.data = b""
        self._unread = b""
        self._ms = 0
        self._senders: dict[int, str] = {}

    @property
    def size(self) -> int:
        return len(self.data)

    def feed(self, data: bytes) -> None:
        self.data += data
        self._unread += data
        stream = iter(self._unread)
        left = len(self._unread)
        try:
            while True:
                self._record(stream)
                left = stream.__length_hint__()  # type: ignore[attr-defined]
        except StopIteration:  # The rest of this record is yet to come.
            self._unread = self._unread[len(self._unread) - left :]

    def _record(self, stream: Iterator[int]) -> None:
        """Decode one record. If its bytes run out midway, it can safely be decoded again."""
        head = next(stream)
        logged = tuple[int, ...]()
        beyond = 0
        if head >> 3 == batch_log.LOGGED:
            logged = tuple([(it >> 1) ^ -(it & 1) for it in _several(stream, head & 7)])
            head = next(stream)
        if head >> 3 == batch_log.BEYOND:
            beyond = 2 * (head & 7)
            head = next(stream)
        kind = head >> 3
        ms = _varint(stream) + (0 if kind == batch_log.BEGIN else self._ms)
        time_s = round(ms / (1000 * self.rate), 3)
        moment = (time_s, min(beyond + (head & 1), UNDECIDED), head >> 1 & 1)
        if kind == batch_log.BEGIN:
            self.trials.append(TrialLog(_varint(stream), LoggedState(*moment)))
        elif not self.trials or kind > batch_log.UPDATES:
            raise BadReply("it is no log of a batch")
        elif kind >= batch_log.UPDATE:
            stands_for = _varint(stream) if kind == batch_log.UPDATES else 1
            update = LoggedUpdate(
                *moment, _by_symbol(stream), stands_for, bool(head & batch_log.WAVERED), logged
            )
            self.trials[-1].events.append(update)
        elif kind >= batch_log.COUNT:
            self.trials[-1].stretches.append(LoggedCounts(*moment, self._counts(stream)))
            self.trials[-1].ended = _ENDINGS.get(kind)
        else:
            self.trials[-1].events.append(LoggedStep(*moment, _ACTIONS.get(kind, "prefer")))
        self._ms = ms

    def _counts(self, stream: Iterator[int]) -> FrameCounts:
        shown = _by_symbol(stream)
        read = _by_symbol(stream)
        links = {}
        while row := _varint(stream):
            if row > batch_log.NAMED:
                row -= batch_log.NAMED
                self._senders[row] = f"{_varint(stream):06x}"
            if row not in self._senders:
                raise BadReply("a row of its log has no sender")
            links[self._senders[row]] = _several(stream, 3)
        return FrameCounts(shown, read, links)


def _varint(stream: Iterator[int]) -> int:
    number = shift = 0
    while (byte := next(stream)) > 0x7F:
        number |= (byte & 0x7F) << shift
        shift += 7
    return number | byte << shift


def _by_symbol(stream: Iterator[int]) -> BySymbol:
    return _varint(stream), _varint(stream), _varint(stream), _varint(stream)


def _several(stream: Iterator[int], count: int) -> tuple[int, ...]:
    return tuple([_varint(stream) for _ in range(count)])


@dataclass
class Batch(ABC):
    """One board's batch of trials, as far as its log has been fetched."""

    number: int
    boot: int
    progress: BatchState = "live"
    """`cancelled`: a command or fault stopped it. `lost`: a reboot or later run erased its log."""
    rebooted: bool = False
    full: bool = False
    """The log filled. The board ran on, and what it did after that is unknown."""
    fault: Fault | None = None
    hook_failure: str | None = None
    trials_with_hook: int = 0
    """If the board's hook has failed, how many of the batch's trials had ended by then."""
    reader: LogDecoder = field(default_factory=LogDecoder, repr=False)

    @property
    def trials(self) -> list[TrialLog]:
        """The trials that the board has begun. It skips any due before its timetable arrived."""
        return self.reader.trials

    def note_hook(self, status: Status) -> None:
        self.hook_failure = status.hook_failure
        self.trials_with_hook = status.hook_failed - 1

    @abstractmethod
    def fetch(self, clock: BoardClock | None = None) -> Script[None]:
        """Fetch the log's new bytes. What was fetched is kept if the board then stops answering."""
