"""A fleet that is controlled by air: over BLE connections, through bleak."""

import asyncio
from collections.abc import Callable, Iterable
from typing import Any

from ssf_node import modes
from ssf_node.stop_relay import ANY_GROUP
from ssf_swarm.arguments import plain_numbers
from ssf_swarm.errors import BoardError, Reason, warn
from ssf_swarm.fleet.base import GONE_S, Clock, Fleet, WallClock
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.control import commands
from ssf_swarm.fleet.control.clock_sync import CRYSTAL
from ssf_swarm.fleet.control.cohort import group_of
from ssf_swarm.fleet.conversation import Conversation, Script, T

from .loop_thread import LoopThread
from .pace import Pace
from .pool import RETRY_BUDGET, RETRY_BUDGET_ONCE_LOST, ConnectionPool, Job
from .relay import Relay
from .scanner import Scanner

_DISCOVERY_S = 4.0  # The longest to scan for boards at the start.
_RELAYS = 2  # How many boards are asked to relay a restart token to a mute board.
_BUSY = "is left alone until its trials or calibration have ended. `ssf stop` ends them."
_UNSTOPPABLE = (
    "takes no command until its trial or calibration has ended. "
    "That is so with `connectable = false`, and with early 0.1.0 firmware, until `ssf flash`."
)


class Adapter:
    """This computer's Bluetooth adapter and clock. A simulation replaces both."""

    def __init__(self) -> None:
        self.clock: Clock = WallClock()
        self.new_loop: Callable[[], asyncio.AbstractEventLoop] = asyncio.new_event_loop
        self.scanner_backend: Any = None
        self.client_backend: Any = None


