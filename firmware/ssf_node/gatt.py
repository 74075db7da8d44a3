"""A GATT service that takes commands from a host with the swarm key. See protocol_spec/gatt.md.

The node serves one connection at a time, and hangs up at a wrong signature or when no authentic
command has come for IDLE_TIMEOUT_MS. A poll executes at most one command, and only once the earlier
replies are nearly sent, so a host that pipelines commands cannot stall the loop or fill the heap.

On BTstack the host acknowledges notifications, and only a few may be unacknowledged. That is
because BTstack queues notifications on the heap when out of buffers, and leaks them if links break.
"""

from .auth import NONCE_SIZE, AuthSession
from .compat import TYPE_CHECKING, const, ticks_diff

if TYPE_CHECKING:
    from typing import Any, Callable

    from .hardware import Hardware
    from .radio import Radio

SERVICE = "5f5f0000-7a3e-4c1d-9b62-53f0c0de2b17"
CHALLENGE = "5f5f0001-7a3e-4c1d-9b62-53f0c0de2b17"
COMMANDS = "5f5f0002-7a3e-4c1d-9b62-53f0c0de2b17"
REPLIES = "5f5f0003-7a3e-4c1d-9b62-53f0c0de2b17"
IDLE_TIMEOUT_MS = const(5000)
MIN_CHUNK = const(20)
MAX_CHUNK = const(244)
WINDOW = const(512)  # The bytes of signed commands that a host may have unanswered.
ACK = b"\xff\xff"  # Followed by one byte: the notifications received so far, modulo 256.

_IRQ_CONNECT = const(1)
_IRQ_DISCONNECT = const(2)
_IRQ_WRITE = const(3)
_IRQ_MTU = const(21)
_READ = const(0x02)
_WRITE = const(0x0C)  # with response, or without
_NOTIFY = const(0x10)
_SLOW_HOST_MS = const(12_000)  # A first command's time limit, if service discovery proved slow.
_MAX_QUEUED = const(48)  # Writes: a full WINDOW in the smallest chunks, and acknowledgements.
_IN_FLIGHT = const(4)  # Unacknowledged notifications. A controller is assumed to buffer this many.
_HANG_UP_MS = const(4000)  # Restart the radio if a disconnection takes longer than this.
_LOW_HEAP = const(20_000)  # Bytes. With less free heap, `_check_heap` resets the board.


