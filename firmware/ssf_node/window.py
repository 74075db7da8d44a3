"""The samples since the last update, as four counts."""

from .basics import TYPE_CHECKING

if TYPE_CHECKING:
    from typing import Callable


class Window:
    def __init__(self, update: "Callable[[], None]") -> None:
        self._update = update
        self.counts = [0, 0, 0, 0]
        self.size = 1
        # A protocol that follows a schedule says which count a symbol adds to; -1 drops it.
        self.place: "Callable[[int], int] | None" = None

    def add(self, symbol: int) -> bool:
        """Whether it is time to close."""
        if self.place:
            symbol = self.place(symbol)
            if symbol < 0:
                return False
        self.counts[symbol] += 1
        n00, n01, n10, n11 = self.counts
        if (n00 | n01 | n10 | n11) < 0:
            # No multiset looks like this, and counting up to zero could take for ever.
            self.clear()
            return False
        return n00 + n01 + n10 + n11 >= self.size

    def close(self) -> None:
        self._update()
        self.clear()

    def clear(self) -> None:
        counts = self.counts
        counts[0] = counts[1] = counts[2] = counts[3] = 0
