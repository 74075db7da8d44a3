"""Pins that MicroPython will drive if asked, and that a board cannot spare."""

from ssf_swarm.errors import InputError

from .base import Board

# By how the chip's name ends: its console, flash and radio.
_RESERVED = {
    "esp32": {1, 3, *range(6, 12)},
    "esp32s3": {19, 20, *range(26, 33), 43, 44},
    "esp32c3": set(range(12, 22)),
    "esp32c6": {12, 13, 16, 17, *range(24, 31)},
    **{name: {23, 24, 25, 29} for name in ("rp2040", "rp2350", "pico")},
}


def check_pins(boards: list[Board], pins: tuple[int, ...]) -> None:
    """A stored console pin would cut the board off at every boot, so none may be uploaded."""
    for board in boards:
        chip = board.identity.chip if board.identity else ""
        reserved = _RESERVED.get(chip.rpartition(" ")[2].lower().replace("-", ""), set())
        if taken := reserved.intersection(pins):
            raise InputError(
                f"pin {min(taken)} belongs to the console, flash or radio of {board}, a {chip}. "
                "Choose another; a Pico W's own LED is called LED."
            )
