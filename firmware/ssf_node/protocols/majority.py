"""A baseline: take the majority of m samples. With m = 1 this is the voter model."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Callable

SYMBOLS = 2


class Agent:
    preference: "int | None"  # None unless this agent is a source

    def __init__(self, random_bits: "Callable[[int], int]") -> None:
        self._random_bits = random_bits
        self.opinion = random_bits(1)

    def display(self) -> int:
        return self.opinion if self.preference is None else self.preference

    def update(self, counts: "list[int]") -> None:
        lead = counts[1] - counts[0]
        self.opinion = self._random_bits(1) if lead == 0 else int(lead > 0)
