"""The Self-stabilizing Source Filter: Algorithm 2 of the paper, with h = 1.

The memory M is a multiset over four symbols, so four counters hold it. A symbol is 2*tag + value.
"""

from .basics import TYPE_CHECKING

if TYPE_CHECKING:
    from .events import Events
    from .noise import RandomBits


class Agent:
    def __init__(self, random_bits: "RandomBits", events: "Events") -> None:
        self._random_bits = random_bits
        self._events = events
        self.m = 1
        self.preference: "int | None" = None  # None unless this agent is a source
        self.counts = [0, 0, 0, 0]
        self.weak = self.opinion = random_bits(1)

    def display(self) -> int:
        return self.weak & 1 if self.preference is None else 2 | self.preference

    def observe(self, symbol: int) -> None:
        self.counts[symbol] += 1
        n00, n01, n10, n11 = self.counts
        if (n00 | n01 | n10 | n11) < 0:
            # No multiset looks like this, and counting up to zero could take for ever.
            self._forget()
        elif n00 + n01 + n10 + n11 >= self.m:
            self.weak = self._majority(n10, n11)
            self.opinion = self._majority(n00 + n10, n01 + n11)
            self._report()

    def tick(self, elapsed_ms: int) -> None:
        """SSF needs no clock."""

    def _majority(self, zeros: int, ones: int) -> int:
        if zeros == ones:
            return self._random_bits(1)
        return 1 if ones > zeros else 0

    def _report(self) -> None:
        self._events.add(self.counts, self.weak, self.opinion)
        self._forget()

    def _forget(self) -> None:
        counts = self.counts
        counts[0] = counts[1] = counts[2] = counts[3] = 0
