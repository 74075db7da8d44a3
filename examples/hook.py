"""A user hook: install it with `ssf flash --hook examples/hook.py`.

The robot is a source for 1 while its sensor pulls pin 14 low, and shows its opinion on pin 15.
"""

from machine import Pin

sensor = Pin(14, Pin.IN, Pin.PULL_UP)
lamp = Pin(15, Pin.OUT, value=0)


def preference() -> "int | None":
    return None if sensor() else 1


def on_update(opinion: int, weak: int) -> None:
    lamp(opinion)
