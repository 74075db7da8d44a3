"""A ring buffer of the protocol's last CAPACITY updates.

Updates are numbered from 0 at boot, so that a host can tell which it missed.
"""

from array import array

from .compat import TICKS_MAX, TYPE_CHECKING, const

if TYPE_CHECKING:
    from typing import Callable

CAPACITY = const(64)
FIELDS = const(6)  # ticks, four counts, 2*weak + opinion


class Events:
    def __init__(self, ticks_ms: "Callable[[], int]") -> None:
        self._ticks_ms = ticks_ms
        self.ring = array("i", bytes(4 * FIELDS * CAPACITY))
        self.count = 0
        self.listener: "Callable[[list[int], int, int], None] | None" = None

    def add(self, counts: "list[int]", bits: int) -> None:
        """Record an update: the window's counts, and the opinions from `ProtocolRunner.bits`."""
        ring = self.ring
        at = self.count % CAPACITY * FIELDS
        ring[at] = self._ticks_ms()
        # Unrolled: a loop would make the call frame large enough to come from the heap.
        ring[at + 1], ring[at + 2] = counts[0], counts[1]
        ring[at + 3], ring[at + 4] = counts[2], counts[3]
        ring[at + 5] = bits
        self.count = self.count + 1 & TICKS_MAX
        if self.listener:
            self.listener(counts, bits, ring[at])
