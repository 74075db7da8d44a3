"""Conversations with one board, as protocol_spec/control.md lays them down."""

import re
from dataclasses import dataclass

from ssf_node import framing
from ssf_node.commands import CHUNK
from ssf_node.compat import TICKS_MAX, ticks_add, ticks_diff
from ssf_node.linecode import ROWS
from ssf_node.settings import MAX_SIZE
from ssf_swarm.errors import BoardError
from ssf_swarm.fleet.base import Identity, Refused, Script, TooLate, pipeline
from ssf_swarm.fleet.space import room_for

MODES = ("idle", "waiting", "running", "calibrating")
ROLES = ("source for 0", "source for 1", "non-source")
_LAST_CALL_S = 0.2
_ABREAST = 4
BOARD_ID = re.compile(r"[0-9a-f]{6}")


@dataclass(frozen=True)
class Fault:
    """The mistake that stopped a protocol on a board."""

    file: str
    line: int
    """0 if the board could name none."""
    what: str

    def __str__(self) -> str:
        return f"{self.file}{f', line {self.line}' if self.line else ''}: {self.what}"


@dataclass(frozen=True)
class Status:
    at: float  # the fleet's time; the rest is the reply, in order
    boot: int
    ticks: int
    mode: int
    run: int
    role: int
    weak: int
    opinion: int
    events: int
    samples: int
    overflows: int
    radio_restarts: int
    radio_errors: int
    free_heap: int
    hook_failed: int
    counts: tuple[int, ...]
    fault: Fault | None = None
    missing_pins: tuple[int, ...] = ()
    """Those in its stored settings that it does not have, and so runs without."""
    late_slots: int = 0

    @property
    def next_run(self) -> int:
        return self.run % 1_000_000 + 1

    def ticks_at(self, moment: float) -> int:
        return ticks_add(self.ticks, round((moment - self.at) * 1000))


@dataclass(frozen=True)
class Event:
    number: int
    at: float  # the fleet's time
    counts: list[int]
    weak: int
    opinion: int


@dataclass
class Cursor:
    """How far a board's events have been read, and what was found on the way."""

    boot: int
    number: int
    opinion: int | None = None
    missed: int = 0


@dataclass(frozen=True)
class FrameCounts:
    """What one board counted over a stretch of a run."""

    shown: tuple[int, ...]
    """Its own frames, by symbol."""
    read: tuple[int, ...]
    """Its samples after P, by symbol."""
    links: dict[str, tuple[int, ...]]
    """For each sender heard, the frames that came whole, as a tag only and as a value only."""


def parse_identity(words: list[str]) -> Identity:
    if words[0] != str(framing.VERSION):
        raise BoardError(f"speaks control protocol {words[0]}. Run `ssf flash` on it.")
    board, firmware, keyed, build, platform, micropython, chip = words[1:8]
    if not BOARD_ID.fullmatch(board):
        raise ValueError(board)
    chip = chip.replace("_", " ")
    abilities = tuple(name for word in words[8:9] for name in word.split(","))
    return Identity(board, firmware, keyed == "1", build, platform, micropython, chip, abilities)


def identify() -> Script[Identity]:
    return parse_identity((yield "hello").words)


def status() -> Script[Status]:
    reply = yield "status"
    values = reply.numbers()
    has_fault, lacks_pins, late_slots = (*values[18:], 0, 0, 0)[:3]
    found = (yield from fault()) if has_fault else None
    pins = tuple((yield "pins").numbers()) if lacks_pins else ()
    return Status(reply.at, *values[:14], tuple(values[14:18]), found, pins, late_slots)  # type: ignore[call-arg, arg-type]


def fault() -> Script[Fault | None]:
    words = (yield "fault").words
    return Fault(words[0], int(words[1]), " ".join(words[2:])) if words else None


def opinion() -> Script[int]:
    """Lighter on the board than `status`, at which older firmware collects garbage."""
    return (yield f"events {TICKS_MAX}").numbers()[3]


def read_settings() -> Script[bytes]:
    """The stored settings, encoded; empty on a board that has none."""
    try:
        verb, first = "settings", (yield "settings 0")
    except Refused:  # It is of the first release.
        verb, first = "get", (yield "get 0")
    size = min(int(first.words[0]), MAX_SIZE)
    rest = yield from pipeline(f"{verb} {at}" for at in range(CHUNK, size, CHUNK))
    return b"".join(bytes.fromhex(reply.words[1]) for reply in (first, *rest) if size)


