"""Undecided-state dynamics among three opinions."""

from . import undecided

SYMBOLS = 4
OPINIONS = 3


class Agent(undecided.Agent):
    undecided = OPINIONS  # Symbols 0 to 2 are the opinions, and symbol 3 means "undecided".
