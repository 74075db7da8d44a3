"""Undecided-state dynamics among three opinions."""

from . import undecided

SYMBOLS = 4
OPINIONS = 3


class Agent(undecided.Agent):
    undecided = OPINIONS
