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
    Rounds,
    SettingsChunk,
    Status,
    SymbolCounts,
    TallyPage,
    TallyRow,
)

MODES = ("idle", "waiting", "running", "calibrating")
ROLES = ("source for 0", "source for 1", "non-source")
_LEAST_LEAD_S = 0.2  # A run with a duration must be ordered at least this long before its start.
_PARTS = 4  # A tally is fetched in this many parts at once, to keep a slow link busy.


@dataclass(frozen=True)
class FrameCounts:
    """What one board counted during one interval of a run."""

    shown: tuple[int, ...]
    """The frames that the board sent, by symbol."""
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


def rounds() -> Script[Rounds]:
    return (yield "rounds").read(Rounds)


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
    """The board's opinion. It avoids `status`, which makes older firmware collect garbage."""
    return (yield f"events {TICKS_MAX}").read(EventsPage).opinion


def staging(data: bytes) -> list[str]:
    return [f"put {at} {data[at : at + CHUNK].hex()}" for at in range(0, len(data), CHUNK)]


def stage(data: bytes) -> Script[None]:
    yield from pipeline(staging(data))


def stop() -> Script[None]:
    yield "stop"


def stay_idle(board: Board) -> Script[None]:
    """Stop the board, and keep it from starting by itself after the next requested reboot."""
    yield "idle" if board.can("idle") else "stop"


def reboot() -> Script[None]:
    """Order a reset, which the board carries out within two seconds."""
    yield f"reboot {(yield from status()).boot}"


def set_state(weak: int, opinion: int, counts: list[int]) -> Script[None]:
    yield f"state {weak} {opinion} {' '.join(map(str, counts))}"


def start(moment: float, duration_s: float, calibration: bytes = b"") -> Script[Status]:
    """Schedule a run for `moment`, on the fleet's clock. Returns the board's status before that.

    If `calibration` holds encoded settings, schedule a calibration under them instead.
    """
    yield from stage(calibration)
    before = yield from status()
    # By air, a board that gets the command late starts at once and disconnects before it replies.
    if duration_s and before.at > moment - _LEAST_LEAD_S:
        raise TooLate
    when = f"{before.next_run} {before.ticks_at(moment)} {round(duration_s * 1000)}"
    yield f"{'calibrate' if calibration else 'start'} {when}"
    return before


def fetch_tally() -> Script[tuple[int, dict[str, TallyRow]] | None]:
    """Fetch a calibration's results: the number of frames sent, and the counts for each sender.

    Returns None if the board has lost them in a reboot.
    """
    heard: dict[str, TallyRow] = {}
    # The next row to ask for depends on the last reply, so one pass over the table cannot be
    # pipelined. Several parts of it are read in parallel instead.
    parts = [range(at, at + ROWS // _PARTS) for at in range(0, ROWS, ROWS // _PARTS)]
    try:
        while parts:
            replies = yield from pipeline(f"tally {part.start}" for part in parts)
            left = []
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
    counted, reply = yield from pipeline(["symbols", "links 0"])
    symbols = counted.read(SymbolCounts)
    links: dict[str, tuple[int, ...]] = {}
    row = 0
    while True:
        page = reply.read(LinksPage)
        links |= {f"{link.sender:06x}": link.halves for link in page.links}
        if (row := max(page.next_row, row + 1)) >= ROWS:
            return FrameCounts(symbols.shown, symbols.read, links)
        reply = yield f"links {row}"
