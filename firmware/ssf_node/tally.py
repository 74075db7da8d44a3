"""A board's part in a calibration: sends known symbols, and counts those it reads, by sender.

Counts are 16 bits wide: a host keeps one calibration under 65,536 frames and adds up several.
"""

from array import array

from .advert import BEACON, CALIBRATION, HAS_TAG, HAS_VALUE
from .compat import TYPE_CHECKING, const
from .linecode import ROWS

if TYPE_CHECKING:
    from .noise import RandomBits

# A board listens this long before and after it sends, to allow for clock skew between boards.
MARGIN_MS = const(300)
_WHOLE = const(16)
_FIELDS = const(17)  # A row: 16 counts at 4*sent + read, then frames that arrived whole, at _WHOLE.


class Tally:
    def __init__(self, random_bits: "RandomBits", duration_ms: int, slot_ms: int) -> None:
        self._random_bits = random_bits
        self._last_ms = duration_ms - MARGIN_MS - 2 * slot_ms
        self._senders = array("i", [-1] * ROWS)
        self._counts = array("H", bytes(2 * _FIELDS * ROWS))
        self.frames_sent = 0

    def latch(self, elapsed_ms: int) -> int:
        """The next frame: its kind, its true symbol and its symbol."""
        if not MARGIN_MS <= elapsed_ms < self._last_ms:
            return BEACON
        self.frames_sent += 1
        symbol = self._random_bits(2)
        return CALIBRATION | symbol << 2 | symbol

    def add(self, row: int, sender: int, read: int, body: int) -> None:
        if self._senders[row] != sender:
            if self._senders[row] >= 0:
                return  # The decoder reused the row; the counts stay with their first sender.
            self._senders[row] = sender
        at = row * _FIELDS
        self._counts[at + (body & 0x0C) + read] += 1
        if body & HAS_TAG and body & HAS_VALUE:
            self._counts[at + _WHOLE] += 1

    def fetch(self, first: int) -> "list[int]":
        """Row, sender and counts of the first row in use from `first` on; empty past the last."""
        for row in range(first, ROWS):
            if self._senders[row] >= 0:
                at = row * _FIELDS
                return [row, self._senders[row]] + list(self._counts[at : at + _FIELDS])
        return []
