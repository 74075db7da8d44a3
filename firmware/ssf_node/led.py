"""Drives an LED of any kind, and blinks it. Loaded only on a board that has one."""

from .compat import TYPE_CHECKING, const, ticks_diff
from .settings import ACTIVE_LOW, DARK, PLAIN, SOURCE, WHITE

if TYPE_CHECKING:
    from typing import Callable, Iterator

    from .hardware import Hardware

    Output = Callable[[int], object]

_FLASH_MS = const(200)  # The shortest flash. An idle board updates its LED only every half second.
# Green, red and blue for each `look` (LED state). Dim: a WS2812 dazzles, and draws up to 60 mA.
_COLOURS = (
    b"\x0c\x28\x00\x00\x00\x28\x28\x00\x00\x00\x14\x28"  # orange, blue, green, violet
    b"\x02\x02\x02\x00\x00\x00\x60\x60\x60\x00\x00\x00"  # undecided, DARK, WHITE, unused
    b"\x00\x80\x00\x60\x00\x60\x70\x50\x00\x00\x70\x50"  # sources: red, cyan, yellow, magenta
    b"\x02\x02\x02"
)


def is_lit(look: int) -> int:
    """1 if a single-colour LED is on for this `look`: opinion 1, or WHITE. Otherwise 0."""
    return 1 if look & ~SOURCE == 1 or look == WHITE else 0


def open_led(hardware: "Hardware", pin: int, kind: int) -> "Output":
    """A function that shows a `look` on this LED. Raises ValueError if there is no such pin."""
    if kind in (PLAIN, ACTIVE_LOW):
        output, dark = hardware.output(pin), int(kind == ACTIVE_LOW)
        output(dark)
        return lambda look: output(is_lit(look) ^ dark)
    send, colour = hardware.ws2812(pin), bytearray(3)

    def show(look: int) -> None:
        for at in range(3):
            colour[at] = _COLOURS[3 * look + at]
        send(colour)

    show(DARK)  # A WS2812 keeps its colour through a reset.
    return show


def flashes(hardware: "Hardware", led: "Output", duration_ms: int) -> "Iterator[bool]":
    """Blink the LED for `duration_ms`. Yields True while it blinks, and False at the end."""
    began, look = hardware.ticks_ms(), WHITE
    while ticks_diff(changed_at := hardware.ticks_ms(), began) < duration_ms:
        led(look)
        look = DARK + WHITE - look
        while ticks_diff(hardware.ticks_ms(), changed_at) < _FLASH_MS:
            yield True
    led(DARK)
    yield False
