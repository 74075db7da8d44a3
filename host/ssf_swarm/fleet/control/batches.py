"""Conversations that give a board a timetable, and fetch its log."""

from base64 import b64decode

from ssf_node.framing import WIDE_CHUNK
from ssf_node.timetable import MAX_LOG
from ssf_swarm.errors import BoardError
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.conversation import Script, pipeline
from ssf_swarm.fleet.errors import BadReply, Refused, TooLate

from . import commands, legacy
from .batch_log import Batch, BatchState, LogDecoder
from .clock_sync import BoardClock
from .replies import BatchStatus, Word
from .timetable import Timetable

MAX_NUMBER = 2**30 - 1  # The largest batch number that a board accepts.
CAPACITY = MAX_LOG
"""The largest log, in bytes, that this release's firmware can keep. `capacity` asks a board."""

_STATES: tuple[BatchState, ...] = ("lost", "live", "done", "cancelled")
_AHEAD = 16  # Log chunks requested at once. A broken connection repeats at most this many.


class _TimetableBatch(Batch):
    def fetch(self, clock: BoardClock | None = None) -> Script[None]:
        now = yield from _ask(clock)
        self.rebooted = now.boot != self.boot
        if self.rebooted or now.number != self.number:
            self.progress = "lost"
            return
        try:
            while offsets := range(self.reader.size, now.log_size, WIDE_CHUNK)[:_AHEAD]:
                for reply in (yield from pipeline(f"log {now.number} {at}" for at in offsets)):
                    self.reader.feed(_decoded(reply.read(Word).text))
        except Refused:
            self.progress = "lost"
            self.rebooted = (yield from _ask(clock)).boot != self.boot
            return
        if _STATES[now.state] == "cancelled":
            self.fault = yield from commands.fault()
        self.progress = _STATES[now.state]
        self.full = bool(now.log_full)


def capacity(board: Board, clock: BoardClock | None = None) -> Script[int]:
    """The largest log, in bytes, that the board can keep; 0 if its firmware has no timetables."""
    return (yield from _ask(clock)).capacity if board.can("timetable") else 0


def send(
    board: Board,
    table: Timetable,
    number: int,
    moment: float,
    clock: BoardClock,
    log_bytes: int = CAPACITY,
    *,
    join: bool = False,
) -> Script[Batch]:
    """Replace whatever the board is doing, and its log, by a batch that begins at `moment`.

    Raises TooLate if `moment` has passed, unless `join` lets the board run the remaining trials.
    """
    if not board.can("timetable"):
        return (yield from legacy.send_one_trial(table, number, moment))
    for last_try in (False, True):  # A reboot midway loses what was staged.
        boot = (yield from _ask(clock)).boot
        if clock.read_at > moment and not join:
            raise TooLate
        staging = commands.staging(table.encode(log_bytes, clock.rate))
        try:
            *_, after = yield from pipeline(
                [*staging, f"timetable {number} {clock.ticks_at(moment)}", "batch"]
            )
        except Refused:
            if last_try:
                raise
        else:
            if after.read(BatchStatus).boot == boot:
                return _TimetableBatch(number, boot, reader=LogDecoder(clock.rate))
    raise BoardError("keeps rebooting. Check its power.")


def find(board: Board) -> Script[Batch | None]:
    """The batch that the board holds, whichever host sent it, with its log so far."""
    if not board.can("timetable"):
        return None
    now = yield from _ask(None)
    if not now.number:
        return None
    batch = _TimetableBatch(now.number, now.boot)
    yield from batch.fetch()
    return batch


def restored(number: int, data: bytes, rate: float) -> Batch:
    """A finished batch, from a log that a host has stored."""
    batch = _TimetableBatch(number, 0, "done", reader=LogDecoder(rate))
    batch.reader.feed(data)
    return batch


def _ask(clock: BoardClock | None) -> Script[BatchStatus]:
    reply = yield "batch"
    status = reply.read(BatchStatus)
    if clock:
        clock.note(status.boot, status.ticks, reply.at, reply.within_s)
    return status


def _decoded(chunk: str) -> bytes:
    try:
        return b64decode(chunk, validate=True)
    except ValueError as error:
        raise BadReply("its log is not in base64") from error
