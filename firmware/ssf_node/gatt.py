"""Control frames over a GATT service, for the holder of the swarm key. See protocol_spec/gatt.md.

One connection at a time. It is dropped at its first fault, and whenever it has gone PATIENCE_MS
without an authentic command. It allows longer for the first, if hosts are seen to need that for
their service discovery. A poll answers at most one command, and only once the replies before it
have all but left, so a host that sends ahead neither holds the loop nor fills the heap.
"""

from .auth import NONCE_SIZE, AuthSession
from .compat import TYPE_CHECKING, const, ticks_diff

if TYPE_CHECKING:
    from typing import Any, Callable

    from .hardware import Hardware

SERVICE = "5f5f0000-7a3e-4c1d-9b62-53f0c0de2b17"
CHALLENGE = "5f5f0001-7a3e-4c1d-9b62-53f0c0de2b17"
COMMANDS = "5f5f0002-7a3e-4c1d-9b62-53f0c0de2b17"
REPLIES = "5f5f0003-7a3e-4c1d-9b62-53f0c0de2b17"
IDLE_TIMEOUT_MS = const(5000)
MIN_CHUNK = const(20)
MAX_CHUNK = const(244)
WINDOW = const(512)  # The bytes of sealed commands that a host may have unanswered.

_IRQ_CONNECT = const(1)
_IRQ_DISCONNECT = const(2)
_IRQ_WRITE = const(3)
_IRQ_MTU = const(21)
_READ = const(0x02)
_WRITE = const(0x0C)  # with response, or without
_NOTIFY = const(0x10)
_SLOW_HOST_MS = const(12_000)
_MAX_QUEUED = const(48)


class Gatt:
    def __init__(
        self, hardware: "Hardware", board: int, key: bytes, answer: "Callable[[bytes], bytes]"
    ) -> None:
        self._hardware = hardware
        self._ble: "Any" = hardware.ble  # The stubs have the GATT calls' signatures wrong.
        self._board = board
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
        """Offer the service. A restart of the radio forgets it, and any connection."""
        uuid = self._hardware.uuid
        offered = ((uuid(CHALLENGE), _READ), (uuid(COMMANDS), _WRITE), (uuid(REPLIES), _NOTIFY))
        (handles,) = self._ble.gatts_register_services(((uuid(SERVICE), offered),))
        self._challenge_handle, self._commands_handle, self._replies_handle = handles
        self._ble.gatts_set_buffer(self._commands_handle, MAX_CHUNK)
        self._reset()

    def irq(self, event: int, data: "Any") -> None:
        # An event that cannot be queued breaks the seal or runs out the patience: both disconnect.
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
        if self._queue or self.connection is not None:  # Apart, as a large call frame allocates.
            self._serve(now)

    def drop(self) -> None:
        if self.connection is not None:
            self._hang_up(self.connection)
            self._reset()

    def _serve(self, now: int) -> None:
        for _ in range(len(self._queue)):
            event, connection, value = self._queue.pop(0)
            # Some NimBLE versions report the MTU before the connection.
            if self.connection is None and event in (_IRQ_CONNECT, _IRQ_MTU):
                self.connection = connection
                self._heard_at = now
            if connection != self.connection:
                if event != _IRQ_DISCONNECT:
                    self._hang_up(connection)
            elif event == _IRQ_DISCONNECT:
                self._reset()
            elif event == _IRQ_MTU:
                self._chunk = min(value - 3, MAX_CHUNK)
            elif event == _IRQ_WRITE:
                self._take(value)
        if self._session and self._session.inbox and len(self._outbox) < self._chunk:
            self._execute(self._session, now)
        if self.connection is not None:
            if ticks_diff(now, self._heard_at) > (
                IDLE_TIMEOUT_MS if self._authenticated else self._opening_ms
            ):
                if not self._authenticated:
                    self._opening_ms = _SLOW_HOST_MS
                self.drop()
            elif self._outbox:
                self._send(self.connection)

    def _take(self, data: bytes) -> None:
        session = self._session
        if session is None and len(data) == NONCE_SIZE:
            self._session = AuthSession(self._key, self._board, self._challenge, data, False)
        elif session and len(session.inbox) + len(data) <= WINDOW:
            session.inbox += data
        else:
            self.drop()

    def _execute(self, session: AuthSession, now: int) -> None:
        try:
            line = session.verify()
        except ValueError:  # Also how a host says that it is done.
            self.drop()
            return
        if line is not None:
            if not self._authenticated and ticks_diff(now, self._heard_at) < IDLE_TIMEOUT_MS // 2:
                self._opening_ms = IDLE_TIMEOUT_MS
            self._heard_at, self._authenticated = now, True
            stamp = (self._hardware.ticks_ms() & 0xFFFF).to_bytes(2, "big")
            reply = self._answer(line).rstrip() if line else bytes((self._chunk,))
            if session is self._session:  # The command may have ended the connection.
                self._outbox += session.sign(stamp + reply)

    def _send(self, connection: int) -> None:
        try:
            self._ble.gatts_notify(connection, self._replies_handle, self._outbox[: self._chunk])
        except OSError:
            return  # The stack is out of buffers; the next poll tries again.
        self._outbox = self._outbox[self._chunk :]

    def _hang_up(self, connection: int) -> None:
        try:
            self._ble.gap_disconnect(connection)
        except OSError:
            return  # It is going already.

    def _reset(self) -> None:
        self.connection = self._session = None
        self._outbox = b""
        self._chunk, self._authenticated = MIN_CHUNK, False
        # Drawn now, so that it is in place before the next central can ask for it.
        self._challenge = self._hardware.urandom(NONCE_SIZE)
        try:
            self._ble.gatts_write(self._challenge_handle, self._challenge)
        except OSError:
            return  # The radio is down. It registers us again when it is back.