class Gatt:
    def __init__(
        self, hardware: "Hardware", radio: "Radio", key: bytes, answer: "Callable[[bytes], bytes]"
    ) -> None:
        self._hardware = hardware
        self._ble: "Any" = hardware.ble  # The stubs have the GATT calls' signatures wrong.
        self._radio = radio
        self._key = key
        self._answer = answer
        self._queue: "list[tuple[int, int, Any]]" = []
        self._heard_at = 0
        self._opening_ms = IDLE_TIMEOUT_MS
        self._authenticated = False  # Whether this connection has brought an authentic command.
        self.connection: "int | None" = None
        self._session: "AuthSession | None" = None
        self._outbox = self._challenge = b""
        self.register()

    def register(self) -> None:
        """Register the service. Needed after each radio restart, which also ends any connection."""
        uuid = self._hardware.uuid
        offered = ((uuid(CHALLENGE), _READ), (uuid(COMMANDS), _WRITE), (uuid(REPLIES), _NOTIFY))
        (handles,) = self._ble.gatts_register_services(((uuid(SERVICE), offered),))
        self._challenge_handle, self._commands_handle, self._replies_handle = handles
        self._ble.gatts_set_buffer(self._commands_handle, MAX_CHUNK)
        self._closing: "int | None" = None  # A connection that the stack was told to end.
        self._closing_at = 0
        self._reset()

    def irq(self, event: int, data: "Any") -> None:
        # Dropping an event is safe: a wrong signature or a time-out then ends the connection.
        if len(self._queue) >= _MAX_QUEUED + (0 if event == _IRQ_WRITE else 8):
            return
        try:
            if event == _IRQ_WRITE:
                # Read here, before the next write replaces the value.
                self._queue.append((event, data[0], self._ble.gatts_read(data[1])))
            elif event in (_IRQ_CONNECT, _IRQ_DISCONNECT, _IRQ_MTU):
                self._queue.append((event, data[0], data[1]))
        except MemoryError:
            return

    def poll(self, now: int) -> None:
        # Call `_serve` only if there is work, since its large call frame comes from the heap.
        if self._queue or self.connection is not None or self._closing is not None:
            self._serve(now)

    def drop(self) -> None:
        if self.connection is not None:
            self._hang_up(self.connection)
            self._reset()

    def _serve(self, now: int) -> None:
        for _ in range(len(self._queue)):
            event, connection, value = self._queue.pop(0)
            if event == _IRQ_DISCONNECT and connection == self._closing:
                self._closing = None
            # Some NimBLE versions report the MTU before the connection.
            if self.connection is None and event in (_IRQ_CONNECT, _IRQ_MTU):
                self.connection = connection
                self._heard_at = now
            if connection != self.connection:
                if event != _IRQ_DISCONNECT:
                    self._hang_up(connection)
            elif event == _IRQ_DISCONNECT:
                self._check_heap()
                self._reset()
            elif event == _IRQ_MTU:
                self._chunk = min(value - 3, MAX_CHUNK)
            elif event == _IRQ_WRITE:
                self._take(value)
        if self._closing is not None and ticks_diff(now, self._closing_at) > _HANG_UP_MS:
            self._closing = None
            self._radio.restart_soon()  # NimBLE can hold a connection that it does not know of.
        if self._session and self._session.inbox and len(self._outbox) < self._chunk:
            self._execute(self._session, now)
        if self.connection is None:
            return
        timeout_ms = IDLE_TIMEOUT_MS if self._authenticated else self._opening_ms
        if ticks_diff(now, self._heard_at) > timeout_ms:
            if not self._authenticated:
                self._opening_ms = _SLOW_HOST_MS
            self.drop()
        elif self._outbox and (self._acked < 0 or self._notified - self._acked & 0xFF < _IN_FLIGHT):
            self._send(self.connection)

    def _check_heap(self) -> None:
        """Reset if heap is low after a 0.1.0 host, which never acknowledges, so BTstack leaks."""
        hardware = self._hardware
        if hardware.queues_notifications and self._authenticated and self._acked < 0:
            hardware.collect()
            if 0 <= hardware.free_heap() < _LOW_HEAP:
                hardware.reset()

    def _take(self, data: bytes) -> None:
        session = self._session
        if session is None and len(data) == NONCE_SIZE:
            self._session = AuthSession(
                self._key, self._radio.board_id, self._challenge, data, False
            )
        elif len(data) == len(ACK) + 1 and data.startswith(ACK):
            self._acked = data[-1]
        elif session and len(session.inbox) + len(data) <= WINDOW:
            session.inbox += data
        else:
            self.drop()

    def _execute(self, session: AuthSession, now: int) -> None:
        try:
            line = session.verify()
        except ValueError:  # A host also sends a wrong signature to end the connection.
            self.drop()
            return
        if line is not None:
            if not self._authenticated and ticks_diff(now, self._heard_at) < IDLE_TIMEOUT_MS // 2:
                self._opening_ms = IDLE_TIMEOUT_MS
            self._authenticated = True
            stamp = (self._hardware.ticks_ms() & 0xFFFF).to_bytes(2, "big")
            limits = bytes((self._chunk, _IN_FLIGHT * self._hardware.queues_notifications))
            reply = self._answer(line).rstrip() if line else limits
            self._heard_at = self._hardware.ticks_ms()  # The command's time is not idle time.
            if session is self._session:  # The command may have ended the connection.
                self._outbox += session.sign(stamp + reply)

    def _send(self, connection: int) -> None:
        try:
            self._ble.gatts_notify(connection, self._replies_handle, self._outbox[: self._chunk])
        except OSError:
            return  # The stack is out of buffers; the next poll tries again.
        self._outbox = self._outbox[self._chunk :]
        self._notified += 1

    def _hang_up(self, connection: int) -> None:
        if connection != self._closing:
            self._closing, self._closing_at = connection, self._hardware.ticks_ms()
        try:
            self._ble.gap_disconnect(connection)
        except OSError:
            return  # The connection is already closing.

    def _reset(self) -> None:
        self.connection = self._session = None
        self._outbox = b""
        self._chunk, self._authenticated = MIN_CHUNK, False
        self._notified, self._acked = 0, -1  # Until the host first acknowledges, there is no limit.
        # Draw the next challenge now, so that it is in place before a central can read it.
        self._challenge = self._hardware.urandom(NONCE_SIZE)
        try:
            self._ble.gatts_write(self._challenge_handle, self._challenge)
        except OSError:
            return  # The radio is down. It calls `register` when it restarts.
