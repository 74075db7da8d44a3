"""A random walk on two motors. Both on is straight ahead; one on is a turn."""

from .compat import TYPE_CHECKING, ticks_add, ticks_diff

if TYPE_CHECKING:
    from typing import Callable

    Pin = Callable[[int], object]


class Walk:
    def __init__(self, random_bits: "Callable[[int], int]", left: "Pin", right: "Pin") -> None:
        self._random_bits = random_bits
        self._left, self._right = left, right
        self._turning = False
        self._change_at: "int | None" = None

    def step(self, now: int, steering: int) -> None:
        """`steering` is as in `Runner`. Unless it is −1, it takes the place of the walk."""
        if steering >= 0:
            self._change_at = None
            self._drive(steering >> 1, steering & 1)
            return
        if self._change_at is not None and ticks_diff(now, self._change_at) < 0:
            return
        self._turning = not self._turning
        if self._turning:
            side = self._random_bits(1)
            self._drive(side, 1 - side)
            self._change_at = ticks_add(now, 100 + self._random_bits(10))  # 0.1 to 1.1 s
        else:
            self._drive(1, 1)
            self._change_at = ticks_add(now, 1000 + self._random_bits(12))  # 1 to 5.1 s

    def stand(self) -> None:
        self._change_at = None
        self._drive(0, 0)

    def _drive(self, left: int, right: int) -> None:
        self._left(left)
        self._right(right)
