"""Undecided-state dynamics among three opinions.

`set_up` picks this in place of `undecided` when the start has three shares.
"""

from .undecided import Undecided


class UndecidedAmongThree(Undecided):
    name = "undecided3"
    symbols = 4
    opinions = 3


PROTOCOL = UndecidedAmongThree()
