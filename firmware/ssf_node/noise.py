"""A stochastic 4x4 matrix as integer thresholds: the artificial noise P, or injected noise.

A table is three cumulative thresholds for each row, out of ONE = 2**BITS. A link's table has a
thirteenth entry, at index KEEP: the share of that sender's samples to keep.
"""

from array import array

from .compat import TYPE_CHECKING, const

if TYPE_CHECKING:
    from typing import Callable

    NoiseTable = array[int]
    RandomBits = Callable[[int], int]

BITS = const(15)
ONE = const(32768)
KEEP = const(12)
IDENTITY = array("H", (ONE, ONE, ONE, 0, ONE, ONE, 0, 0, ONE, 0, 0, 0))


def apply(table: "NoiseTable", symbol: int, draw: int) -> int:
    """The symbol that the noise turns `symbol` into. `draw` is BITS random bits."""
    row = 3 * symbol
    if draw < table[row + 1]:
        return 0 if draw < table[row] else 1
    return 2 if draw < table[row + 2] else 3


def checked(thresholds: "tuple[int, ...]") -> "NoiseTable":
    for row in range(0, KEEP, 3):
        if not thresholds[row] <= thresholds[row + 1] <= thresholds[row + 2]:
            raise ValueError("thresholds fall")
    if max(thresholds) > ONE:
        raise ValueError("threshold too high")
    return array("H", thresholds)
