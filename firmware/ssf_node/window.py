"""The window: the samples since the protocol's last update, as a count for each symbol."""

from .compat import TYPE_CHECKING

if TYPE_CHECKING:
    from typing import Callable


class Window:
    def __init__(
        self, update: "Callable[[], None]", full: "Callable[[], None]", bits: "Callable[[int], int]"
    ) -> None:
        self._update, self._full, self._bits = update, full, bits
        self.counts = [0, 0, 0, 0]
        self.size = 1
        self.symbols = 4
        # Set by a scheduled protocol: maps a symbol to the index of its count, or -1 to drop it.
        self.place: "Callable[[int], int] | None" = None

    def add(self, symbol: int) -> None:
        if self.symbols == 2:
            symbol &= 1  # The tag is dropped.
        elif symbol == self.symbols:
            symbol = self._bits(15) % 3  # Redraw the unused symbol, so that noise stays uniform.
        if self.place:
            symbol = self.place(symbol)
            if symbol < 0:
                return
        self.counts[symbol] += 1
        n00, n01, n10, n11 = self.counts
        if n00 < 0 or n01 < 0 or n10 < 0 or n11 < 0:
            # Only a corrupted state has a negative count, and counting up to zero could take for
            # ever.
            self.clear()
        elif n00 + n01 + n10 + n11 >= self.size:
            self._full()

    def close(self) -> None:
        self._update()
        self.clear()

    def clear(self) -> None:
        counts = self.counts
        counts[0] = counts[1] = counts[2] = counts[3] = 0
