"""Runs conversations with many boards over the few connections that a Bluetooth adapter can hold.

An adapter opens one connection at a time, which takes over a second, and that sets the pace of a
round (one conversation with each board). Conversations on open connections go on meanwhile.
"""

import asyncio
import sys
from collections import Counter
from dataclasses import dataclass
from typing import Any

from bleak.exc import BleakDeviceNotFoundError

from ssf_node.gatt import IDLE_TIMEOUT_MS
from ssf_swarm.errors import BoardError, Reason
from ssf_swarm.fleet.base import Clock
from ssf_swarm.fleet.conversation import Conversation
from ssf_swarm.log import Log

from .connection import BLEAK_ERRORS, Connection, LinkError
from .scanner import Scanner

_MOST_CONNECTIONS = 7  # Few adapters hold more.
# If a connection ends after this much silence, assume that a time-out on the board ended it.
_STALL_S = 0.9 * IDLE_TIMEOUT_MS / 1000
_PROBE_EVERY = 32  # After this many connections, try a limit that is one higher.

# Each failed connection has a cost. A board is given up when the costs since its last reply reach
# its budget.
RETRY_BUDGET = 24
RETRY_BUDGET_ONCE_LOST = 8  # For a board that is already marked as failed.
RETRY_BUDGET_URGENT = 4  # For a board that is asked to relay a token.
_COST_OF_SILENCE = 8  # The attempt to connect timed out, and kept every other board waiting.
_COST_OF_FAILURE = 4
_COST_OF_BREAK = 1  # The connection broke after the handshake, so the board is there with our key.


_log = Log(__name__)


@dataclass(eq=False)
class Job:
    """One conversation, and what its connections so far have shown."""

    conversation: Conversation[Any]
    retry_budget: int
    challenged: bool = False
    trusted: bool = False
    stalled: bool = False
    """Whether the last connection ended while the board was at work on a slow command."""
    last_error: Exception | None = None

    @property
    def open(self) -> bool:
        """Whether commands are unanswered, and the board has not been given up."""
        return bool(self.conversation.unanswered) and self.retry_budget > 0

    def charge(self, cost: int, error: Exception) -> None:
        self.retry_budget -= cost
        self.last_error = error
        self.conversation.board.retries += 1
        _log.info("a connection to %s failed: %r", self.conversation.board, error)

    def failure(self) -> BoardError:
        error = self.last_error
        if self.challenged and not self.trusted and self.conversation.board.identity is None:
            message = "hung up on our commands: it may have another swarm key. Flash it by cable."
            return BoardError(message, Reason.WRONG_KEY).caused_by(error)
        last = str(error) if isinstance(error, LinkError) else repr(error)
        message = f"cannot be reached over the air ({last}). Check its power, or move it closer."
        return BoardError(message, Reason.NO_ANSWER).caused_by(error)


@dataclass(frozen=True)
class Timing:
    took_s: float
    clock_error_s: float
    """The most by which the host can have misread the board's clock."""


class ConnectionPool:
    def __init__(self, backend: Any, clock: Clock, scanner: Scanner, key: bytes) -> None:
        self._backend = backend
        self._clock = clock
        self._scanner = scanner
        self._key = key
        self._opening = asyncio.Lock()
        self._held = self._opened = 0
        self._most_held = _MOST_CONNECTIONS
        self._freed = asyncio.Event()
        self._sequences = Counter[str]()
        self.last_connections: dict[str, Timing] = {}

    async def round(self, jobs: list[Job]) -> None:
        """Run the jobs, connecting in order. A job whose connection times out stays `open`."""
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
        board = str(job.conversation.board.id)
        # Skip a number, or the board could take this job's first command for a repeat of one that
        # an earlier job left unanswered.
        self._sequences[board] += 1
        while job.open:
            try:
                # Pace the writes on macOS, which drops them when its queue is full. Elsewhere, do
                # so once a connection has broken, in case that had the same cause.
                link = await self._connect(board, sys.platform == "darwin" or job.trusted)
            except TimeoutError as error:
                job.charge(_COST_OF_SILENCE, error)
                return
            except BLEAK_ERRORS as error:
                job.charge(_COST_OF_FAILURE, error)
                continue
            try:
                await self._converse(job, link)
            finally:
                await self._release(link)

    async def _converse(self, job: Job, link: Connection) -> None:
        conversation = job.conversation
        board = job.conversation.board
        heard_at = began = self._clock.now()
        try:
            await link.handshake(self._key, job.last_error is not None)
            _log.info("connected to %s", board)
            board.recover()
            if job.stalled:
                job.stalled = False
                conversation.stall()
            while conversation.unanswered:
                heard_at = self._clock.now()
                await link.advance(conversation, self._sequences[str(board.id)])
                self._sequences[str(board.id)] += 1
                job.retry_budget = RETRY_BUDGET
            took_s = self._clock.now() - began
            self.last_connections[str(board.id)] = Timing(took_s, link.clock_error_s)
        except LinkError as error:
            silent = link.trusted and self._clock.now() - heard_at > _STALL_S
            job.stalled |= silent and conversation.is_slow
            job.challenged = link.challenged
            job.trusted = job.trusted or link.trusted
            job.charge(_COST_OF_BREAK if link.trusted and not silent else _COST_OF_FAILURE, error)

    async def _connect(self, board: str, paced: bool) -> Connection:
        """Wait until the adapter has a free connection, and connect.

        No adapter says how many connections it holds, and bleak hides BlueZ's refusal behind a
        time-out. So if a board advertises but cannot be connected to, assume the adapter is full.
        """
        async with self._opening:
            rescanned = False
            while True:
                while self._held >= self._most_held:
                    self._freed.clear()
                    await self._freed.wait()
                try:
                    return await self._open(board, paced)
                except BLEAK_ERRORS as error:
                    others = self._held
                    timed_out = isinstance(error, TimeoutError)
                    if board not in await self._scanner.fresh_scan(lambda heard: board in heard):
                        raise
                    if not (timed_out or rescanned):  # BlueZ forgets a device after 30 s.
                        _log.info("scanned for board %s again, after %r", board, error)
                    elif others:
                        _log.info("the adapter seems full with %d connections: %r", others, error)
                        self._most_held = others
                        self._opened = 0
                    else:
                        raise
                    rescanned = True

    async def _open(self, board: str, paced: bool) -> Connection:
        if board not in self._scanner.results:
            raise BleakDeviceNotFoundError(board, "it has not been heard advertising")
        await self._scanner.stop()  # Some adapters cannot scan and connect at once.
        link = Connection(
            board, self._scanner.results[board].device, self._backend, self._clock, paced
        )
        self._held += 1
        try:
            await link.open()
        except BaseException:
            await self._release(link)
            raise
        self._opened += 1
        if self._opened % _PROBE_EVERY == 0:  # The limit may have been lowered by mistake.
            self._most_held = min(self._most_held + 1, _MOST_CONNECTIONS)
        return link

    async def _release(self, link: Connection) -> None:
        try:
            await link.close()
        finally:
            self._held -= 1
            self._freed.set()
