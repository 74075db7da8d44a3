"""Boards over the air, through bleak: one authenticated connection at a time, between trials."""

import asyncio
import secrets
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from bleak import BleakClient, BleakScanner
from bleak.backends.device import BLEDevice
from bleak.backends.scanner import AdvertisementData
from bleak.exc import BleakBluetoothNotAvailableError, BleakError

from ssf_node import air, control, gatt, node
from ssf_node.auth import NONCE_SIZE, Session
from ssf_swarm.errors import BoardError, warn

from . import commands
from .base import Board, Clock, Conversation, Fleet, Script, T, WallClock

_COMPANY = 0xFFFF
_DISCOVERY_S = 4.0
_STALE_S = 5.0
_CONNECT_S = 8.0
_REPLY_S = 3.0
_TRIES = 6  # connections in a row that bring no reply
_CHUNK = 20  # Fits any MTU. BlueZ does not report the real one, and Picos botch long writes.
_LINK_ERRORS = (BleakError, OSError, EOFError, ValueError)  # TimeoutError is an OSError.


class Adapter:
    """This computer's Bluetooth adapter, and the time that passes around it."""

    def __init__(self) -> None:
        self.clock: Clock = WallClock()
        self.scanner_backend: Any = None
        self.client_backend: Any = None

    async def pause(self, seconds: float) -> None:
        await asyncio.sleep(seconds)


class UntetheredFleet(Fleet):
    answers_while_running = False

    def __init__(self, adapter: Adapter, load_key: Callable[[], bytes], wanted: list[str]) -> None:
        """Meet the boards with the `wanted` ids or, if there are none, all that are in range."""
        super().__init__(adapter.clock)
        self._adapter = adapter
        self._runner = self.resources.enter_context(asyncio.Runner())
        self._devices: dict[str, BLEDevice] = {}
        self._statuses: dict[str, tuple[int, float]] = {}
        self._scanner: BleakScanner | None = None
        self.resources.callback(lambda: self._runner.run(self._stop_scanning()))
        self._visit_s = 0.0
        try:
            self._discover()  # Before the key: a missing adapter is the more basic fault.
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
            began = self.clock.now()
            for board, identity in self.each(lambda _: commands.identify()).items():
                board.identity = identity
            for board in self.boards:
                board.excluded = board.identity is None
        except BaseException:
            self.close()
            raise
        self._visit_s = (self.clock.now() - began) / len(self.boards)

    def lead_s(self) -> float:
        return 2 + len(self.working) * (1.2 + min(self._visit_s, _CONNECT_S))

    def overheard(self) -> dict[str, int]:
        """A running board's advertisement changes every slot, so a silent one is gone."""
        now = self.clock.now()
        return {
            id: status
            for id, (status, at) in self._statuses.items()
            if now - at < _STALE_S or status >> 3 & 3 < node.RUNNING
        }

    def wait(self, seconds: float) -> None:
        self._runner.run(self._listen(seconds))

    def each(
        self, script: Callable[[Board], Script[T]], boards: Iterable[Board] | None = None
    ) -> dict[Board, T]:
        results: dict[Board, T] = {}
        for board in self.boards if boards is None else boards:
            if not board.excluded:
                # A board that was lost gets one try, so that it costs the others little.
                tries, board.error = 1 if board.error else _TRIES, None
                self._runner.run(self._talk(Conversation(board, script(board), results), tries))
        return results

    def _discover(self) -> None:
        try:
            self._runner.run(self._start_scanning())
        except BleakBluetoothNotAvailableError as error:
            raise BoardError(
                f"Bluetooth is not available: {str(error.args[0]).rstrip('.')}. "
                "Plug in an adapter, turn Bluetooth on, or use cables."
            ) from None
        except _LINK_ERRORS as error:
            raise BoardError(
                f"no Bluetooth adapter can be reached ({error}). Check that there is one and that "
                "Bluetooth is on, or use cables."
            ) from None
        self.wait(_DISCOVERY_S)

    async def _start_scanning(self) -> None:
        if self._scanner is None:
            scanner = BleakScanner(self._heard, backend=self._adapter.scanner_backend)
            await scanner.start()
            self._scanner = scanner

    async def _stop_scanning(self) -> None:
        scanner, self._scanner = self._scanner, None
        if scanner:
            with suppress(*_LINK_ERRORS):
                await scanner.stop()

    async def _listen(self, seconds: float) -> None:
        until = self.clock.now() + seconds
        try:
            await self._start_scanning()
        except _LINK_ERRORS as error:  # The boards run on, and no event depends on a scan.
            warn(f"cannot scan for the boards' status ({error}).")
        while (left := until - self.clock.now()) > 1e-6:
            await self._adapter.pause(min(left, 0.25))

    def _heard(self, device: BLEDevice, advertisement: AdvertisementData) -> None:
        if seen := glance(advertisement.manufacturer_data.get(_COMPANY, b"")):
            self._devices[seen[0]] = device
            self._statuses[seen[0]] = seen[1], self.clock.now()

    async def _talk(self, talk: Conversation[Any], tries: int) -> None:
        """Carry a conversation through, over as many connections as that takes."""
        failures = 0
        while talk.command:
            await self._stop_scanning()  # Some adapters cannot scan and connect at once.
            link = _Connection(self._adapter, str(talk.board.id), self._key)
            try:
                if (device := self._devices.get(str(talk.board.id))) is None:
                    raise BleakError("not heard")
                await link.open(device)
                while talk.command:
                    talk.hear(*await link.ask(talk.command))
                    failures = 0
            except _LINK_ERRORS:
                failures += 1
            finally:
                await link.close()
            if failures >= tries:
                talk.board.fail(
                    "hung up on our commands: it may have another swarm key. Flash it by cable."
                    if link.greeted
                    else "cannot be reached over the air. Check its power, or move it closer."
                )
                return
            if failures:  # BlueZ forgets a device that it has not heard lately.
                await self._listen(0.6)


