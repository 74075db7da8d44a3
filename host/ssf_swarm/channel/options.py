"""The boards' radio and pin options. A calibration holds only for the options that it ran with."""

import struct
from array import array
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    Field,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from ssf_node import noise, settings
from ssf_node.compat import LED_PIN
from ssf_swarm.choices import Code
from ssf_swarm.config.declare import Stage, setting
from ssf_swarm.config.files import MATRIX
from ssf_swarm.files.schema import Strict
from ssf_swarm.fleet.led import NO_LED, parse_led
from ssf_swarm.theory.noise import Floats, reduce_noise

Pin = Annotated[int, Field(ge=0, lt=LED_PIN)]

SAFE_SLOT_MS = 125  # Bluetooth 4 controllers refuse non-connectable intervals under 100 ms.
SLOTS_MS = (45, 75, SAFE_SLOT_MS, 200, 300, 500, 800)  # Those that calibration chooses from.
# A slot is longer than the advertising interval by Bluetooth's own delay (10 ms), the firmware's
# jitter (7 ms) and some lateness, so that it holds a packet even if the first one goes out late.
_SLOT_MARGIN_MS = 25
RADIO_KEYS = ("scan_interval_ms", "scan_window_ms", "advertising_interval_ms", "connectable")


class NodeOptions(Strict):
    code: Code = setting("split", "The line code.", Stage.CALIBRATE)
    swarm: int = setting(
        1, "Boards sample only their own swarm.", Stage.CALIBRATE, limits=(0, 0xFFFF)
    )
    slot_ms: int | None = setting(
        None,
        "How long a board repeats one packet.",
        Stage.CALIBRATE,
        limits=(SLOTS_MS[0], 1000),
        unset="the quickest that all boards sustain",
    )
    inject: list[list[float]] | None = setting(
        None,
        "Noise that each board adds to the radio's: a uniform level, a matrix, or its file.",
        Stage.CALIBRATE,
        file=MATRIX,
    )
    led: int | str | None = setting(
        None,
        "The LED: PIN, PIN:low (active low), PIN:rgb (WS2812), LED (built in) or off.",
        Stage.CALIBRATE,
        unset="as stored on each board",
        neutral="off",
    )
    motors: tuple[Pin, Pin] | None = setting(
        None, "The left and right motors' pins, as in 4,5.", Stage.CALIBRATE
    )
    scan_interval_ms: int | None = setting(
        None,
        "How often a board begins to listen. Given alone, it sets the window too.",
        Stage.CALIBRATE,
        limits=(3, 10_240),
        unset="30, unless calibration finds better",
    )
    scan_window_ms: int | None = setting(
        None,
        "How long a board listens in each scan interval. Given alone, it sets the interval too.",
        Stage.CALIBRATE,
        limits=(3, 10_240),
        unset="30, unless calibration finds better",
    )
    advertising_interval_ms: int | None = setting(
        None,
        "How often a slot's packet is repeated.",
        Stage.CALIBRATE,
        limits=(20, 1000),
        unset=f"{_SLOT_MARGIN_MS} ms less than the slot",
    )
    connectable: bool | None = setting(
        None,
        "Whether a host can connect during a trial, and so stop it by air.",
        Stage.CALIBRATE,
        unset="true, unless calibration finds better",
    )

    @field_validator("inject")
    @classmethod
    def _can_be_made_uniform(cls, inject: list[list[float]] | None) -> list[list[float]] | None:
        if inject is not None and len(reduce_noise(inject).N) not in (2, 4):
            raise ValueError("boards take a 4×4 matrix for SSF, or a 2×2 one for SF")
        return inject

    @field_validator("led")
    @classmethod
    def _names_an_led(cls, led: int | str | None) -> int | str | None:
        if led is not None:
            parse_led(led)
        return int(led) if isinstance(led, str) and led.isdecimal() else led

    @model_validator(mode="after")
    def _pins_differ(self) -> Self:
        if self.motors and len({self._led()[0], *self.motors}) < 3:
            raise ValueError("the LED and each motor need a pin of their own")
        return self

    @model_validator(mode="after")
    def _times_fit(self) -> Self:
        interval_ms, window_ms, _ = self.radio
        if window_ms > interval_ms:
            raise ValueError("`scan_window_ms` cannot be longer than `scan_interval_ms`")
        if (self.advertising_interval_ms or 0) > (self.slot_ms or SAFE_SLOT_MS) - _SLOT_MARGIN_MS:
            raise ValueError(
                f"`advertising_interval_ms` must be at least {_SLOT_MARGIN_MS} ms below `slot_ms`"
            )
        return self

    @model_serializer(mode="wrap")
    def _readable_by_earlier_releases(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leave out the radio keys that are not set, since earlier releases refuse unknown keys."""
        return {k: v for k, v in dump(self).items() if v is not None or k not in RADIO_KEYS}

    @property
    def radio(self) -> tuple[int, int, int]:
        """(scan interval in ms, scan window in ms, 1 if connectable), as a board stores them."""
        interval_ms = self.scan_interval_ms or self.scan_window_ms or settings.USUAL_RADIO[0]
        return interval_ms, self.scan_window_ms or interval_ms, int(self.connectable is not False)

    def fits_in(self, slot_ms: int) -> bool:
        return (self.advertising_interval_ms or 0) <= slot_ms - _SLOT_MARGIN_MS

    @property
    def slots_per_frame(self) -> int:
        return 2 if self.code == "split" else 1

    @property
    def injected(self) -> Floats:
        """The injected noise as it acts on all four symbols."""
        return np.eye(4) if self.inject is None else widened(np.array(self.inject))

    def _led(self, now: tuple[int, int] = NO_LED) -> tuple[int, int]:
        return now if self.led is None else parse_led(self.led)

    def settings(
        self, led_now: int = settings.NO_PIN, kind_now: int = settings.PLAIN
    ) -> settings.Settings:
        new = settings.Settings()
        new.code = settings.SPLIT if self.code == "split" else settings.DIRECT
        new.swarm = self.swarm
        new.slot_ms = self.slot_ms or SAFE_SLOT_MS
        new.interval_ms = self.advertising_interval_ms or new.slot_ms - _SLOT_MARGIN_MS
        if self.radio != settings.USUAL_RADIO:
            new.options[settings.RADIO] = struct.pack("<3H", *self.radio)
        led, kind = self._led((led_now, kind_now))
        if kind != settings.PLAIN:
            new.options[settings.LED] = bytes([kind])
        new.pins = (led, *(self.motors or (settings.NO_PIN, settings.NO_PIN)))
        new.injected = thresholds(self.injected)
        return new


def widened(matrix: Floats) -> Floats:
    """The matrix as 4×4. A 2×2 one acts on the value bit and leaves the tag alone."""
    return matrix if len(matrix) == 4 else np.asarray(np.kron(np.eye(2), matrix), float)


def thresholds(matrix: Floats, keep: float | None = None) -> "array[int]":
    """A matrix in the firmware's form: three cumulative thresholds a row, each within 2⁻¹⁵.

    A link's table ends with `keep`, the share of that sender's samples to keep.
    """
    steps = [*widened(matrix).cumsum(axis=1)[:, :3].ravel(), *([] if keep is None else [keep])]
    return array("H", [min(noise.ONE, round(step * noise.ONE)) for step in steps])


def nominal_frame_s(options: NodeOptions) -> float:
    """A frame's length if no slot begins late."""
    return options.slots_per_frame * (options.slot_ms or SAFE_SLOT_MS) / 1000
