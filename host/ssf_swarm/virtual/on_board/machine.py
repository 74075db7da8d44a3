"""Runs inside a `micropython` board: pins, the watchdog and reset."""

import host_link


class Pin:
    """An input reads as its pull resistor has it: nothing is wired to it."""

    IN = PULL_DOWN = 0
    OUT = PULL_UP = 1

    def __init__(self, name: "int | str", mode: int, pull: int = 0, *, value: int = 0) -> None:
        self._number = 254 if name == "LED" else name
        host_link.call("open_pin", self._number)
        self(value if mode == self.OUT else pull)

    def __call__(self, level: "int | None" = None) -> "int | None":
        if level is None:
            return self._level
        self._level = level
        return host_link.call("set_pin", self._number, level)

    value = __call__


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
