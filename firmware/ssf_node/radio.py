"""Scans and advertises through `bluetooth.BLE`, and restarts the radio when it gets stuck.

No other module scans or advertises. The IRQ handler queues packets in a ring buffer, and may run
between any two bytecodes of the main loop. It alone writes `_head`, and the main loop alone writes
`_tail`, so the ring needs no lock. The handler keeps no reference to its arguments, and must not
raise: MicroPython would unregister it for good.

The stack pre-empts the main loop for every advertisement, a stranger's too, so a flood would starve
the loop until the watchdog fired. Only the handler still runs then, so it is the handler that sheds
the load: it stops the scan, which `poll` resumes after a rest.

Nothing that runs in every slot allocates. That is why `poll` is split into small methods: a call
frame of more than 11 words comes from the heap.
"""

from array import array

from .advert import CALL_SIZE, SIZE, VERSION
from .compat import TYPE_CHECKING, const, ticks_diff

if TYPE_CHECKING:
    from typing import Any, Callable, Protocol

    from bluetooth import BLE

    class Service(Protocol):
        """The GATT service, as the radio needs it."""

        connection: "int | None"

        def irq(self, event: int, data: "Any") -> None: ...

        def register(self) -> None: ...

        def drop(self) -> None: ...


_IRQ_DISCONNECT = const(2)
_IRQ_SCAN_RESULT = const(5)
_RING = const(128)  # The ring's size in packets, of two words each.
_LAST = const(254)  # The index of the ring's last packet.
_FLOOD = const(64)  # This many advertisements with no `drain` mean that the loop cannot keep up.
_REST_MS = const(100)  # How long the scan then stays off.
_DEAD_SCAN_MS = const(400)  # The silence that `restart_if_deaf` allows: over three usual slots.
_SILENCE_MS = const(1500)  # Restart the radio if a scan hears nothing for this long.
_CONNECTED_SILENCE_MS = const(8000)  # The same, while a host may be connected to neighbours.
_MAX_SILENCE_MS = const(48_000)  # The wait doubles at each restart, up to this.
_REFUSING_MS = const(100)  # Restart the radio if the stack's calls keep failing for this long.
# The same on a connectable node: NimBLE refuses to advertise during a connection that it has not
# yet reported.
_UNREPORTED_MS = const(2000)
# A connectable node restarts its radio once, after it has been idle for this long.
_IDLE_RESTART_MS = const(180_000)


