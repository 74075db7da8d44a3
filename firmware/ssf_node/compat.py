"""Tick arithmetic and `const`, which behave the same under MicroPython and CPython.

Ticks are milliseconds modulo 2**30 on every port, because they travel in control frames. No
intermediate value here leaves the range of a small integer, so nothing allocates.
"""

TYPE_CHECKING = False

TICKS_MAX = 0x3FFFFFFF


def const(value: int) -> int:
    """Stands in for `micropython.const`. MicroPython's compiler folds any call of this name."""
    return value


BLOCK = const(8)  # Bytes per console step, when they are read or written one at a time.
BURST = const(32)  # Bytes per console step, when one call writes them. A UART takes 3 ms.


LED_PIN = const(254)  # Stands for the pin that the port calls "LED".


def ticks_diff(later: int, earlier: int) -> int:
    ahead = (later - earlier) & TICKS_MAX
    return ahead if ahead <= TICKS_MAX >> 1 else ahead - TICKS_MAX - 1


def ticks_add(ticks: int, delay_ms: int) -> int:
    return (ticks - TICKS_MAX - 1 + delay_ms) & TICKS_MAX
