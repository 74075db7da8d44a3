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
from ssf_swarm.fleet.conversation import COMMAND_S, Conversation
from ssf_swarm.log import Log

BLEAK_ERRORS = (BleakError, OSError, EOFError)  # TimeoutError is an OSError.

# Sequence numbers run from 1 to this. That is more commands than can be unanswered at once, and
# only two digits, since every byte costs air time.
_SEQUENCES = 99
_CONNECT_S = 8.0  # Below the 12 s for which a board waits for a slow host's first command.
_SILENCE_S = 3.0  # Time-out for a read or write. A board's stack serves those, not its main loop.
_HANG_UP_S = 1.0
_OVERHEAD = 1 + TAG_SIZE  # A signed frame's length byte and tag.
_GOODBYE = bytes(_OVERHEAD)  # A frame with a wrong tag, which makes any firmware release hang up.
_BURST = 4  # When paced, one write in this many awaits a response, which empties the host's queue.
_TICK_S = 0.001
_DRIFT = 200e-6  # The largest assumed difference in rate between a board's clock and the host's.


_log = Log(__name__)


class LinkError(Exception):
    """The connection is of no more use. The message says why, and bleak's error is the cause."""


class Connection:
    def __init__(
        self, board: str, device: BLEDevice, backend: Any, clock: Clock, paced: bool
    ) -> None:
        """`paced` is for a host that drops writes without response when its queue is full."""
        self._board = board
        self._paced = paced
        self._allows_no_response = False  # Whether its GATT table allows write without response.
        self._writes = 0
        self._acknowledges = False
        self._received = 0
        self._acknowledged = -1
        self._client = BleakClient(
            device, self._on_disconnect, [gatt.SERVICE], timeout=_CONNECT_S, backend=backend
        )
        self._clock = clock
        self._notified: asyncio.Queue[tuple[bytes, float] | LinkError] = asyncio.Queue()
        self._gone = asyncio.Event()
        # For each unanswered command: its size, and when it was sent.
        self._awaited: deque[tuple[int, float]] = deque()
        self._notified_at = 0.0
        self._chunk = gatt.MIN_CHUNK  # BlueZ does not report the MTU, and Picos botch long writes.
        self._streams = False  # Whether the board takes pipelined commands and timestamps replies.
        self._stamp: tuple[int, float, float] | None = None
        self.challenged = self.trusted = False
        self.clock_error_s = 0.0

    async def open(self) -> None:
        """Connect. Errors from bleak are passed on as they are."""
        await self._client.connect()
        self._notified = asyncio.Queue()  # BlueZ may have lost the link and tried again.
        self._gone.clear()

    async def handshake(self, key: bytes, is_retry: bool) -> None:
        # A retry ignores the GATT properties: the host may have cached those of another firmware.
        commands = None if is_retry else self._client.services.get_characteristic(gatt.COMMANDS)
        self._allows_no_response = (
            commands is not None and "write-without-response" in commands.properties
        )
        async with _guarded():
            await self._client.start_notify(gatt.REPLIES, self._on_notification)
            challenge = bytes(await self._client.read_gatt_char(gatt.CHALLENGE))
            nonce = secrets.token_bytes(NONCE_SIZE)
            await self._write(nonce)
        self.challenged = True
        self._session = AuthSession(key, int(self._board, 16), challenge, nonce, host=True)
        # Begin with an empty frame. It is quick, so it arrives before the board's time-out, and the
        # reply gives the most precise reading of the board's clock.
        await self._send([b""])
        line, earliest, latest = await self._receive()
        self.trusted = True
        if len(line) >= 3:
            self._streams = True
            self._chunk = max(gatt.MIN_CHUNK, min(line[2], gatt.MAX_CHUNK))
            self._narrow(line, earliest, latest)
            self._acknowledges = any(line[3:4])
            await self._acknowledge()

    async def advance(self, conversation: Conversation[Any], sequence: int) -> None:
        """Send as many commands as the board has room for, and pass on one reply.

        `sequence` counts the commands that this board has answered, over all connections.
        """
        lines: list[bytes] = []
        room = gatt.WINDOW - sum(size for size, _ in self._awaited)
        for at in range(len(self._awaited), len(conversation.unanswered) if self._streams else 1):
            number = (sequence + at) % _SEQUENCES + 1
            line = framing.encode(framing.COMMAND, number, conversation.unanswered[at]).rstrip()
            if (room := room - len(line) - _OVERHEAD) < 0:
                break
            lines.append(line)
        # If replies are waiting, read them first: that makes room to send more in one write.
        if self._notified.empty() or not self._awaited:
            await self._send(lines)
        line, earliest, latest = await self._receive()
        if self._streams:
            earliest, latest = self._narrow(line, earliest, latest)
        if (frame := framing.decode(framing.REPLY, line)) is None:
            raise LinkError("its reply was no control frame")
        _log.frame(self._clock.now(), self._board, f"< {' '.join(frame[1])}")
        within_s = (latest - earliest) / 2 + _TICK_S
        self.clock_error_s = max(self.clock_error_s, within_s)
        conversation.hear(frame[1], (earliest + latest) / 2, within_s)

    async def close(self) -> None:
        """Disconnect by making the board hang up. BlueZ itself takes 2 s, and Windows may never."""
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
        signed = [self._session.sign(line) for line in lines]
        stream = b"".join(signed)
        ends = deque(zip(accumulate(map(len, signed)), signed, strict=True))
        try:
            for at in range(0, len(stream), self._chunk):
                while ends and ends[0][0] <= at + self._chunk:
                    self._awaited.append((len(ends.popleft()[1]), self._clock.now()))
                async with _guarded():
                    await self._write(stream[at : at + self._chunk])
        except LinkError as error:
            self._notified.put_nowait(error)  # The replies that came before the break still count.

    async def _write(self, data: bytes) -> None:
        self._writes += 1
        may_omit = self._streams or self._allows_no_response
        response = not may_omit or (self._paced and self._writes % _BURST == 0)
        await self._client.write_gatt_char(gatt.COMMANDS, data, response=response)

    async def _acknowledge(self) -> None:
        """Tell the board how many notifications have arrived, if it needs that to send more."""
        if self._acknowledges and self._acknowledged != self._received:
            self._acknowledged = self._received
            async with _guarded():
                await self._write(gatt.ACK + bytes([self._received & 0xFF]))

    async def _receive(self) -> tuple[bytes, float, float]:
        """The next reply, and the earliest and latest time at which the board can have made it."""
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
            if self._notified.empty():
                await self._acknowledge()
            async with _guarded(COMMAND_S):
                notified = await self._notified.get()
            if isinstance(notified, LinkError):
                raise notified
            data, self._notified_at = notified
            began = self._notified_at if began is None else began

    def _narrow(self, line: bytes, earliest: float, latest: float) -> tuple[float, float]:
        """Tighten the bounds on a reply's time, using its timestamp and the previous reply's."""
        stamp = int.from_bytes(line[:2], "big")
        earliest -= _TICK_S
        if self._stamp:
            step_s = ((stamp - self._stamp[0]) & 0xFFFF) * _TICK_S
            after = max(earliest, self._stamp[1] + step_s * (1 - _DRIFT))
            before = min(latest, self._stamp[2] + step_s * (1 + _DRIFT))
            if after <= before:
                earliest = after
                latest = before
        self._stamp = stamp, earliest, latest
        return earliest, latest

    def _on_notification(self, _: object, data: bytearray) -> None:
        self._received += 1
        self._notified.put_nowait((bytes(data), self._clock.now()))

    def _on_disconnect(self, _: object) -> None:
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
