"""Runs inside a `micropython` board: pins, the watchdog and reset."""

import host_link


class Pin:
    OUT = 1

    def __init__(self, name: "int | str", mode: int, *, value: int) -> None:
        self._number = 254 if name == "LED" else name
        host_link.call("open_pin", self._number)
        self(value)

    def __call__(self, level: int) -> None:
        host_link.call("set_pin", self._number, level)


class WDT:
    """Like the real one, it cannot be stopped, and it outlives Ctrl-C."""

    def __init__(self, *, timeout: int) -> None:
        if timeout > 8388:
            raise ValueError("timeout exceeds 8388")
        self._timeout = timeout
        self.feed()

    def feed(self) -> None:
        host_link.call("watchdog", self._timeout)


def reset() -> None:
    host_link.call("reset")
