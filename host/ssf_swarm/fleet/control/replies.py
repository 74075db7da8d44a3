"""The fields of each reply, in the order of protocol_spec/control.md. `Reply.read` fills them.

A field with a default is one that older firmware leaves out. A keyword-only field is not on the
wire: the host adds it.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

from ssf_node.compat import ticks_add

Bit = Literal[0, 1]
BySymbol = tuple[int, int, int, int]


@dataclass(frozen=True)
class Hello:
    control_version: int
    id: str
    firmware: str
    keyed: Bit
    build: str
    platform: str
    micropython: str
    chip: str
    abilities: str = ""


@dataclass(frozen=True)
class Fault:
    """An exception on a board."""

    file: str
    line: int
    """0 if the line is unknown."""
    words: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.file}{f', line {self.line}' if self.line else ''}: {' '.join(self.words)}"


@dataclass(frozen=True)
class LastError:
    boot: int
    """The board's boot number when the exception was raised."""
    source: str
    """`firmware`, `hook` or `protocol`."""
    fault: Fault

    def __str__(self) -> str:
        return f"its {self.source} raised in {self.fault}"


@dataclass(frozen=True)
class Status:
    boot: int
    ticks: int
    mode: Literal[0, 1, 2, 3]
    run: int
    role: Literal[0, 1, 2]
    weak: int
    opinion: int
    events: int
    samples: int
    overflows: int
    radio_restarts: int
    radio_errors: int
    free_heap: int
    hook_failed: int
    """0, or else 1 plus the trials of the last batch that are known to have ended before."""
    counts: BySymbol
    has_fault: int = 0
    lacks_pins: int = 0
    late_slots: int = 0
    has_error: int = 0
    battery_mv: int = -1
    """−1 unless the board's hook measures the battery."""
    sheds: int = 0
    """The times that it stopped scanning for a moment in a run, since it could not keep up."""
    _: KW_ONLY
    at: float
    """The fleet's time when the board answered."""
    fault: Fault | None = None
    """The exception that stopped the board's protocol, if any."""
    missing_pins: tuple[int, ...] = ()
    """Pins in the stored settings that the board does not have. It runs without them."""
    error: LastError | None = None

    @property
    def next_run(self) -> int:
        """A run number that differs from the last, since `start` ignores a repeated number."""
        return self.run % 1_000_000 + 1

    @property
    def last_exception(self) -> str | None:
        if self.error is None:
            return None
        if self.error.boot != self.boot:
            return f"{self.error} (before its last reset)"
        if self.error_is_past:
            return f"{self.error} (before its present settings)"
        return str(self.error)

    @property
    def hook_failure(self) -> str | None:
        if not self.hook_failed:
            return None
        return str(self.error) if self.error and self.error.source == "hook" else "its hook raised"

    @property
    def error_is_past(self) -> bool:
        """Whether the last exception is that of a protocol which has since been loaded afresh."""
        return self.error is not None and self.error.source == "protocol" and not self.fault

    def overloaded_since(self, before: "Status") -> bool:
        """Whether it has missed packets for lack of time since that earlier status."""
        return self.sheds > before.sheds or self.overflows > before.overflows

    def ticks_at(self, moment: float) -> int:
        return ticks_add(self.ticks, round((moment - self.at) * 1000))


@dataclass(frozen=True)
class Rounds:
    """Counts over a board's last batch."""

    frames: int
    taken: int
    """Samples that it drew at the ends of those frames. 0 if it has no h."""
    aged: int
    age: int
    """Its own frame number less a sample's, summed over `aged` samples."""
    heard: int = 0
    """Samples that it heard during those frames. 0 if it has no h."""
    doubled: int = 0
    """Those of the samples `heard` that were their sender's second in one of its frames."""


@dataclass(frozen=True)
class Event:
    ticks: int
    counts: BySymbol
    bits: int
    """2·weak + opinion."""


@dataclass(frozen=True)
class EventsPage:
    boot: int
    ticks: int
    count: int
    opinion: int
    first: int
    events: tuple[Event, ...]


@dataclass(frozen=True)
class SettingsChunk:
    size: int
    data: tuple[bytes, ...]
    """The chunk, and then the CRC of the whole if the command was `settings`."""


@dataclass(frozen=True)
class TallyRow:
    row: int
    sender: int
    counts: tuple[BySymbol, BySymbol, BySymbol, BySymbol]
    """By symbol sent and symbol read."""
    whole: int


@dataclass(frozen=True)
class TallyPage:
    run: int
    frames_sent: int
    rows: tuple[TallyRow, ...]
    """One row, or none if there is no sender at or after the row that was asked for."""


@dataclass(frozen=True)
class SymbolCounts:
    run: int
    shown: BySymbol
    read: BySymbol


@dataclass(frozen=True)
class LinkCounts:
    sender: int
    halves: tuple[int, int, int]


@dataclass(frozen=True)
class LinksPage:
    next_row: int
    links: tuple[LinkCounts, ...]


@dataclass(frozen=True)
class BatchStatus:
    boot: int
    ticks: int
    capacity: int
    number: int
    state: Literal[0, 1, 2, 3]
    log_size: int
    log_full: int


@dataclass(frozen=True)
class FileDigest:
    """A missing file has neither field."""

    size: int = 0
    sha256: str = ""


@dataclass(frozen=True)
class UpdateStatus:
    boot: int
    phase: int
    cause: tuple[str, ...]


@dataclass(frozen=True)
class Name:
    text: bytes = b""


@dataclass(frozen=True)
class Led:
    pin: int
    kind: int


@dataclass(frozen=True)
class Word:
    """A reply of one field."""

    text: str
