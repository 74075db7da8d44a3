"""Pins that MicroPython will drive if asked, and that a board cannot spare."""

from ssf_swarm.errors import InputError

from .base import Board
from .chips import reserved_pins


def check_pins(boards: list[Board], pins: tuple[int, ...]) -> None:
    """A stored console pin would cut the board off at every boot, so none may be uploaded."""
    for board in boards:
        chip = board.identity.chip if board.identity else ""
        if taken := reserved_pins(chip).intersection(pins):
            raise InputError(
                f"pin {min(taken)} belongs to the console, flash or radio of {board}, a {chip}. "
                "Choose another; a Pico W's own LED is called LED."
            )
