"""Undecided-state dynamics among three opinions. `undecided` with three shares is this."""

from .undecided import Undecided


class UndecidedAmongThree(Undecided):
    name, symbols, opinions = "undecided3", 4, 3


PROTOCOL = UndecidedAmongThree()