class BleFleet(Fleet):
    answers_while_running = False

    def __init__(
        self,
        adapter: Adapter,
        load_key: Callable[[], bytes],
        wanted: list[str],
        stopping: bool = False,
        meet: Callable[[Fleet], None] | None = None,
    ) -> None:
        """Identify the boards with the `wanted` ids or, if there are none, all that are in range.

        With `stopping`, relay a stop first, and leave it to `stop` to identify the boards.
        `meet` may identify them itself, so as to do more in the same connections.
        """
        super().__init__(adapter.clock)
        self._adapter = adapter
        self._wanted = wanted
        self._scanner = scanner = Scanner(adapter.scanner_backend, self.clock)
        self._busy: list[Board] = []
        self._pace = Pace()
        self._loop = LoopThread(adapter.new_loop)
        self.resources.callback(self._loop.close)
        self.resources.callback(lambda: self._loop.run(scanner.stop()))
        try:
            self._loop.run(scanner.open())  # First, so a missing adapter is reported before a key.
            key = load_key()
            self._pool = ConnectionPool(adapter.client_backend, self.clock, scanner, key)
            self._relay = Relay(scanner, self._pool, key)
            if stopping:
                self._loop.run(self._relay.alarm(wanted, self._widest_group()))
            self._discover()
            if not stopping:
                self._identify(meet)
        except BaseException:
            self.close()
            raise

    def round_s(self) -> float:
        return self._pace.round_s(self._turns())

    def _turns(self) -> int:
        """The boards of a round, and one more: the last conversation overlaps no other's set-up."""
        return sum(not board.error for board in self.boards) + 1

    def lead_s(self) -> float:
        return self.lead_for(long_scripts=0)

    def lead_for(self, long_scripts: int) -> float:
        return self._pace.lead_s(self._turns(), long_scripts)

    def _note_start(self, long_scripts: int, lead_s: float, took_s: float, was_late: bool) -> None:
        self._pace.note_start(self._turns(), long_scripts, took_s, was_late)

    def skew_s(self, after_s: float) -> float:
        if not (errors_s := [it.clock_error_s for it in self._pool.last_connections.values()]):
            return super().skew_s(after_s)
        return 2 * (max(errors_s) + CRYSTAL * (self.lead_s() + after_s))

    def overheard(self) -> dict[str, int]:
        """Each board's latest status byte, except for running boards that have fallen silent.

        A scan drops repeats, but a running board's advertisement changes every slot.
        """
        now = self.clock.now()
        return {
            id: seen.status
            for id, seen in self._scanner.results.items()
            if now - seen.at < GONE_S or seen.status.mode < modes.RUNNING
        }

    def last_heard(self) -> dict[str, float]:
        return {id: seen.at for id, seen in self._scanner.results.items()}

    @plain_numbers
    def wait(self, seconds: float) -> None:
        self._loop.run(self._scanner.listen(seconds))

    def each(
        self, script: Callable[[Board], Script[T]], boards: Iterable[Board] | None = None
    ) -> dict[Board, T]:
        results: dict[Board, T] = {}
        chosen = dict.fromkeys(self.boards if boards is None else boards)
        conversations = [
            Conversation(board, script(board), results) for board in chosen if not board.excluded
        ]
        if jobs := [
            Job(conversation, _retry_budget(conversation.board))
            for conversation in conversations
            if conversation.unanswered
        ]:
            self._loop.run(self._round(jobs))
        return {board: results[board] for board in chosen if board in results}

    def reclaim(self, boards: list[Board]) -> None:
        for board in set(self._busy) & set(boards):
            self._busy.remove(board)
            board.excluded = False
            board.recover()

    def keep(self, boards: list[Board]) -> None:
        super().keep(boards)
        self._wanted = [str(board.id) for board in boards]

    def alarm(self, boards: list[Board]) -> dict[Board, bool]:
        ids = {str(board.id): board for board in boards if not board.excluded}
        group = self._widest_group() if set(boards) == set(self.boards) else group_of(ids)
        heard = self._loop.run(self._relay.alarm(ids, group)) if ids else {}
        standing = {}
        for id, board in ids.items():
            if (seen := heard.get(id)) and not seen.status.connectable:
                board.fail(BoardError(_UNSTOPPABLE, Reason.IN_A_TRIAL))
                if board.identity:  # Warn, since this host may be the one that started the board.
                    warn(str(board.error))
            else:
                standing[board] = seen is not None and not seen.status.active
        return standing

    def _widest_group(self) -> str:
        return group_of(self._wanted) if self._wanted else ANY_GROUP

    def _discover(self) -> None:
        results = self._scanner.results
        wanted = set(self._wanted)
        self._loop.run(
            self._scanner.listen(_DISCOVERY_S, lambda: bool(wanted) and wanted <= results.keys())
        )
        self.boards = [Board("ble", id) for id in self._wanted or sorted(results)]
        if not self.boards:
            raise BoardError(
                "no board is advertising. Check that they have power, and were flashed by "
                "cable with `ssf flash`.",
                Reason.NO_ANSWER,
            )

    def _identify(self, meet: Callable[[Fleet], None] | None) -> None:
        """Identify each board, except those in a trial: a connection would stop it advertising."""
        for board in self.boards:
            if (seen := self._scanner.results.get(str(board.id))) and seen.status.timed:
                message = _BUSY if seen.status.connectable else _UNSTOPPABLE
                board.exclude(BoardError(message, Reason.IN_A_TRIAL))
                self._busy.append(board)
        if meet:
            meet(self)
        self.each(commands.learn_identity, [it for it in self.boards if not (it.ok or it.error)])
        for board in self.boards:
            board.excluded = board.identity is None

    async def _round(self, jobs: list[Job]) -> None:
        began = self.clock.now()
        if len(jobs) > 1:
            await self._put_in_order(jobs)
        await self._pool.round(jobs)
        reached = [job.conversation.board for job in jobs if not job.conversation.unanswered]
        if len(reached) == len(jobs) and 2 * len(jobs) > len(self.working):
            self._pace.note_round(len(jobs) + 1, self.clock.now() - began)
        while silent := [job for job in jobs if job.open]:
            for board in (job.conversation.board for job in silent):
                others = [other for other in reached + self.working if other is not board]
                if await self._relay.restart_radio(board, list(dict.fromkeys(others))[:_RELAYS]):
                    self._disturbed_at = self.clock.now()
            await self._pool.round(silent)
        for job in jobs:
            if job.conversation.unanswered:
                job.conversation.board.fail(job.failure())

    async def _put_in_order(self, jobs: list[Job]) -> None:
        """Slow boards go first, so that the round does not end on one while the adapter idles.

        Those that are not advertising go last, so that their time-outs delay no others.
        """
        expected = {job.conversation.board.id for job in jobs if not job.conversation.board.error}
        present = await self._scanner.present(expected)
        last = self._pool.last_connections

        def place(job: Job) -> tuple[bool, float]:
            id = str(job.conversation.board.id)
            return id not in present, -last[id].took_s if id in last else 0

        jobs.sort(key=place)


def _retry_budget(board: Board) -> int:
    return RETRY_BUDGET_ONCE_LOST if board.error else RETRY_BUDGET
