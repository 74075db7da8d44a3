"""Boards over the air, through bleak.

An adapter opens one connection at a time, which takes over a second, and that sets the pace of a
round of visits. The conversations are held meanwhile, on the few connections that it can keep.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from bleak import BleakScanner
from bleak.backends.device import BLEDevice
from bleak.backends.scanner import AdvertisementData
from bleak.exc import BleakBluetoothNotAvailableError, BleakDeviceNotFoundError

from ssf_node import air, runner
from ssf_swarm.arguments import plain_numbers
from ssf_swarm.errors import BoardError, warn

from . import commands
from .base import Board, Clock, Conversation, Fleet, Script, T, WallClock
from .connection import LINK_ERRORS, Broken, Connection
from .loop import LoopThread

_COMPANY = 0xFFFF
_DISCOVERY_S = 4.0
_RESCAN_S = 1.0
_STALE_S = 5.0
_USUAL_PACE_S = 1.3
_MOST_CONNECTIONS = 7
_PROBE_EVERY = 8  # connections opened, after which the adapter is asked to hold one more

# What a board may cost, in failed connections since its last reply, before it is given up.
_PATIENCE = 24
_PATIENCE_ONCE_LOST = 8
_COST_OF_SILENCE = 8  # A connection that timed out kept every other board waiting.
_COST_OF_FAILURE = 4
_COST_OF_BREAK = 1  # It had shown that it is there, and has the key.


class Adapter:
    """This computer's Bluetooth adapter, and the time that passes around it."""

    def __init__(self) -> None:
        self.clock: Clock = WallClock()
        self.new_loop: Callable[[], asyncio.AbstractEventLoop] = asyncio.new_event_loop
        self.scanner_backend: Any = None
        self.client_backend: Any = None


