"""Runs inside a `micropython` board: the `micropython` module, with `kbd_intr` replaced.

The Unix port's own `kbd_intr` makes Ctrl-C kill the process.
"""

import host_link
from micropython import *  # noqa: F403


def kbd_intr(character: int) -> None:
    host_link.call("interrupts", character == 3)
