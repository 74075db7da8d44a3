"""Boards over the air, through bleak."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable
from statistics import median
from typing import Any

from ssf_node import runner
from ssf_node.stop_relay import ANY_CIRCLE
from ssf_swarm.arguments import plain_numbers
from ssf_swarm.errors import BoardError, warn
from ssf_swarm.fleet.base import Board, Clock, Conversation, Fleet, Script, T, WallClock
from ssf_swarm.fleet.control import commands
from ssf_swarm.fleet.control.cohort import circle_of

from .loop_thread import LoopThread
from .pool import PATIENCE, PATIENCE_ONCE_LOST, Visit, Visitor
from .relay import Caller
from .scanner import Lookout

_DISCOVERY_S = 4.0
_STALE_S = 5.0
_USUAL_PACE_S = 1.3
_CALLERS = 2
_BUSY = "is left alone until its trials or calibration have ended. `ssf stop` ends them."
_UNSTOPPABLE = (
    "takes no command until its trial or calibration has ended. "
    "After `ssf flash` by cable it could be stopped over the air."
)


class Adapter:
    """This computer's Bluetooth adapter, and the time that passes around it."""

    def __init__(self) -> None:
        self.clock: Clock = WallClock()
        self.new_loop: Callable[[], asyncio.AbstractEventLoop] = asyncio.new_event_loop
        self.scanner_backend: Any = None
        self.client_backend: Any = None


class UntetheredFleet(Fleet):
    answers_while_running = False

    def __init__(
        self,
        adapter: Adapter,
        load_key: Callable[[], bytes],
        wanted: list[str],
        stopping: bool = False,
    ) -> None:
        """Meet the boards with the `wanted` ids or, if there are none, all that are in range.

        For `stopping`, sound the alarm before anything else, and leave the meeting to `stop`.
        """
        super().__init__(adapter.clock)
        self._adapter, self._wanted = adapter, wanted
        self._lookout = lookout = Lookout(adapter.scanner_backend, self.clock)
        self._busy: list[Board] = []
        self._paces_s: deque[float] = deque(maxlen=5)
        self._loop = LoopThread(adapter.new_loop)
        self.resources.callback(self._loop.close)
        self.resources.callback(lambda: self._loop.run(lookout.rest()))
        try:
            self._loop.run(lookout.open())  # Before the key: a missing adapter is the more basic.
            key = load_key()
            self._visitor = Visitor(adapter.client_backend, self.clock, lookout, key)
            self._caller = Caller(lookout, self._visitor, key)
            if stopping:
                self._loop.run(self._caller.alarm(wanted, self._widest_circle()))
            self._discover()
            if not stopping:
                self._meet()
        except BaseException:
            self.close()
            raise

    def round_s(self) -> float:
        """At the usual pace of the last few rounds that reached every board."""
        return median(self._paces_s or [_USUAL_PACE_S]) * (len(self.working) + 1)

    def lead_s(self) -> float:
        """A start that comes too late costs another round, so there is time for a few breaks."""
        slowest_s = max(self._paces_s, default=_USUAL_PACE_S) * (len(self.working) + 1)
        return 1.2 * min(slowest_s, 3 * self.round_s()) + 2  # A slower round carried files.

    def overheard(self) -> dict[str, int]:
        """A running board's advertisement changes every slot, so a silent one is gone."""
        now = self.clock.now()
        return {
            id: seen.status
            for id, seen in self._lookout.sightings.items()
            if now - seen.at < _STALE_S or seen.mode < runner.RUNNING
        }

    @plain_numbers
    def wait(self, seconds: float) -> None:
        self._loop.run(self._lookout.listen(seconds))

    def each(
        self, script: Callable[[Board], Script[T]], boards: Iterable[Board] | None = None
    ) -> dict[Board, T]:
        results: dict[Board, T] = {}
        chosen = dict.fromkeys(self.boards if boards is None else boards)
        talks = [
            Conversation(board, script(board), results) for board in chosen if not board.excluded
        ]
        if visits := [Visit(talk, _patience(talk.board)) for talk in talks if talk.unanswered]:
            self._loop.run(self._round(visits))
        return {board: results[board] for board in chosen if board in results}

    def reclaim(self, boards: list[Board]) -> None:
        for board in set(self._busy) & set(boards):
            self._busy.remove(board)
            board.excluded, board.error = False, None

    def alarm(self, boards: list[Board]) -> dict[Board, bool]:
        ids = {str(board.id): board for board in boards if not board.excluded}
        circle = self._widest_circle() if set(boards) == set(self.boards) else circle_of(ids)
        heard = self._loop.run(self._caller.alarm(ids, circle)) if ids else {}
        standing = {}
        for id, board in ids.items():
            if (seen := heard.get(id)) and not seen.connectable:
                board.fail(_UNSTOPPABLE)
                if board.identity:  # So this host may have started it.
                    warn(str(board.error))
            else:
                standing[board] = seen is not None and not seen.active
        return standing

    def _widest_circle(self) -> str:
        return circle_of(self._wanted) if self._wanted else ANY_CIRCLE

    def _discover(self) -> None:
        sightings, wanted = self._lookout.sightings, set(self._wanted)
        self._loop.run(
            self._lookout.listen(_DISCOVERY_S, lambda: bool(wanted) and wanted <= sightings.keys())
        )
        self.boards = [Board("ble", id) for id in self._wanted or sorted(sightings)]
        if not self.boards:
            raise BoardError(
                "no board is advertising. Check that they have power, and were flashed by "
                "cable with `ssf flash`."
            )

    def _meet(self) -> None:
        """A visit takes a board off the air, which would spoil a trial."""
        for board in self.boards:
            if (seen := self._lookout.sightings.get(str(board.id))) and seen.timed:
                board.exclude(_BUSY if seen.connectable else _UNSTOPPABLE)
                self._busy.append(board)
        for board, identity in self.each(lambda _: commands.identify()).items():
            board.identity = identity
        for board in self.boards:
            board.excluded = board.identity is None

    async def _round(self, visits: list[Visit]) -> None:
        began = self.clock.now()
        if len(visits) > 1:
            await self._put_the_unheard_last(visits)
        await self._visitor.round(visits)
        reached = [visit.talk.board for visit in visits if not visit.talk.unanswered]
        if len(reached) == len(visits) and 2 * len(visits) > len(self.working):
            # One more, for the last conversation, which overlaps no opening.
            self._paces_s.append((self.clock.now() - began) / (len(visits) + 1))
        while silent := [visit for visit in visits if visit.open]:
            for board in (visit.talk.board for visit in silent):
                others = [other for other in reached + self.working if other is not board]
                await self._caller.rouse(board, list(dict.fromkeys(others))[:_CALLERS])
            await self._visitor.round(silent)
        for visit in visits:
            if visit.talk.unanswered:
                visit.talk.board.fail(visit.trouble)

    async def _put_the_unheard_last(self, visits: list[Visit]) -> None:
        """An attempt on a dead board would keep all those after it waiting."""
        expected = {visit.talk.board.id for visit in visits if not visit.talk.board.error}
        present = await self._lookout.roll_call(lambda present: expected <= present.keys())
        visits.sort(key=lambda visit: visit.talk.board.id not in present)


def _patience(board: Board) -> int:
    return PATIENCE_ONCE_LOST if board.error else PATIENCE