def read_fingerprint() -> Script[bytes]:
    """The `fingerprint` of the stored settings: one exchange, where reading them can take sixty."""
    try:
        return bytes.fromhex("".join((yield "settings 0").words[1:3]))
    except Refused:
        return fingerprint((yield from read_settings()))


def fingerprint(data: bytes) -> bytes:
    """Their head and their CRC, which tell two settings apart."""
    return data[:CHUNK] + data[-4:]


def staging(data: bytes) -> list[str]:
    return [f"put {at} {data[at : at + CHUNK].hex()}" for at in range(0, len(data), CHUNK)]


def stage(data: bytes) -> Script[None]:
    yield from pipeline(staging(data))


def commit(data: bytes) -> Script[None]:
    with room_for("its settings", [len(data)] * 2):  # It keeps the last ones too.
        yield from pipeline([*staging(data), "commit"])


def configure(data: bytes) -> Script[None]:
    try:
        yield from commit(data)
    except Refused:  # A reboot midway loses what was staged.
        yield from commit(data)
    if (yield from read_fingerprint()) != fingerprint(data):
        raise BoardError("read back other settings than it was given. Run `ssf flash` on it.")


def stop() -> Script[None]:
    yield "stop"


def reboot() -> Script[None]:
    """The board resets within two seconds."""
    yield f"reboot {(yield from status()).boot}"


def set_state(weak: int, opinion: int, counts: list[int]) -> Script[None]:
    yield f"state {weak} {opinion} {' '.join(map(str, counts))}"


def start(moment: float, duration_s: float, calibration: bytes = b"") -> Script[Status]:
    """Set a run, or a calibration under these settings, for a moment of the fleet's clock."""
    yield from stage(calibration)
    before = yield from status()
    # An untethered board that is told too late begins, and hangs up before it has replied.
    if duration_s and before.at > moment - _LAST_CALL_S:
        raise TooLate
    when = f"{before.next_run} {before.ticks_at(moment)} {round(duration_s * 1000)}"
    yield f"{'calibrate' if calibration else 'start'} {when}"
    return before


def fetch_updates(cursor: Cursor, into: list[Event]) -> Script[None]:
    """Append each new event once. What was fetched stays fetched if the board then falls silent."""
    while True:
        reply = yield f"events {cursor.number}"
        boot, now, count, cursor.opinion, first, *rest = reply.numbers()
        if boot != cursor.boot:
            cursor.boot, cursor.number = boot, 0
            continue
        cursor.missed += max(0, first - cursor.number)
        cursor.number = first
        for at in range(0, len(rest), 6):
            ticks, *counts, bits = rest[at : at + 6]
            moment = reply.at - ticks_diff(now, ticks) / 1000
            into.append(Event(cursor.number, moment, counts, bits >> 1, bits & 1))
            cursor.number += 1
        if cursor.number >= count or not rest:
            return


def fetch_tally() -> Script[tuple[int, dict[str, list[int]]] | None]:
    """Frames sent, and 17 counts for each sender heard. None if a reboot has lost them."""
    heard: dict[str, list[int]] = {}
    # Each reply says which row to ask for next, so several parts of the table are read abreast.
    parts = [range(at, at + ROWS // _ABREAST) for at in range(0, ROWS, ROWS // _ABREAST)]
    try:
        while parts:
            replies, left = (yield from pipeline(f"tally {part.start}" for part in parts)), []
            for part, reply in zip(parts, replies, strict=True):
                _, frames_sent, *rest = reply.numbers()
                if rest and rest[0] in part:
                    heard[f"{rest[1]:06x}"] = rest[2:19]
                    left.append(range(rest[0] + 1, part.stop))
            parts = [part for part in left if part]
    except Refused:
        return None
    return frames_sent, heard


def fetch_counts() -> Script[FrameCounts]:
    """Since the run began. A link's counts are modulo 65,536."""
    symbols = (yield "symbols").numbers()
    links: dict[str, tuple[int, ...]] = {}
    row = 0
    while row < ROWS:
        after, *rest = (yield f"links {row}").numbers()
        links |= {f"{rest[at]:06x}": tuple(rest[at + 1 : at + 4]) for at in range(0, len(rest), 4)}
        row = max(after, row + 1)
    return FrameCounts(tuple(symbols[1:5]), tuple(symbols[5:9]), links)