class UntetheredFleet(Fleet):
    answers_while_running = False

    def __init__(self, adapter: Adapter, load_key: Callable[[], bytes], wanted: list[str]) -> None:
        """Meet the boards with the `wanted` ids or, if there are none, all that are in range."""
        super().__init__(adapter.clock)
        self._adapter = adapter
        self._devices: dict[str, BLEDevice] = {}
        self._statuses: dict[str, tuple[int, float]] = {}
        self._scanner: BleakScanner | None = None
        self._opening = asyncio.Lock()
        self._held = self._opened = 0
        self._most_held = _MOST_CONNECTIONS
        self._freed = asyncio.Event()
        self._paces_s: deque[float] = deque(maxlen=3)
        self._loop = LoopThread(adapter.new_loop)
        self.resources.callback(self._loop.close)
        self.resources.callback(lambda: self._loop.run(self._stop_scanning()))
        try:
            self._discover(wanted)  # Before the key: a missing adapter is the more basic fault.
            self._key = load_key()
            self.boards = [Board("ble", id) for id in wanted or sorted(self._devices)]
            if not self.boards:
                raise BoardError(
                    "no board is advertising. Check that they have power, and were flashed by "
                    "cable with `ssf flash`."
                )
            statuses = self.overheard()
            for board in self.boards:
                if statuses.get(str(board.id), 0) & air.TIMED:
                    board.exclude("takes no command until its trial or calibration has ended.")
            for board, identity in self.each(lambda _: commands.identify()).items():
                board.identity = identity
            for board in self.boards:
                board.excluded = board.identity is None
        except BaseException:
            self.close()
            raise

    def round_s(self) -> float:
        """At the slowest pace of the last few rounds that reached every board."""
        return max(self._paces_s, default=_USUAL_PACE_S) * (len(self.working) + 1)

    def lead_s(self) -> float:
        """A start that comes too late costs two more rounds, so there is time for a few breaks."""
        return 1.2 * self.round_s() + 2

    def overheard(self) -> dict[str, int]:
        """A running board's advertisement changes every slot, so a silent one is gone."""
        now = self.clock.now()
        return {
            id: status
            for id, (status, at) in self._statuses.items()
            if now - at < _STALE_S or status >> 3 & 3 < runner.RUNNING
        }

    @plain_numbers
    def wait(self, seconds: float) -> None:
        self._loop.run(self._listen(seconds))

    def each(
        self, script: Callable[[Board], Script[T]], boards: Iterable[Board] | None = None
    ) -> dict[Board, T]:
        results: dict[Board, T] = {}
        chosen = dict.fromkeys(self.boards if boards is None else boards)
        talks = [
            Conversation(board, script(board), results) for board in chosen if not board.excluded
        ]
        if visits := [talk for talk in talks if talk.unanswered]:
            began = self.clock.now()
            self._loop.run(self._round(visits))
            if len(results) == len(talks) and 2 * len(visits) > len(self.working):
                # One more, for the last conversation, which overlaps no opening.
                self._paces_s.append((self.clock.now() - began) / (len(visits) + 1))
        return {board: results[board] for board in chosen if board in results}

    def _discover(self, wanted: list[str]) -> None:
        try:
            self._loop.run(self._start_scanning())
        except BleakBluetoothNotAvailableError as error:
            raise BoardError(
                f"Bluetooth is not available: {str(error.args[0]).rstrip('.')}. "
                "Plug in an adapter, turn Bluetooth on, or use cables."
            ) from None
        except LINK_ERRORS as error:
            raise BoardError(
                f"no Bluetooth adapter can be reached ({error}). Check that there is one and that "
                "Bluetooth is on, or use cables."
            ) from None
        until = self.clock.now() + _DISCOVERY_S
        while self.clock.now() < until and not (wanted and self._devices.keys() >= set(wanted)):
            self.wait(0.25)

    async def _start_scanning(self) -> None:
        if self._scanner is None:
            scanner = BleakScanner(self._heard, backend=self._adapter.scanner_backend)
            await scanner.start()
            self._scanner = scanner

    async def _stop_scanning(self) -> None:
        scanner, self._scanner = self._scanner, None
        if scanner:
            with suppress(*LINK_ERRORS):
                await scanner.stop()

    async def _listen(self, seconds: float) -> None:
        until = self.clock.now() + seconds
        try:
            await self._start_scanning()
        except LINK_ERRORS as error:  # The boards run on, and no event depends on a scan.
            warn(f"cannot scan for the boards' status ({error}).")
        await asyncio.sleep(until - self.clock.now())

    def _heard(self, device: BLEDevice, advertisement: AdvertisementData) -> None:
        if seen := glance(advertisement.manufacturer_data.get(_COMPANY, b"")):
            self._devices[seen[0]] = device
            self._statuses[seen[0]] = seen[1], self.clock.now()

    async def _round(self, talks: list[Conversation[Any]]) -> None:
        visits = [asyncio.create_task(self._visit(talk)) for talk in talks]
        try:
            # Not a TaskGroup: it would wrap a script's error, and cancel in no set order.
            await asyncio.wait(visits, return_when=asyncio.FIRST_EXCEPTION)
        finally:
            for visit in visits:
                visit.cancel()
            outcomes = await asyncio.gather(*visits, return_exceptions=True)
        for outcome in outcomes:
            if outcome and not isinstance(outcome, asyncio.CancelledError):
                raise outcome

    async def _visit(self, talk: Conversation[Any]) -> None:
        """Carry a conversation through, over as many connections as that takes."""
        board = talk.board
        patience = _PATIENCE_ONCE_LOST if board.error else _PATIENCE
        challenged = trusted = False
        while talk.unanswered and patience > 0:
            try:
                link = await self._connect(str(board.id))
            except LINK_ERRORS as error:
                silent = isinstance(error, TimeoutError)
                patience -= _COST_OF_SILENCE if silent else _COST_OF_FAILURE
                continue
            try:
                await link.greet(str(board.id), self._key)
                board.error = None
                while talk.unanswered:
                    await link.advance(talk)
                    patience = _PATIENCE
            except Broken:
                patience -= _COST_OF_BREAK if link.trusted else _COST_OF_FAILURE
                challenged, trusted = link.challenged, trusted or link.trusted
            finally:
                await self._release(link)
        if talk.unanswered:
            board.fail(
                "hung up on our commands: it may have another swarm key. Flash it by cable."
                if challenged and not trusted and board.identity is None
                else "cannot be reached over the air. Check its power, or move it closer."
            )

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
                except LINK_ERRORS as error:
                    if not others or isinstance(error, BleakDeviceNotFoundError):
                        await self._listen(_RESCAN_S)  # BlueZ forgets whom it has not heard lately.
                        raise
                    self._most_held, self._opened = others, 0

    async def _open(self, board: str) -> Connection:
        if board not in self._devices:
            raise BleakDeviceNotFoundError(board)
        await self._stop_scanning()  # Some adapters cannot scan and connect at once.
        link = Connection(self._devices[board], self._adapter.client_backend, self.clock)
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


def glance(payload: bytes) -> tuple[str, int] | None:
    """Board id and status byte from the manufacturer data, or None if a stranger sent it."""
    if len(payload) != air.SIZE - 7 or payload[0] != air.VERSION:
        return None
    return payload[3:6].hex(), payload[8]
