"""Runs inside a `micropython` board: ticks that start at boot, drift, and wrap at 2**30."""

import uos
import utime
from utime import *  # noqa: F403

_first_tick, _rate = (float(word) for word in uos.getenv("SSF_CLOCK").split())
_booted = utime.ticks_us()
_MASK = 0x3FFFFFFF


def ticks_ms() -> int:
    return int(_first_tick + (utime.ticks_us() - _booted) * _rate / 1000) & _MASK


def ticks_add(ticks: int, delta: int) -> int:
    return (ticks + delta) & _MASK


def ticks_diff(later: int, earlier: int) -> int:
    return ((later - earlier + _MASK // 2 + 1) & _MASK) - _MASK // 2 - 1
