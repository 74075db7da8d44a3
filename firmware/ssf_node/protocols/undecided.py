"""Undecided-state dynamics, with m = 1. The last symbol stands for "undecided".

An agent that meets another opinion becomes undecided, and an undecided one takes what it meets.
"""

from ..compat import TYPE_CHECKING

if TYPE_CHECKING:
    from typing import Callable

SYMBOLS = 3
OPINIONS = 2


class Agent:
    preference: "int | None"  # None unless this agent is a source
    undecided = OPINIONS

    def __init__(self, random_bits: "Callable[[int], int]") -> None:
        self.opinion: "int | None" = None

    def display(self) -> int:
        held = self.opinion if self.preference is None else self.preference
        return self.undecided if held is None else held

    def update(self, counts: "list[int]") -> None:
        for met in range(self.undecided):
            if counts[met] and met != self.opinion:
                self.opinion = met if self.opinion is None else None
                return
