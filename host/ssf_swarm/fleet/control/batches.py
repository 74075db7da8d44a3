"""Conversations that give a board a timetable, and fetch its log.

A board of the first release has no timetables. It is given one plain trial through the commands
that it has, and its events are made to read like a log, with no counts.
"""

from base64 import b64decode
from dataclasses import dataclass, field
from typing import Literal

from ssf_node.framing import WIDE_CHUNK
from ssf_node.runner import IDLE
from ssf_node.timetable import MAX_LOG
from ssf_swarm.errors import BoardError
from ssf_swarm.fleet.base import Board, Refused, Script, TooLate, pipeline

from . import commands
from .batch_log import LogDecoder, LoggedState, LoggedUpdate, TrialLog
from .clock_sync import BoardClock
from .timetable import Timetable

MAX_NUMBER = 2**30 - 1
CAPACITY = MAX_LOG
"""The bytes of log that a board of this release takes. `capacity` asks the board."""

BatchState = Literal["live", "done", "cancelled", "lost"]
_STATES: tuple[BatchState, ...] = ("lost", "live", "done", "cancelled")
_AHEAD = 16  # Chunks asked for at once. A broken connection costs no more than these.


@dataclass
class Batch:
    """One board's batch, as far as it has been fetched."""

    number: int
    boot: int
    progress: BatchState = "live"
    """`cancelled` by a command or a fault; `lost` to a reboot or a later run, with its log."""
    rebooted: bool = False
    full: bool = False
    """The log filled. The board ran on, and what it did after that is unknown."""
    fault: commands.Fault | None = None
    reader: LogDecoder = field(default_factory=LogDecoder, repr=False)

    @property
    def trials(self) -> list[TrialLog]:
        """Those that the board has begun. One that it was told of too late is not among them."""
        return self.reader.trials

    def fetch(self, clock: BoardClock | None = None) -> Script[None]:
        """Read on. What was fetched stays fetched if the board then falls silent."""
        boot, _, number, progress, size, full = yield from _ask(clock)
        self.rebooted = boot != self.boot
        if self.rebooted or number != self.number:
            self.progress = "lost"
            return
        try:
            while offsets := range(self.reader.size, size, WIDE_CHUNK)[:_AHEAD]:
                replies = yield from pipeline(f"log {number} {at}" for at in offsets)
                for reply in replies:
                    self.reader.feed(b64decode(reply.words[0], validate=True))
        except Refused:
            self.progress, self.rebooted = "lost", (yield from _ask(clock))[0] != self.boot
            return
        if _STATES[progress] == "cancelled":
            self.fault = yield from commands.fault()
        self.progress, self.full = _STATES[progress], bool(full)


@dataclass(kw_only=True)
class _SingleTrial(Batch):
    cursor: commands.Cursor
    run: int
    moment: float
    duration_s: float

    def fetch(self, clock: BoardClock | None = None) -> Script[None]:
        trial, updates = self.trials[0], list[commands.Event]()
        status = yield from commands.status()
        self.rebooted = status.boot != self.boot
        if self.rebooted or status.run != self.run:
            self.progress = "lost"
            return
        try:
            yield from commands.fetch_updates(self.cursor, updates)
        finally:
            if self.cursor.boot == self.boot:
                trial.missed = self.cursor.missed
                trial.events += [
                    LoggedUpdate(round(u.at - self.moment, 3), u.opinion, u.weak, tuple(u.counts))
                    for u in updates
                ]
        if self.cursor.boot != self.boot:
            self.progress, self.rebooted = "lost", True
        elif status.mode == IDLE:
            whole = status.at > self.moment + self.duration_s - 0.5
            self.progress, trial.ended = ("done", "done") if whole else ("cancelled", "stopped")


def capacity(board: Board, clock: BoardClock | None = None) -> Script[int]:
    """The bytes of log that the board takes; 0 if it has no timetables."""
    return (yield from _ask(clock))[1] if board.can("timetable") else 0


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

    Raises TooLate if that has passed, unless the board is to `join` the trials that are left.
    """
    if not board.can("timetable"):
        return (yield from _send_plain(table, number, moment))
    for last_try in (False, True):  # A reboot midway loses what was staged.
        boot, *_ = yield from _ask(clock)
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
            if after.numbers()[0] == boot:
                return Batch(number, boot, reader=LogDecoder(clock.rate))
    raise BoardError("keeps rebooting. Check its power.")


def find(board: Board) -> Script[Batch | None]:
    """The batch that the board holds, whichever host sent it, with its log so far."""
    if not board.can("timetable"):
        return None
    boot, _, number, *_ = yield from _ask(None)
    if not number:
        return None
    batch = Batch(number, boot)
    yield from batch.fetch()
    return batch


def _ask(clock: BoardClock | None) -> Script[list[int]]:
    reply = yield "batch"
    boot, ticks, *rest = reply.numbers()
    if clock:
        clock.note(boot, ticks, reply.at, reply.within_s)
    return [boot, *rest[:5]]


def _send_plain(table: Timetable, number: int, moment: float) -> Script[Batch]:
    if table.trials > 1 or any(step.do != "count" for step in table.steps):
        raise BoardError(
            "has firmware too old to keep a timetable. Run `ssf flash` on it by cable."
        )
    state = table.starts[0]
    yield from commands.stop()
    yield from commands.set_state(state.weak, state.opinion, [*state.counts, 0, 0, 0, 0][:4])
    before = yield from commands.start(moment, table.duration_s)
    batch = _SingleTrial(
        number,
        before.boot,
        cursor=commands.Cursor(before.boot, before.events),
        run=before.next_run,
        moment=moment,
        duration_s=table.duration_s,
    )
    batch.trials.append(TrialLog(0, LoggedState(0.0, before.opinion, before.weak)))
    return batch
