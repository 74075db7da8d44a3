"""The optional outputs: an LED for the opinion, and two motors that walk at random.

Both motors on is straight ahead; one on is a turn. Every pin is low until told otherwise.
"""

from .basics import TYPE_CHECKING, ticks_add, ticks_diff
from .settings import NO_PIN

if TYPE_CHECKING:
    from .hardware import Hardware


class Body:
    def __init__(self, hardware: "Hardware", pins: "tuple[int, int, int]") -> None:
        self._random_bits = hardware.random_bits
        self._led, self._left, self._right = (
            None if number == NO_PIN else hardware.output(number) for number in pins
        )
        self._lit = 0
        self._turning = False
        self._change_at: "int | None" = None

    def show(self, opinion: int) -> None:
        # Only on a change: the Pico W's LED hangs off the radio chip, a bus transfer away.
        if self._led and opinion != self._lit:
            self._lit = opinion
            self._led(opinion)

    def walk(self, now: int) -> None:
        if self._left is None:
            return
        if self._change_at is not None and ticks_diff(now, self._change_at) < 0:
            return
        self._turning = not self._turning
        if self._turning:
            side = self._random_bits(1)
            self._drive(side, 1 - side)
            self._change_at = ticks_add(now, 100 + self._random_bits(10))
        else:
            self._drive(1, 1)
            self._change_at = ticks_add(now, 1000 + self._random_bits(12))

    def stand(self) -> None:
        self._change_at = None
        self._drive(0, 0)

    def _drive(self, left: int, right: int) -> None:
        if self._left and self._right:
            self._left(left)
            self._right(right)
