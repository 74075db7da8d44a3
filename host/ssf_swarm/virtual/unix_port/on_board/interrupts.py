"""Runs inside a `micropython` board: `micropython`. The Unix port's kbd_intr makes Ctrl-C fatal."""

import host_link
from micropython import *  # noqa: F403


def kbd_intr(character: int) -> None:
    host_link.call("interrupts", character == 3)