class Radio:
    def __init__(self, ble: "BLE") -> None:
        self._ble = ble
        self._ring = array("I", bytes(8 * _RING))  # sender, then frame << 8 | body
        self._head = self._tail = 0
        self._swarm = -1
        self._undrained = self._shed_at = 0
        self._flooded = self._resting = False
        self._scanning = self._connection_changed = self._refreshed = self._restart_asked = False
        self._alive = True
        self._alive_at = self._refused_at = self._refusals = 0
        self._silence_limit_ms = self._least_silence_ms = _SILENCE_MS
        self._data: "bytes | bytearray | None" = None
        self._interval_us = 0
        self._connectable = self._unsent = False
        self.gatt: "Service | None" = None
        self.on_token: "Callable[[memoryview], None] | None" = None
        self.scan_for_tokens = False  # Whether to scan for relayed tokens outside a run.
        self.scan_interval_us = self.scan_window_us = 0
        self.overflows = self.sheds = self.restarts = self.errors = 0
        self._activate()
        self.board_id = int.from_bytes(ble.config("mac")[1][3:], "big")

    def _irq(self, event: int, data: "Any") -> None:
        if event != _IRQ_SCAN_RESULT:
            if event <= _IRQ_DISCONNECT:
                self._connection_changed = True
            if self.gatt:
                self.gatt.irq(event, data)
            return
        self._undrained += 1
        if self._undrained >= _FLOOD:
            self._shed()
        adv, swarm = data[4], self._swarm
        if swarm >= 0:
            self._alive = True
        # Any adv_type will do: stacks disagree on what "not connectable" is called.
        if adv is None or len(adv) != SIZE:
            if adv and len(adv) == CALL_SIZE and adv[7] == VERSION and self.on_token:
                self.on_token(adv)
        elif (
            adv[8] << 8 | adv[9] == swarm
            and adv[7] == VERSION
            and adv[4] == 0xFF
            and adv[5] == 0xFF
            and adv[6] == 0xFF
        ):
            head = self._head
            after = head + 2 if head < _LAST else 0
            if after == self._tail:
                self.overflows += 1
                return
            self._ring[head] = adv[10] << 16 | adv[11] << 8 | adv[12]
            self._ring[head + 1] = adv[13] << 8 | adv[14]
            self._head = after

    def _shed(self) -> None:
        """Stop the scan, from the IRQ handler. Only the main loop may write `_scanning`."""
        self._undrained = 0
        self._flooded = True
        try:
            self._ble.gap_scan(None)  # type: ignore[arg-type]
        except OSError:
            return  # It is tried again if the flood goes on.

    def queued(self) -> int:
        """The number of packets in the ring."""
        return (self._head - self._tail) // 2 % _RING

    def drain(self, receive: "Callable[[int, int], None]") -> None:
        """Pass on the queued packets. Later ones wait, so that a flood cannot stall the loop."""
        self._undrained = 0
        ring, tail, head = self._ring, self._tail, self._head
        while tail != head:
            receive(ring[tail], ring[tail + 1])
            self._tail = tail = tail + 2 if tail < _LAST else 0

    def drop_queued(self) -> None:
        self._tail = self._head

    def listen(self, swarm: int, connections: bool = False) -> None:
        """Queue this swarm's packets from now on.

        A neighbour stops advertising while a host is connected to it. So if `connections` are to be
        expected, wait longer before restarting the scan.
        """
        self._swarm = swarm
        self._alive = True
        self._least_silence_ms = _CONNECTED_SILENCE_MS if connections and self.gatt else _SILENCE_MS

    def advertise(self, interval_ms: int, data: "bytes | bytearray", connectable: bool) -> None:
        """Send `data` from the next `poll` on, in place of what was being sent.

        The stack takes a copy, so the caller may fill the same buffer for its next call.
        """
        if len(data) > 31:  # BTstack would overrun its buffer.
            raise ValueError("advertisement too long")
        self._interval_us = interval_ms * 1000
        self._data = data
        self._connectable = connectable
        self._unsent = True

    def quiet(self) -> None:
        """Stop listening and sending."""
        self._swarm = -1
        self._data = None
        self._alive = True
        try:
            self._ble.gap_advertise(None)  # type: ignore[arg-type]
        except OSError:
            self.errors += 1
        self.pause()

    def pause(self) -> None:
        """Stop the scan until the next `poll`. Call it before writing to flash.

        A write stalls a Pico's CPU while its radio chip's buffer fills, and an overflow can panic.
        """
        if self._scanning:
            self._scanning = False
            try:
                self._ble.gap_scan(None)  # type: ignore[arg-type]
            except OSError:
                self.errors += 1

    def restart_soon(self) -> None:
        """Restart the radio at the next `poll`."""
        self._restart_asked = True

    def restart_if_deaf(self, now: int) -> None:
        """Ask for a restart after even a short silence. Call it only while all neighbours send."""
        if not self._alive and ticks_diff(now, self._alive_at) > _DEAD_SCAN_MS:
            self._restart_asked = True

    def poll(self, now: int) -> bool:
        """Bring the radio to the state asked for. False means that it is not there: poll soon."""
        if self._connection_changed:
            # A host connected or disconnected. That explains any failed calls, and `Gatt` must
            # handle it before the radio is used again.
            self._connection_changed = self._restart_asked = False
            self._refusals = 0
            self._alive = self._unsent = True
            return False
        try:
            self._restart_if_stuck(now)
            if self._flooded or self._resting:
                self._rest(now)
            elif self._scanning != (self._swarm >= 0 or self.scan_for_tokens):
                self._toggle_scan(now)
            if self._unsent and self._data:
                self._send(self._data)
        except OSError:
            if not self._refusals:
                self._refused_at = now
            self._refusals += 1
            return False
        self.errors += self._refusals
        self._refusals = 0
        return not self._resting

    def _restart_if_stuck(self, now: int) -> None:
        if self._alive:
            self._alive = self._refreshed = False
            self._alive_at, silent_ms = now, 0
            self._silence_limit_ms = self._least_silence_ms
        else:
            silent_ms = ticks_diff(now, self._alive_at)
        if self._restart_asked:
            self._restart()
        elif self._refusals:
            most_ms = _UNREPORTED_MS if self.gatt else _REFUSING_MS
            if ticks_diff(now, self._refused_at) > most_ms:
                self._restart()
        elif self._scanning and self._swarm >= 0:
            if silent_ms > self._silence_limit_ms:
                # A scan can stop with no error. But the board may just be alone, so back off.
                self._silence_limit_ms = min(2 * self._silence_limit_ms, _MAX_SILENCE_MS)
                self._restart()
        elif self.gatt and silent_ms > _IDLE_RESTART_MS and not self._refreshed:
            # A precaution: BTstack can go mute with no error, and a restart token may never come.
            self._refreshed = True
            self._activate()

    def _rest(self, now: int) -> None:
        if self._flooded:
            self._flooded = False
            self._shed_at = now
            self.pause()
            if self._swarm >= 0:
                self.sheds += 1
        self._resting = ticks_diff(now, self._shed_at) < _REST_MS

    def _toggle_scan(self, now: int) -> None:
        if self._scanning:
            self.pause()
        else:
            self._ble.gap_scan(0, self.scan_interval_us, self.scan_window_us, False)
            self._scanning = True
            self._alive_at = now

    def _send(self, data: "bytes | bytearray") -> None:
        self._ble.gap_advertise(self._interval_us, data, connectable=self._connectable)
        self._unsent = False

    def _restart(self) -> None:
        self.errors += self._refusals
        self._refusals = 0
        self._restart_asked = False
        self.restarts += 1
        self._activate()

    def _activate(self) -> None:
        self._scanning = False
        self._unsent = True
        # Turn the radio off first, even at boot: a leftover scan would block `gatt.register`.
        self._ble.active(False)
        self._ble.active(True)
        self._ble.irq(self._irq)
        if self.gatt:
            self.gatt.register()
