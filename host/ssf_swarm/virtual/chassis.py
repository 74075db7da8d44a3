"""The base class of both kinds of simulated board: radio, clock error, pins and motors."""

import random
from abc import ABC, abstractmethod
from typing import Literal

from ssf_node.compat import LED_PIN, TICKS_MAX

from .air import Air
from .ble.stack import VirtualBLE
from .costs import costs_of
from .scene import Profile

_DRIFT = 50e-6  # the largest error of a board's crystal: 50 ppm
_PINS = {"esp32": range(34), "pico": [*range(30), LED_PIN]}


ResetCause = Literal["power", "reset", "watchdog"]
"""An ESP32 reports a panic as it does `machine.reset()`."""


class Chassis(ABC):
    def __init__(self, air: Air, seed: int) -> None:
        index = len(air.radios)
        self._air = air
        self._rng = random.Random(f"board {seed} {index}")
        mixed: Profile = "pico" if index % 2 else "esp32"
        self.profile = mixed if air.scene.profile == "mixed" else air.scene.profile
        # The address ignores the seed, so that one calibration serves later runs with any seed.
        self.ble = VirtualBLE(air, self.profile, random.Random(f"address {index}").randbytes(6))
        self.slowness = air.scene.slowness_of(index)
        self.costs = costs_of(self.profile, self.slowness)
        self.id = self.ble.address[3:].hex()
        self.pins: dict[int, int] = {}
        self.colours: dict[int, tuple[int, int, int]] = {}
        """The red, green and blue of each pin's WS2812, which keeps them through a reset."""
        self._ms_per_s = 1000 * (1 + self._rng.uniform(-_DRIFT, _DRIFT))
        wrap_s = air.scene.faults.ticks_wrap_after_s
        self._first_tick = 0 if wrap_s is None else -round(wrap_s * 1000) & TICKS_MAX

    @property
    @abstractmethod
    def booting(self) -> bool:
        """Whether the board has power, but has not yet reached its main loop or the REPL."""

    @abstractmethod
    def reboot(self) -> None:
        """Cut the power and restore it."""

    @abstractmethod
    def power_off(self) -> None: ...

    def reset_cause_after(self, cause: ResetCause) -> ResetCause:
        """The reset cause that the chip reports. An RP2's `machine.reset()` uses the watchdog."""
        return "watchdog" if (cause, self.profile) == ("reset", "pico") else cause

    def open_pin(self, number: int) -> None:
        if number not in _PINS[self.profile]:
            raise ValueError(f"no pin {number}")
        self.set_pin(number, 0)

    def set_pin(self, number: int, level: int) -> None:
        self.pins[number] = level
        wheels = self._air.scene.motor_pins
        if number in wheels:
            self._air.drive(self.ble.index, wheels.index(number), level)

    def send_colour(self, number: int, data: bytes | bytearray) -> None:
        green, red, blue = data
        self.colours[number] = red, green, blue

    def _release(self) -> None:
        self.ble.power_off()
        self.ble.leaked = 0
        for number in self.pins:
            self.set_pin(number, 0)
