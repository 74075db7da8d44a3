"""The line codes: from symbols to advertisements and back. See protocol_spec/air.md.

A frame carries one symbol, whose two bits are its halves: the tag and the value. The `split` code
sends them in two slots, and `direct` in one.

Invariants of the decoder: a frame gives one sample however many copies arrive; a half that did not
arrive reads as a fair coin; memory is fixed however many senders there are; nothing allocates.
"""

from array import array

from . import noise
from .advert import HAS_TAG, HAS_VALUE, KIND
from .compat import TYPE_CHECKING, const

if TYPE_CHECKING:
    from typing import Any, Callable

    from .noise import NoiseTable, RandomBits

    Sink = Callable[[int, int, int, int], None]  # row, sender, symbol read, body

ROWS = const(128)  # The table of senders has a row for each.
_LAST_ROW = const(127)
_LAST_HINT = const(511)  # Masks a sender's id to an index into `_hints`.
_EITHER_HALF = HAS_TAG | HAS_VALUE
_AGED_PER_SLOT = const(8)  # So `age` sweeps the table once in 16 slots.
_NOBODY = const(-1)
_SETTLED = const(0x100FF)  # In `_held`, marks a free row: it matches no frame and awaits no half.


def body(latched: int, direct: bool, half: int) -> int:
    """The body byte for one slot of a frame. `latched` is the kind, true symbol and symbol."""
    if direct:
        return latched | HAS_TAG | HAS_VALUE
    return latched & ~2 | HAS_VALUE if half else latched & ~1 | HAS_TAG


class Decoder:
    def __init__(self, random_bits: "RandomBits") -> None:
        self._random_bits = random_bits
        self.senders = array("i", [_NOBODY] * ROWS)  # an open-addressed hash table
        self._hints = bytearray(_LAST_HINT + 1)  # Caches the rows of senders whose hashes collided.
        self._held = array("I", bytes(4 * ROWS))  # frame << 8 | body, of each sender's last frame
        self._recent = bytearray(ROWS)
        self.halves = array("H", bytes(6 * ROWS))  # Frames per row: whole, tag only, value only.
        self._hand = 0  # The last row that `age` swept.
        self._kind = _NOBODY
        self._injected: "NoiseTable | None" = None
        self._sink: "Any" = None
        self.turned_away = 0

    def open(self, kind: int, injected: "NoiseTable", sink: "Sink") -> None:
        """Forget every sender, and pass samples from frames of this `kind` to `sink`."""
        for row in range(ROWS):
            self.senders[row] = _NOBODY
            self._held[row] = _SETTLED
        self._kind = kind
        self._injected = None if injected == noise.IDENTITY else injected
        self._sink = sink

    def close(self) -> None:
        self._kind = _NOBODY

    def receive(self, sender: int, packet: int) -> None:
        """Take one advertisement; `packet` is frame << 8 | body."""
        if packet & KIND != self._kind:
            if packet & KIND and self._kind != _NOBODY:
                # A frame of another kind gives no sample, but its sender is listed for the host.
                self._find(sender)
            return
        row = sender & _LAST_ROW
        if self.senders[row] != sender:
            row = self._hints[sender & _LAST_HINT]
            if self.senders[row] != sender:
                row = self._find(sender)
                if row < 0:
                    return
        if not packet & _EITHER_HALF:
            return
        self._recent[row] = 1
        held = self._held[row]
        if held ^ packet > 0xFF:  # The frame number has changed.
            if not held & HAS_VALUE:
                self._sample(row, held)
        elif held & HAS_VALUE:
            return
        else:
            packet |= held
        self._held[row] = packet
        if packet & HAS_VALUE:  # The value goes last, so there is nothing more to wait for.
            self._sample(row, packet)

    def age(self, rows: int = _AGED_PER_SLOT) -> None:
        """Sweep the next rows, and free those whose sender was not heard since the last sweep.

        A frame that still awaits its value is sampled first.
        """
        if self._kind == _NOBODY:
            return
        row = self._hand
        for _ in range(rows):
            row = row + 1 & _LAST_ROW
            if self._recent[row]:
                self._recent[row] = 0
            elif self._held[row] != _SETTLED:
                if not self._held[row] & HAS_VALUE:
                    self._sample(row, self._held[row])
                self._held[row] = _SETTLED
        self._hand = row

    def _find(self, sender: int) -> int:
        row = self._search(sender)
        if row < 0:
            self.turned_away += 1
            return row
        self._hints[sender & _LAST_HINT] = row
        if self.senders[row] != sender:
            self.senders[row] = sender
            self._uncount(3 * row)
        return row

    def _search(self, sender: int) -> int:
        """The sender's row, or else a free one, or -1.

        Linear probing. Rows are reused but never emptied, so no probe sequence is cut short.
        """
        senders = self.senders
        free = -1
        for step in range(ROWS):
            row = sender + step & _LAST_ROW
            if senders[row] == sender or senders[row] == _NOBODY:
                return row
            if free < 0 and self._held[row] == _SETTLED:
                free = row
        return free

    def _uncount(self, at: int) -> None:
        self.halves[at] = self.halves[at + 1] = self.halves[at + 2] = 0

    def _sample(self, row: int, heard: int) -> None:
        symbol, at = heard & 3, 3 * row
        if not heard & HAS_TAG:
            symbol = symbol & 1 | self._random_bits(1) << 1
            at += 2
        elif not heard & HAS_VALUE:
            symbol = symbol & 2 | self._random_bits(1)
            at += 1
        self.halves[at] = self.halves[at] + 1 & 0xFFFF
        if self._injected:
            symbol = self._inject(self._injected, symbol)
        self._sink(row, self.senders[row], symbol, heard)

    def _inject(self, table: "NoiseTable", symbol: int) -> int:
        return noise.apply(table, symbol, self._random_bits(noise.BITS))
