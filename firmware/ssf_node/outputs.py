"""The optional outputs: an LED for the opinion, and motors. Every pin starts low."""

from .compat import TYPE_CHECKING
from .settings import DARK, NO_PIN

if TYPE_CHECKING:
    from typing import Callable, Iterator

    from .hardware import Hardware

    Output = Callable[[int], object]


class Outputs:
    def __init__(self, hardware: "Hardware", wiring: "tuple[int, ...]") -> None:
        self.wiring = wiring
        self.missing: "list[int]" = []  # Pins this board lacks: the settings may be for another.
        self.blinking: "Iterator[bool] | None" = None
        self._led = None
        if wiring[0] != NO_PIN:
            from .led import open_led

            self._led = self._open(lambda pin: open_led(hardware, pin, wiring[3]), wiring[0])
        self._look = DARK
        self.walk = None
        left, right = (self._open(hardware.output, pin) for pin in wiring[1:3])
        if left and right:
            from .walk import Walk  # Imported here, so it costs no heap on a board without motors.

            self.walk = Walk(hardware.random_bits, left, right)

    def show(self, look: int) -> None:
        if self.blinking:
            if next(self.blinking):
                return
            self.blinking, self._look = None, DARK
        # Write only on a change: the Pico W's LED is on the radio chip, so it costs a bus transfer.
        if self._led and look != self._look:
            self._look = look
            self._led(look)

    def stand(self) -> None:
        """Turn the motors off."""
        if self.walk:
            self.walk.stand()

    def _open(self, opener: "Callable[[int], Output]", pin: int) -> "Output | None":
        try:
            return None if pin == NO_PIN else opener(pin)
        except ValueError:
            self.missing.append(pin)
            return None
