"""`bluetooth.BLE`, made dependable: the only module that scans or advertises.

The IRQ handler may run between any two bytecodes of the main loop. It alone writes `_head`, and
the main loop alone writes `_tail`, so the ring needs no lock. The handler keeps nothing that it is
handed and cannot raise: MicroPython would unregister it for good.
"""

from array import array

from . import air
from .basics import TYPE_CHECKING, const, ticks_diff

if TYPE_CHECKING:
    from typing import Any, Callable

    from bluetooth import BLE

    from .gatt import Gatt

_IRQ_SCAN_RESULT = const(5)
_RING = const(128)
_SCAN_US = const(30_000)  # Interval and window alike: the default listens 1% of the time.
_PATIENCE_MS = const(1500)
_MAX_PATIENCE_MS = const(48_000)
_FAILURES_BEFORE_RESTART = const(20)


class Radio:
    def __init__(self, ble: "BLE") -> None:
        self._ble = ble
        self._ring = array("i", bytes(8 * _RING))  # sender, then frame << 8 | body
        self._head = self._tail = 0
        self._swarm = -1
        self._scanning = False
        self._alive = False
        self._alive_at = 0
        self._patience_ms = _PATIENCE_MS
        self._failures = 0
        self._unsent: "tuple[int, bytes, bool] | None" = None
        self.gatt: "Gatt | None" = None
        self.overflows = self.restarts = self.errors = 0
        ble.active(True)
        ble.irq(self._irq)
        self.board_id = int.from_bytes(ble.config("mac")[1][3:], "big")

    def _irq(self, event: int, data: "Any") -> None:
        if event != _IRQ_SCAN_RESULT:
            if self.gatt:
                self.gatt.irq(event, data)
            return
        self._alive = True
        adv = data[4]
        # Any adv_type will do: stacks disagree on what "not connectable" is called.
        if (
            adv
            and len(adv) == air.SIZE
            and adv[7] == air.VERSION
            and adv[8] << 8 | adv[9] == self._swarm
            and adv[4] & adv[5] & adv[6] == 0xFF
        ):
            head = self._head
            after = (head + 2) % (2 * _RING)
            if after == self._tail:
                self.overflows += 1
                return
            self._ring[head] = adv[10] << 16 | adv[11] << 8 | adv[12]
            self._ring[head + 1] = adv[13] << 8 | adv[14]
            self._head = after

    def drain(self, receive: "Callable[[int, int], None]") -> None:
        """Pass on what had arrived when called, and no more: a flood must not hold the loop."""
        ring, tail, head = self._ring, self._tail, self._head
        while tail != head:
            receive(ring[tail], ring[tail + 1])
            self._tail = tail = (tail + 2) % (2 * _RING)

    def listen(self, swarm: int) -> None:
        self._swarm = swarm
        self._patience_ms = _PATIENCE_MS

    def advertise(self, interval_ms: int, data: bytes, connectable: bool) -> None:
        """Send `data` from the next `poll` on, in place of what was being sent."""
        if len(data) > 31:  # BTstack would overrun its buffer.
            raise ValueError("advertisement too long")
        self._unsent = (interval_ms * 1000, data, connectable)

    def quiet(self) -> None:
        """Stop listening and sending."""
        self._swarm = -1
        self._unsent = None
        try:
            self._ble.gap_advertise(None)  # type: ignore[arg-type]
            if self._scanning:
                self._scanning = False
                self._ble.gap_scan(None)  # type: ignore[arg-type]
        except OSError:
            self.errors += 1

    def poll(self, now: int) -> bool:
        """Bring the radio to the state asked for. False means that it refused: poll again soon."""
        if self._alive:
            self._alive = False
            self._alive_at = now
            self._patience_ms = _PATIENCE_MS
        try:
            if self._scanning and ticks_diff(now, self._alive_at) > self._patience_ms:
                # A scan can die without a word. So can a lone board's neighbours, so back off.
                self._patience_ms = min(2 * self._patience_ms, _MAX_PATIENCE_MS)
                self._restart()
            elif self._failures >= _FAILURES_BEFORE_RESTART:
                self._restart()
            if self._swarm >= 0 and not self._scanning:
                self._ble.gap_scan(0, _SCAN_US, _SCAN_US, False)
                self._scanning = True
                self._alive_at = now
            if self._unsent:
                interval_us, data, connectable = self._unsent
                self._ble.gap_advertise(interval_us, data, connectable=connectable)
                self._unsent = None
        except OSError:
            self.errors += 1
            self._failures += 1
            return False
        self._failures = 0
        return True

    def _restart(self) -> None:
        self.restarts += 1
        self._failures = 0
        self._scanning = False
        self._ble.active(False)
        self._ble.active(True)
        self._ble.irq(self._irq)
        if self.gatt:
            self.gatt.register()
