"""A round of visits: many conversations, over the few connections that an adapter can hold.

An adapter opens one connection at a time, which takes over a second, and that sets the pace of a
round. The conversations are held meanwhile.
"""

import asyncio
from dataclasses import dataclass
from typing import Any

from bleak.exc import BleakDeviceNotFoundError

from ssf_swarm.errors import BoardError, Reason
from ssf_swarm.fleet.base import Clock
from ssf_swarm.fleet.conversation import Conversation
from ssf_swarm.log import Log

from .connection import BLEAK_ERRORS, Connection, LinkError
from .scanner import Scanner

_RESCAN_S = 1.0
_MOST_CONNECTIONS = 7
_PROBE_EVERY = 8  # connections opened, after which the adapter is asked to hold one more

# What a board may cost, in failed connections since its last reply, before it is given up.
RETRY_BUDGET = 24
RETRY_BUDGET_ONCE_LOST = 8
RETRY_BUDGET_URGENT = 4
_COST_OF_SILENCE = 8  # A connection that timed out kept every other board waiting.
_COST_OF_FAILURE = 4
_COST_OF_BREAK = 1  # It had shown that it is there, and has the key.


_log = Log(__name__)


@dataclass(eq=False)
class Job:
    conversation: Conversation[Any]
    retry_budget: int
    challenged: bool = False
    trusted: bool = False
    last_error: Exception | None = None

    @property
    def open(self) -> bool:
        """Whether there is more to say, and hope of saying it."""
        return bool(self.conversation.unanswered) and self.retry_budget > 0

    def charge(self, cost: int, error: Exception) -> None:
        self.retry_budget -= cost
        self.last_error = error
        _log.info("a connection to %s failed: %r", self.conversation.board, error)

    def failure(self) -> BoardError:
        error = self.last_error
        if self.challenged and not self.trusted and self.conversation.board.identity is None:
            message = "hung up on our commands: it may have another swarm key. Flash it by cable."
            return BoardError(message, Reason.WRONG_KEY).caused_by(error)
        last = str(error) if isinstance(error, LinkError) else repr(error)
        message = f"cannot be reached over the air ({last}). Check its power, or move it closer."
        return BoardError(message, Reason.NO_ANSWER).caused_by(error)


class ConnectionPool:
    def __init__(self, backend: Any, clock: Clock, scanner: Scanner, key: bytes) -> None:
        self._backend, self._clock, self._scanner, self._key = backend, clock, scanner, key
        self._opening = asyncio.Lock()
        self._held = self._opened = 0
        self._most_held = _MOST_CONNECTIONS
        self._freed = asyncio.Event()

    async def round(self, jobs: list[Job]) -> None:
        """Begin them in order. One that meets silence is left `open`, for a later round."""
        tasks = [asyncio.create_task(self._run_job(job)) for job in jobs]
        try:
            # Not a TaskGroup: it would wrap a script's error, and cancel in no set order.
            await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
        finally:
            for task in tasks:
                task.cancel()
            outcomes = await asyncio.gather(*tasks, return_exceptions=True)
        for outcome in outcomes:
            if outcome and not isinstance(outcome, asyncio.CancelledError):
                raise outcome

    async def _run_job(self, job: Job) -> None:
        """Carry a conversation through, over as many connections as that takes."""
        conversation, board = job.conversation, job.conversation.board
        while job.open:
            try:
                link = await self._connect(str(board.id))
            except TimeoutError as error:
                job.charge(_COST_OF_SILENCE, error)
                return
            except BLEAK_ERRORS as error:
                job.charge(_COST_OF_FAILURE, error)
                continue
            try:
                await link.handshake(self._key)
                _log.info("connected to %s", board)
                board.recover()
                while conversation.unanswered:
                    await link.advance(conversation)
                    job.retry_budget = RETRY_BUDGET
            except LinkError as error:
                job.charge(_COST_OF_BREAK if link.trusted else _COST_OF_FAILURE, error)
                job.challenged, job.trusted = link.challenged, job.trusted or link.trusted
            finally:
                await self._release(link)

    async def _connect(self, board: str) -> Connection:
        """Wait for a turn. How many connections the adapter holds shows only when it refuses."""
        async with self._opening:
            while True:
                while self._held >= self._most_held:
                    self._freed.clear()
                    await self._freed.wait()
                others = self._held
                try:
                    return await self._open(board)
                except TimeoutError:
                    raise
                except BLEAK_ERRORS as error:
                    if not others or isinstance(error, BleakDeviceNotFoundError):
                        await self._scanner.listen(_RESCAN_S)  # BlueZ forgets the long unheard.
                        raise
                    _log.info("the adapter seems full with %d connections: %r", others, error)
                    self._most_held, self._opened = others, 0

    async def _open(self, board: str) -> Connection:
        if board not in self._scanner.results:
            raise BleakDeviceNotFoundError(board, "it has not been heard advertising")
        await self._scanner.stop()  # Some adapters cannot scan and connect at once.
        link = Connection(board, self._scanner.results[board].device, self._backend, self._clock)
        self._held += 1
        try:
            await link.open()
        except BaseException:
            await self._release(link)
            raise
        self._opened += 1
        if self._opened % _PROBE_EVERY == 0:  # The refusal may have had another cause.
            self._most_held = min(self._most_held + 1, _MOST_CONNECTIONS)
        return link

    async def _release(self, link: Connection) -> None:
        try:
            await link.close()
        finally:
            self._held -= 1
            self._freed.set()
