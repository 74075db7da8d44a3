"""The optional outputs: an LED for the opinion, and motors. Every pin starts low."""

from .compat import TYPE_CHECKING
from .settings import NO_PIN

if TYPE_CHECKING:
    from typing import Callable

    from .hardware import Hardware


class Outputs:
    def __init__(self, hardware: "Hardware", pins: "tuple[int, int, int]") -> None:
        self.pins = pins
        self.missing: "list[int]" = []  # Stored settings may have been made for another board.
        outputs = [self._open(hardware, pin) for pin in pins]
        self._led, left, right = outputs
        self._lit = 0
        self.walk = None
        if left and right:
            from .walk import Walk  # Imported here, so it costs no heap on a board without motors.

            self.walk = Walk(hardware.random_bits, left, right)

    def show(self, opinion: int) -> None:
        # Write only on a change: the Pico W's LED is on the radio chip, so it costs a bus transfer.
        if self._led and opinion != self._lit:
            self._lit = opinion
            self._led(opinion)

    def stand(self) -> None:
        """Turn the motors off."""
        if self.walk:
            self.walk.stand()

    def _open(self, hardware: "Hardware", pin: int) -> "Callable[[int], object] | None":
        try:
            return None if pin == NO_PIN else hardware.output(pin)
        except ValueError:
            self.missing.append(pin)
            return None
