"""Fetches the boards' logs of a batch that has ended.

By air a connection takes far longer than the commands in it, so the connection that fetches a
board's log can also give it the next batch. That erases the log, which is therefore stored first.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields

from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.control import commands
from ssf_swarm.fleet.control.batch_log import Batch
from ssf_swarm.fleet.control.clock_sync import BoardClock
from ssf_swarm.fleet.control.replies import Rounds, Status
from ssf_swarm.fleet.conversation import Script
from ssf_swarm.fleet.status_byte import StatusByte
from ssf_swarm.records import journal
from ssf_swarm.records.writer import Recorder

_LATE_S = 2.0  # How long a board that is behind may take to end its batch.
_HEALTH_S = 10.0  # Between batches, only the live page shows a status. It need be no newer.


@dataclass(frozen=True)
class Fetch:
    script: Callable[[Board], Script[None]]
    """Fetches and stores a board's log, if it has one that is not yet stored."""
    boards: set[Board]
    """Those that have one. The script also stops any of them that is still running."""


@dataclass(frozen=True)
class NextBatch:
    boards: list[Board]
    give: Callable[[Fetch], None]
    """Gives each board its batch. The fetch comes first, in the same connection."""


@dataclass
class Collector:
    fleet: Fleet
    recorder: Recorder
    sent: dict[Board, Batch]
    clocks: dict[Board, BoardClock]
    statuses: dict[Board, Status]
    """Gets each board's status."""
    is_last: bool
    counts_rounds: bool
    _rounds: dict[Board, Rounds] = field(default_factory=dict)
    _fetched: set[Board] = field(default_factory=set)

    def collect(self, following: NextBatch | None) -> None:
        shared = following.boards if following else []
        if following:
            # A board that has rebooted runs on by itself, and would disturb what follows.
            heard = self.fleet.overheard()
            sending = [it for it in self.sent if StatusByte(heard.get(str(it.id), 0)).runs_alone]
            self.fleet.each(self._fetch, [board for board in sending if board not in shared])
            following.give(Fetch(self._fetch_and_store, self.sent.keys() & shared))
        left = [board for board in self.sent if board not in shared]
        with self.fleet.narrowed(left):  # Or running boards would be asked to revive a silent one.
            self.fleet.each(self._fetch)
        self.fleet.each(self._fetch, [board for board in shared if board.ok])
        if self._rounds:
            sums = {
                it.name: sum(getattr(own, it.name) for own in self._rounds.values())
                for it in fields(Rounds)
            }
            self.recorder.add(journal.RoundsEntry(**sums))

    def _fetch(self, board: Board) -> Script[None]:
        if board in self._fetched or not (batch := self.sent.get(board)):
            return
        yield from batch.fetch(self.clocks[board])
        until = self.fleet.clock.now() + _LATE_S
        while batch.progress == "live" and self.fleet.clock.now() < until:
            yield from batch.fetch(self.clocks[board])
        if batch.progress in ("live", "lost"):  # A rebooted board would run for ever.
            yield from commands.stop()
        # Ask 0.1.0 firmware for its `status` only when needed: it collects garbage each time.
        needed = self.is_last or batch.rebooted or (board.hook and board.hook.present)
        known = self.statuses.get(board)
        is_old = not known or self.fleet.clock.now() - known.at > _HEALTH_S
        if needed or (is_old and board.can("lab")):
            self.statuses[board] = yield from commands.status()
            batch.note_hook(self.statuses[board])
        if self.counts_rounds and batch.progress == "done":
            self._rounds[board] = yield from commands.rounds()
        self._fetched.add(board)

    def _fetch_and_store(self, board: Board) -> Script[None]:
        if board in self.sent and board not in self._fetched:
            yield from self._fetch(board)
            batch = self.sent[board]
            log = batch.reader
            self.recorder.add(
                journal.LogEntry(
                    batch=batch.number, board=str(board.id), rate=log.rate, data=log.data.hex()
                )
            )
