"""A simulated BLE connection between host and board. Data moves only at connection events.

The timings are BlueZ's defaults where those are known, and slow guesses where they are not.
docs/robots.md lists them. Do not tune them to meet a performance target.
"""

import asyncio
import math
import random
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from bleak.exc import BleakError

from ssf_swarm.virtual.air import Air

from .gatt import Central
from .stack import VirtualBLE

_PACKET_BYTES = 27  # With no data length extension.
_HEADER_BYTES = 7  # The headers of L2CAP and ATT together.
_USUAL_INTERVAL_S = 0.045


@dataclass(frozen=True)
class Timings:
    interval_s: float
    discovery_s: float
    """Service discovery at an interval of 45 ms or less. It grows with a longer interval."""
    disconnect_s: float
    supervision_s: float
    """The silence after which a link counts as lost."""
    connections: int
    packets_per_event: int
    """The limit applies to each direction separately."""
    buffers: int
    """How many writes without response can be queued."""
    missed: float
    """The share of advertisements that a scan or a connection attempt does not hear."""
    drops_writes: bool = False
    """Whether a write without response is dropped, instead of waiting, when the queue is full."""
    duplicates_s: float = 0.0
    """A scan reports a device at most once in this time, even if its data changes."""
    forgets_after_s: float = math.inf
    """A device that has not been heard for this long cannot be connected to."""


TIMINGS = {
    "bluez": Timings(_USUAL_INTERVAL_S, 1.0, 2.0, 0.42, 3, 4, 8, 0.5, False, 10.24, 30),
    "macos": Timings(0.03, 1.0, 0.1, 0.72, 3, 4, 8, 0.5, drops_writes=True),
    "instant": Timings(0.0075, 0.0, 0.0, 0.0, 128, 64, 64, 0.0),
}


@dataclass
class _Message:
    size: int
    packets: int
    """How many packets have yet to be sent."""
    ready_at: float
    arrive: Callable[[], object]


class _Direction:
    """One direction of a link."""

    def __init__(self) -> None:
        self.waiting: deque[_Message] = deque()

    def add(self, size: int, arrive: Callable[[], object], ready_at: float = 0.0) -> None:
        packets = math.ceil((size + _HEADER_BYTES) / _PACKET_BYTES)
        self.waiting.append(_Message(size, packets, ready_at, arrive))

    def carry(self, packets: int, now: float) -> None:
        while self.waiting and packets > 0 and (first := self.waiting[0]).ready_at <= now:
            first.packets, packets = first.packets - packets, packets - first.packets
            if first.packets <= 0:
                self.waiting.popleft().arrive()


class VirtualConnection:
    def __init__(
        self, air: Air, radio: VirtualBLE, timings: Timings, mtu: int, rng: random.Random
    ) -> None:
        self._lock = air.timeline.lock
        self._faults = air.scene.faults
        self._timeline = air.timeline
        self._radio = radio
        self._timings = timings
        self._rng = rng
        self._to_board = _Direction()
        self._to_host = _Direction()
        self._subscribers: dict[int, Callable[[bytearray], None] | None] = {}
        self._event = asyncio.Event()
        self._up = True
        self.closed = asyncio.Event()
        self.on_closed: Callable[[], None] = lambda: None
        self._central = Central(
            mtu, self._notify, self._drop, timings.interval_s, self._unsent, self._fade
        )
        radio.accept(self._central)
        self._life = asyncio.create_task(self._run_events())

    async def discover(self) -> None:
        stretch = max(1, self._timings.interval_s / _USUAL_INTERVAL_S)
        await asyncio.sleep(self._timings.discovery_s * stretch)
        await self._until(lambda: self._up)

    async def read(self, handle: int) -> bytes:
        return await self._request(0, partial(self._radio.gatts_read, handle)) or b""

    async def write(self, handle: int, data: bytes) -> None:
        if len(data) > self._central.mtu - 3:  # A long write prepares each piece, then executes.
            for _ in range(0, len(data), self._central.mtu - 5):
                await self._request(self._central.mtu - 3, lambda: None)
        await self._request(len(data), partial(self._radio.receive_write, handle, data))

    async def post(self, handle: int, data: bytes) -> None:
        """Write without response. Returns once the write is queued, or dropped."""
        if len(data) > self._central.mtu - 3:
            raise BleakError("[org.bluez.Error.Failed] Failed to initiate write")
        if self._timings.drops_writes and len(self._to_board.waiting) >= self._timings.buffers:
            return
        await self._until(lambda: len(self._to_board.waiting) < self._timings.buffers)
        self._to_board.add(len(data), partial(self._radio.receive_write, handle, data))

    async def subscribe(self, handle: int, callback: Callable[[bytearray], None] | None) -> None:
        await self._request(2, lambda: None)
        self._subscribers[handle] = callback

    async def disconnect(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(self._timings.disconnect_s):
                await self.closed.wait()
        with self._lock:
            self._radio.end_connection(self._central)
        await self.closed.wait()

    async def _request(self, size: int, serve: Callable[[], bytes | None]) -> bytes | None:
        """Send a request at one connection event, and get its response at a later one."""
        responses: list[bytes | None] = []

        def arrive() -> None:
            response = serve()
            self._to_host.add(len(response or b""), partial(responses.append, response))

        self._to_board.add(size, arrive)
        await self._until(lambda: bool(responses))
        return responses[0]

    async def _until(self, ready: Callable[[], bool]) -> None:
        while not self.closed.is_set():
            if ready():
                return
            await self._event.wait()
        raise BleakError("Not connected")

    async def _run_events(self) -> None:
        while self._up:
            await asyncio.sleep(self._timings.interval_s)
            with self._lock:
                # Carry data to the host first, so that a response comes at a later event.
                for lane in (self._to_host, self._to_board):
                    if self._up:
                        lane.carry(self._timings.packets_per_event, self._timeline.time)
            self._event.set()
            self._event.clear()
        if not self._central.told_to_go:
            await asyncio.sleep(self._timings.supervision_s)
            with self._lock:
                self._radio.end_connection(self._central)
        self.closed.set()
        self._event.set()
        self.on_closed()

    def _notify(self, handle: int, data: bytes) -> None:
        self._to_host.add(len(data), partial(self._deliver, handle, data), self._radio.busy_until())

    def _unsent(self) -> list[int]:
        return [message.size for message in self._to_host.waiting]

    def _fade(self) -> None:
        """Silence the link. Both ends notice only at the supervision timeout."""
        self._up = False
        self._to_board.waiting.clear()

    def _deliver(self, handle: int, data: bytes) -> None:
        subscriber = self._subscribers.get(handle)
        if subscriber and self._rng.random() >= self._faults.notifications_lost:
            subscriber(bytearray(data))

    def _drop(self) -> None:
        self._up = False
        self._to_board.waiting.clear()
        self._to_host.waiting.clear()
