"""The optional outputs: an LED for the opinion, and motors. Every pin starts low."""

from .basics import TYPE_CHECKING
from .settings import NO_PIN

if TYPE_CHECKING:
    from .hardware import Hardware


class Body:
    def __init__(self, hardware: "Hardware", pins: "tuple[int, int, int]") -> None:
        self.pins = led, left, right = pins
        self._led = None if led == NO_PIN else hardware.output(led)
        self._lit = 0
        self.walk = None
        if left != NO_PIN:
            from .walk import Walk  # Like all that is optional, it costs no heap unless used.

            self.walk = Walk(hardware, left, right)

    def show(self, opinion: int) -> None:
        # Only on a change: the Pico W's LED hangs off the radio chip, a bus transfer away.
        if self._led and opinion != self._lit:
            self._lit = opinion
            self._led(opinion)

    def stand(self) -> None:
        if self.walk:
            self.walk.stand()
