"""Runs inside a `micropython` board: ticks that start at boot, drift, and wrap at 2**30."""

import os

import utime

sleep = utime.sleep
sleep_ms = utime.sleep_ms
_first_tick, _rate = (float(word) for word in os.getenv("SSF_CLOCK").split())
_booted = utime.ticks_us()


def ticks_ms() -> int:
    return int(_first_tick + (utime.ticks_us() - _booted) * _rate / 1000) & 0x3FFFFFFF
