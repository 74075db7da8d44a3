"""Blinking, and the LEDs that need more than a pin set high. Loaded only when one is used."""

from .compat import TYPE_CHECKING, const, ticks_diff
from .outputs import DARK, WHITE, is_lit, open_led
from .settings import ACTIVE_LOW

if TYPE_CHECKING:
    from typing import Iterator

    from .hardware import Hardware
    from .outputs import Output, Outputs

_FLASH_MS = const(200)  # The least. An idle board changes its LED only every half second.
# Green, red and blue for each look. They are dim, since a WS2812 dazzles and draws up to 60 mA.
_COLOURS = (
    b"\x0c\x28\x00\x00\x00\x28\x28\x00\x00\x00\x14\x28"  # orange, blue, green, violet
    b"\x02\x02\x02\x00\x00\x00\x60\x60\x60\x00\x00\x00"  # undecided, DARK, WHITE, unused
    b"\x00\x80\x00\x60\x00\x60\x70\x50\x00\x00\x70\x50"  # sources: red, cyan, yellow, magenta
    b"\x02\x02\x02"
)


def special_led(hardware: "Hardware", pin: int, kind: int) -> "Output":
    if kind == ACTIVE_LOW:
        output = hardware.output(pin)
        output(1)
        return lambda look: output(1 - is_lit(look))
    send, colour = hardware.ws2812(pin), bytearray(3)

    def show(look: int) -> None:
        for at in range(3):
            colour[at] = _COLOURS[3 * look + at]
        send(colour)

    show(DARK)  # It keeps its colour through a reset.
    return show


def blink(hardware: "Hardware", outputs: "Outputs", pin: int, kind: int, duration_ms: int) -> None:
    if pin in outputs.wiring[1:3]:
        raise ValueError("pin %d drives a motor" % pin)
    outputs.blinking = _flashes(hardware, open_led(hardware, pin, kind), duration_ms)


def _flashes(hardware: "Hardware", led: "Output", duration_ms: int) -> "Iterator[bool]":
    """Each step says whether the blinking goes on."""
    began, look = hardware.ticks_ms(), WHITE
    while ticks_diff(changed_at := hardware.ticks_ms(), began) < duration_ms:
        led(look)
        look = DARK + WHITE - look
        while ticks_diff(hardware.ticks_ms(), changed_at) < _FLASH_MS:
            yield True
    led(DARK)
    yield False