def glance(payload: bytes) -> tuple[str, int] | None:
    """Board id and status byte from the manufacturer data, or None if a stranger sent it."""
    if len(payload) != air.SIZE - 7 or payload[0] != air.VERSION:
        return None
    return payload[3:6].hex(), payload[8]


class _Connection:
    def __init__(self, adapter: Adapter, board: str, key: bytes) -> None:
        self._adapter, self._board, self._key = adapter, int(board, 16), key
        self._client: BleakClient | None = None
        self._chunks: deque[bytes] = deque()
        self.greeted = False

    async def open(self, device: BLEDevice) -> None:
        backend = self._adapter.client_backend
        self._client = client = BleakClient(device, timeout=_CONNECT_S, backend=backend)
        await client.connect()
        await client.start_notify(gatt.REPLIES, lambda _, data: self._chunks.append(bytes(data)))
        challenge = bytes(await client.read_gatt_char(gatt.CHALLENGE))
        nonce = secrets.token_bytes(NONCE_SIZE)
        await client.write_gatt_char(gatt.COMMANDS, nonce, response=True)
        self._session = Session(self._key, self._board, challenge, nonce, host=True)
        self.greeted = True

    async def ask(self, command: str) -> tuple[list[str], float]:
        assert self._client
        sealed = self._session.seal(control.encode(control.COMMAND, 0, command).rstrip())
        for at in range(0, len(sealed), _CHUNK):
            await self._client.write_gatt_char(
                gatt.COMMANDS, sealed[at : at + _CHUNK], response=True
            )
        clock = self._adapter.clock
        sent_at = clock.now()
        while clock.now() < sent_at + _REPLY_S and (self._chunks or self._client.is_connected):
            if not self._chunks:
                await self._adapter.pause(0.01)
            elif (line := self._session.open(self._chunks.popleft())) is not None:
                if frame := control.decode(control.REPLY, line):
                    return frame[1], sent_at
                break
        raise TimeoutError

    async def close(self) -> None:
        if self._client:
            with suppress(*_LINK_ERRORS):
                await self._client.disconnect()
