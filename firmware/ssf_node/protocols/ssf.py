"""The Self-stabilizing Source Filter: Algorithm 2 of the paper.

The memory M is a multiset over four symbols, so four counts hold it. A symbol is 2*tag + value.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Callable

SYMBOLS = 4


class Agent:
    preference: "int | None"  # None unless this agent is a source

    def __init__(self, random_bits: "Callable[[int], int]") -> None:
        self._random_bits = random_bits
        self.weak = self.opinion = random_bits(1)

    def display(self) -> int:
        return self.weak if self.preference is None else 2 | self.preference

    def update(self, counts: "list[int]") -> None:
        n00, n01, n10, n11 = counts
        self.weak = self._majority(n10, n11)
        self.opinion = self._majority(n00 + n10, n01 + n11)

    def _majority(self, zeros: int, ones: int) -> int:
        return self._random_bits(1) if zeros == ones else int(ones > zeros)
