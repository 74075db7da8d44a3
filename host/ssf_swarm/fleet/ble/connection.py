"""One authenticated connection to one board. See protocol_spec/gatt.md."""

import asyncio
import secrets
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from itertools import accumulate
from typing import Any

from bleak import BleakClient
from bleak.backends.device import BLEDevice
from bleak.exc import BleakError

from ssf_node import framing, gatt
from ssf_node.auth import NONCE_SIZE, TAG_SIZE, AuthSession
from ssf_swarm.errors import logged
from ssf_swarm.fleet.base import Clock
from ssf_swarm.fleet.conversation import Conversation
from ssf_swarm.log import Log

BLEAK_ERRORS = (BleakError, OSError, EOFError)  # TimeoutError is an OSError.

_CONNECT_S = 8.0
_SILENCE_S = 3.0
_HANG_UP_S = 1.0
_SEAL_SIZE = 1 + TAG_SIZE
_GOODBYE = bytes(_SEAL_SIZE)  # A wrong tag, at which every release hangs up.
_TICK_S = 0.001
_DRIFT = 200e-6


_log = Log(__name__)


class LinkError(Exception):
    """The connection is of no more use. The message says why, and bleak's error is the cause."""


class Connection:
    def __init__(self, board: str, device: BLEDevice, backend: Any, clock: Clock) -> None:
        self._board = board
        self._client = BleakClient(
            device, self._lost, [gatt.SERVICE], timeout=_CONNECT_S, backend=backend
        )
        self._clock = clock
        self._notified: asyncio.Queue[tuple[bytes, float] | LinkError] = asyncio.Queue()
        self._gone = asyncio.Event()
        self._awaited: deque[tuple[int, float]] = deque()  # sealed size, and when it was sent
        self._notified_at = 0.0
        self._chunk = gatt.MIN_CHUNK  # BlueZ does not report the MTU, and Picos botch long writes.
        self._streams = False  # Whether the board takes commands sent ahead, and stamps replies.
        self._stamp: tuple[int, float, float] | None = None
        self.challenged = self.trusted = False

    async def open(self) -> None:
        """Raises what bleak does, since that tells a full adapter from an absent board."""
        await self._client.connect()
        self._notified = asyncio.Queue()  # BlueZ may have lost the link and tried again.
        self._gone.clear()

    async def handshake(self, key: bytes) -> None:
        async with _guarded():
            await self._client.start_notify(gatt.REPLIES, self._note)
            challenge = bytes(await self._client.read_gatt_char(gatt.CHALLENGE))
            nonce = secrets.token_bytes(NONCE_SIZE)
            await self._client.write_gatt_char(gatt.COMMANDS, nonce, response=True)
        self.challenged = True
        self._session = AuthSession(key, int(self._board, 16), challenge, nonce, host=True)
        # One packet each way: in time for the board's patience, and the best fix on its clock.
        await self._send([b""])
        line, earliest, latest = await self._receive()
        self.trusted = True
        if len(line) >= 3:
            self._streams = True
            self._chunk = max(gatt.MIN_CHUNK, min(line[2], gatt.MAX_CHUNK))
            self._narrow(line, earliest, latest)

    async def advance(self, conversation: Conversation[Any]) -> None:
        """Send as many commands as the board has room for, and pass on one reply."""
        lines: list[bytes] = []
        room = gatt.WINDOW - sum(size for size, _ in self._awaited)
        for at in range(len(self._awaited), len(conversation.unanswered) if self._streams else 1):
            line = framing.encode(framing.COMMAND, 0, conversation.unanswered[at]).rstrip()
            if (room := room - len(line) - _SEAL_SIZE) < 0:
                break
            lines.append(line)
        if self._notified.empty() or not self._awaited:  # Else there is soon room for more at once.
            await self._send(lines)
        line, earliest, latest = await self._receive()
        if self._streams:
            earliest, latest = self._narrow(line, earliest, latest)
        if (frame := framing.decode(framing.REPLY, line)) is None:
            raise LinkError("its reply was no control frame")
        _log.frame(self._clock.now(), self._board, f"< {' '.join(frame[1])}")
        conversation.hear(frame[1], (earliest + latest) / 2, (latest - earliest) / 2 + _TICK_S)

    async def close(self) -> None:
        """Have the board hang up: BlueZ takes 2 s to do that, and Windows may never."""
        try:
            if self._client.is_connected:
                with suppress(LinkError):
                    async with _guarded(_HANG_UP_S):
                        await self._write(_GOODBYE)
                        await self._gone.wait()
        finally:
            with logged(_log, f"disconnecting from board {self._board}", *BLEAK_ERRORS):
                await self._client.disconnect()

    async def _send(self, lines: list[bytes]) -> None:
        for line in filter(None, lines):
            _log.frame(self._clock.now(), self._board, f"> {line.decode()}")
        sealed = [self._session.sign(line) for line in lines]
        stream = b"".join(sealed)
        ends = deque(zip(accumulate(map(len, sealed)), sealed, strict=True))
        try:
            for at in range(0, len(stream), self._chunk):
                while ends and ends[0][0] <= at + self._chunk:
                    self._awaited.append((len(ends.popleft()[1]), self._clock.now()))
                async with _guarded():
                    await self._write(stream[at : at + self._chunk])
        except LinkError as error:
            self._notified.put_nowait(error)  # The replies that came before the break still count.

    async def _write(self, data: bytes) -> None:
        await self._client.write_gatt_char(gatt.COMMANDS, data, response=not self._streams)

    async def _receive(self) -> tuple[bytes, float, float]:
        """The next reply, and two moments between which the board made it."""
        session = self._session
        began = self._notified_at if session.inbox else None
        data = b""
        while True:
            try:
                line = session.verify(data)
            except ValueError as error:
                raise LinkError(
                    "a reply had a wrong signature, or a part of it was lost"
                ) from error
            if line is not None and began is not None:
                if not self._awaited:
                    raise LinkError("it replied to no command")
                return line, self._awaited.popleft()[1], began
            async with _guarded():
                notified = await self._notified.get()
            if isinstance(notified, LinkError):
                raise notified
            data, self._notified_at = notified
            began = self._notified_at if began is None else began

    def _narrow(self, line: bytes, earliest: float, latest: float) -> tuple[float, float]:
        """The board's stamp says how long after its last reply this one was made."""
        stamp = int.from_bytes(line[:2], "big")
        earliest -= _TICK_S
        if self._stamp:
            step_s = ((stamp - self._stamp[0]) & 0xFFFF) * _TICK_S
            after = max(earliest, self._stamp[1] + step_s * (1 - _DRIFT))
            before = min(latest, self._stamp[2] + step_s * (1 + _DRIFT))
            if after <= before:
                earliest, latest = after, before
        self._stamp = stamp, earliest, latest
        return earliest, latest

    def _note(self, _: object, data: bytearray) -> None:
        self._notified.put_nowait((bytes(data), self._clock.now()))

    def _lost(self, _: object) -> None:
        self._notified.put_nowait(LinkError("the connection was closed"))
        self._gone.set()


@asynccontextmanager
async def _guarded(seconds: float = _SILENCE_S) -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(seconds):
            yield
    except TimeoutError as error:
        raise LinkError(f"nothing came for {seconds:g} s") from error
    except BLEAK_ERRORS as error:
        raise LinkError(repr(error)) from error
