"""Scripts for the basic commands of protocol_spec/control.md, each with one board."""

from contextlib import suppress
from dataclasses import dataclass, replace

from ssf_node import framing
from ssf_node.compat import TICKS_MAX
from ssf_node.framing import CHUNK
from ssf_node.linecode import ROWS
from ssf_node.settings import MAX_SIZE
from ssf_swarm.errors import BoardError, Reason
from ssf_swarm.fleet.board import Board, Identity
from ssf_swarm.fleet.conversation import Reply, Script, pipeline
from ssf_swarm.fleet.errors import BadReply, Refused, TooLate
from ssf_swarm.fleet.names import BOARD_ID

from .replies import (
    EventsPage,
    Fault,
    Hello,
    LastError,
    LinksPage,
    Name,
    SettingsChunk,
    Status,
    SymbolCounts,
    TallyPage,
    TallyRow,
)

MODES = ("idle", "waiting", "running", "calibrating")
ROLES = ("source for 0", "source for 1", "non-source")
_LAST_CALL_S = 0.2  # A run with a duration is not ordered any closer to its start than this.
_PARTS = 4  # A tally is fetched in this many parts at once, to keep a slow link busy.


@dataclass(frozen=True)
class FrameCounts:
    """What one board counted over a stretch of a run."""

    shown: tuple[int, ...]
    """Its own frames, by symbol."""
    read: tuple[int, ...]
    """Its samples after P, by symbol."""
    links: dict[str, tuple[int, ...]]
    """For each sender heard, the frames that came whole, as a tag only and as a value only."""


def parse_identity(reply: Reply) -> Identity:
    if reply.words and reply.words[0] != str(framing.VERSION):
        raise BoardError(
            f"speaks control protocol {reply.words[0]}. Run `ssf flash` on it.", Reason.BAD_REPLY
        )
    hello = reply.read(Hello)
    if not BOARD_ID.fullmatch(hello.id):
        raise BadReply(f"{hello.id!r:.20} is no board id")
    return Identity(
        hello.id,
        hello.firmware,
        bool(hello.keyed),
        hello.build,
        hello.platform,
        hello.micropython,
        hello.chip.replace("_", " "),
        tuple(filter(None, hello.abilities.split(","))),
    )


def identify() -> Script[Identity]:
    return parse_identity((yield "hello"))


def learn_identity(board: Board) -> Script[None]:
    """Learn who the board is, and its name."""
    board.identity = yield from identify()
    yield from learn_name(board)


def learn_name(board: Board) -> Script[None]:
    if board.can("named"):
        board.name = (yield "name").read(Name).text.decode(errors="replace") or None


def status() -> Script[Status]:
    reply = yield "status"
    found = reply.read(Status, at=reply.at)
    if found.has_fault:
        found = replace(found, fault=(yield from fault()))
    if found.lacks_pins:
        found = replace(found, missing_pins=tuple((yield "pins").numbers()))
    if found.has_error:
        with suppress(BadReply):  # A power cut can truncate the board's error file.
            found = replace(found, error=(yield "error").read(LastError))
    return found


def fault() -> Script[Fault | None]:
    reply = yield "fault"
    return reply.read(Fault) if reply.words else None


def read_chunks(verb: str) -> Script[bytes]:
    """The stored settings, through `settings` or `get`; empty on a board that has none."""
    first = (yield f"{verb} 0").read(SettingsChunk)
    offsets = range(CHUNK, min(first.size, MAX_SIZE), CHUNK)
    rest = yield from pipeline(f"{verb} {at}" for at in offsets)
    chunks = [first, *(reply.read(SettingsChunk) for reply in rest)]
    return b"".join(data for chunk in chunks for data in chunk.data[:1])


def opinion() -> Script[int]:
    """The board's opinion. Avoids `status`, at which older firmware collects garbage."""
    return (yield f"events {TICKS_MAX}").read(EventsPage).opinion


def staging(data: bytes) -> list[str]:
    return [f"put {at} {data[at : at + CHUNK].hex()}" for at in range(0, len(data), CHUNK)]


def stage(data: bytes) -> Script[None]:
    yield from pipeline(staging(data))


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
    # By air, a board that is told too late starts at once and disconnects before it replies.
    if duration_s and before.at > moment - _LAST_CALL_S:
        raise TooLate
    when = f"{before.next_run} {before.ticks_at(moment)} {round(duration_s * 1000)}"
    yield f"{'calibrate' if calibration else 'start'} {when}"
    return before


def fetch_tally() -> Script[tuple[int, dict[str, TallyRow]] | None]:
    """Frames sent, and the counts of each sender heard. None if a reboot has lost them."""
    heard: dict[str, TallyRow] = {}
    # Each reply says which row to ask for next, so parts of the table are read side by side.
    parts = [range(at, at + ROWS // _PARTS) for at in range(0, ROWS, ROWS // _PARTS)]
    try:
        while parts:
            replies, left = (yield from pipeline(f"tally {part.start}" for part in parts)), []
            for part, reply in zip(parts, replies, strict=True):
                page = reply.read(TallyPage)
                for row in (row for row in page.rows[:1] if row.row in part):
                    heard[f"{row.sender:06x}"] = row
                    left.append(range(row.row + 1, part.stop))
            parts = [part for part in left if part]
    except Refused:
        return None
    return page.frames_sent, heard


def fetch_counts() -> Script[FrameCounts]:
    """The board's counts since the run began. A link's counts are modulo 65,536."""
    symbols = (yield "symbols").read(SymbolCounts)
    links: dict[str, tuple[int, ...]] = {}
    row = 0
    while row < ROWS:
        page = (yield f"links {row}").read(LinksPage)
        links |= {f"{link.sender:06x}": link.halves for link in page.links}
        row = max(page.next_row, row + 1)
    return FrameCounts(symbols.shown, symbols.read, links)
