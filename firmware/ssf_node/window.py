"""The window: the samples since the protocol's last update, as a count for each symbol.

In the paper's PULL(h) model each agent draws its own h samples in a round, but on a radio all
boards hear the same frames. So with an `h`, samples wait in a pool until the board's own frame
ends. It then draws h of them, and drops the rest.
"""

from .compat import TICKS_MAX, TYPE_CHECKING

if TYPE_CHECKING:
    from typing import Callable


class Window:
    def __init__(
        self, update: "Callable[[], None]", full: "Callable[[], None]", bits: "Callable[[int], int]"
    ) -> None:
        self._update, self._full, self._bits = update, full, bits
        self.counts = [0, 0, 0, 0]
        self.size = 1
        self.h = 0  # 0 means that every sample counts at once.
        self.pool = [0, 0, 0, 0]
        self.taken = 0  # Samples that were drawn from the pool, for the host.
        self.symbols = 4
        # Set by a scheduled protocol: maps a symbol to the index of its count, or -1 to drop it.
        self.place: "Callable[[int], int] | None" = None

    def add(self, symbol: int) -> None:
        if self.symbols == 2:
            symbol &= 1  # The tag is dropped.
        elif symbol == self.symbols:
            symbol = self._bits(15) % 3  # Redraw the unused symbol, so that noise stays uniform.
        if self.h:
            self.pool[symbol] += 1
        else:
            self._count(symbol)

    def end_frame(self) -> None:
        """Move h samples of the pool to the window, without replacement, or all if it has fewer."""
        pool = self.pool
        pooled = pool[0] + pool[1] + pool[2] + pool[3]
        left = pooled - min(self.h, pooled)
        while pooled > left:
            self._draw(pooled)
            pooled -= 1
        self.drop_pool()

    def drop_pool(self) -> None:
        pool = self.pool
        pool[0] = pool[1] = pool[2] = pool[3] = 0

    def _draw(self, pooled: int) -> None:
        pick = self._bits(30) % pooled
        symbol = 0
        while pick >= self.pool[symbol]:
            pick -= self.pool[symbol]
            symbol += 1
        self.pool[symbol] -= 1
        self.taken = self.taken + 1 & TICKS_MAX
        self._count(symbol)

    def _count(self, symbol: int) -> None:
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
