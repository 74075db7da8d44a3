"""A ring buffer of the protocol's last CAPACITY updates.

Updates are numbered from 0 at boot, so that a host can tell which it missed.
"""

from array import array

from .compat import TICKS_MAX, TYPE_CHECKING, const

if TYPE_CHECKING:
    from typing import Callable

CAPACITY = const(64)
_FIELDS = const(6)  # ticks, four counts, 2*weak + opinion


class Events:
    def __init__(self, ticks_ms: "Callable[[], int]") -> None:
        self._ticks_ms = ticks_ms
        self._ring = array("i", bytes(4 * _FIELDS * CAPACITY))
        self.count = 0
        self.listener: "Callable[[list[int], int, int], None] | None" = None

    def add(self, counts: "list[int]", bits: int) -> None:
        """`bits` is 2*weak + opinion."""
        ring = self._ring
        at = self.count % CAPACITY * _FIELDS
        ring[at] = self._ticks_ms()
        # No loop: with one, the call frame is large enough to come from the heap.
        ring[at + 1], ring[at + 2] = counts[0], counts[1]
        ring[at + 3], ring[at + 4] = counts[2], counts[3]
        ring[at + 5] = bits
        self.count = self.count + 1 & TICKS_MAX
        if self.listener:
            self.listener(counts, bits, ring[at])

    def fetch(self, first: int, most: int) -> "list[int]":
        """Up to `most` events, from number `first` on or from the oldest that is still held.

        Returns the number of the first event given, then the fields of each.
        """
        first = min(max(first, self.count - CAPACITY), self.count)
        fields = [first]
        for number in range(first, min(first + most, self.count)):
            at = number % CAPACITY * _FIELDS
            fields.extend(self._ring[at : at + _FIELDS])
        return fields
