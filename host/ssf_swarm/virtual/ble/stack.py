"""A stand-in for `bluetooth.BLE`, as strict as NimBLE on ESP32 and BTstack on Pico W."""

import errno
from collections.abc import Callable
from functools import partial
from typing import Any

from ssf_swarm.virtual.air import Air
from ssf_swarm.virtual.scene import Profile

from .gatt import GattServer

Handler = Callable[[int, Any], object]

_IRQ_SCAN_DONE = 6
_IRQ_GET_SECRET = 29
_IRQ_SET_SECRET = 30
_INTERVAL_REFUSED = -530  # NimBLE's 0x200 plus HCI's "invalid parameters".
_ADVERTISE_BLOCKS_S = 4 * 0.001  # Four round trips to the controller.
_DEFAULT_INTERVAL_S = 1.28
_ADV_IND = 0
_ADV_SCAN_IND = 2
_ADV_DELAY_S = 0.01  # Bluetooth adds up to this much to every interval, at random.
# Among _CROWD or more foreign advertisers, a scan freezes after _CROWDED_SCAN_LIFE_S on average.
_CROWD = 200
_CROWDED_SCAN_LIFE_S = 60.0

# From public reports of real radios: docs/experiments.md names them.
_STARVED = 6 / 7  # The share of advertisements lost to a constant scan: 28 a second fell to 4.
_STRETCH = 800 / 150  # How much longer an interval lasts under `connectable_stretches_from_ms`.
_STALL_S = 3.0
_STALL_EVERY_S = 5.0  # The report says only "for seconds".


class Hang(KeyboardInterrupt):
    """The call never returns. Only the watchdog can bring the board back.

    It is a KeyboardInterrupt because the firmware catches any other exception of a user's code.
    """


class VirtualBLE(GattServer):
    # The air's innermost loop uses these.
    __slots__ = ("heard", "irq_s", "irqs_end_at", "is_listening", "listener")

    def __init__(self, air: Air, profile: Profile, address: bytes) -> None:
        super().__init__(air, profile)
        self.address = address
        self.index = len(air.radios)
        air.radios.append(self)
        self.listener: Handler | None = None
        """Where the air sends scan results: None while nothing would reach the firmware."""
        self.is_listening: Callable[[], bool] | None = None
        self.heard = 0
        """Scan results since the firmware's last poll."""
        self.irq_s = self.irqs_end_at = 0.0
        """The CPU time that each scan result takes, and when those so far will be handled."""
        self.on_advertise: Callable[[], None] = lambda: None
        self.on_block: Callable[[float], None] = lambda seconds: None
        """Called with the seconds for which a real call would block the firmware."""
        self.mute = False
        """Set to silence the radio. Unlike `fall_mute`, it survives a restart."""
        self.has_host = False
        """Whether a host's adapter listens. If so, advertisements repeat even when `Air.ideal`."""
        self.packets = 0
        self.handler_error: Exception | None = None
        self.advertised: bytes | None = None
        self.connectable = True
        self._tamper: Callable[[bytes], bytes | None] | None = None
        self._handler: Handler | None = None
        self._active = self._scanning = self._frozen = self._stuck = False
        self._scan_interval_s = self._window_s = 1.0
        self._scan_began = 0.0
        self._interval_s = _DEFAULT_INTERVAL_S
        # Generation counters: a timer from an earlier advertisement or scan does nothing.
        self._advert = self._scan = 0

    # What the firmware calls.

    def active(self, on: bool | None = None, /) -> bool:
        if on is None or (on and self._active and self.profile == "pico"):
            return self._active
        self._shut_down()  # On ESP32, a second active(True) restarts the stack.
        if on and self.profile == "pico" and self._happens(self._faults.activation_hangs):
            raise Hang
        if on:  # These IRQs come before the stack accepts calls.
            self._raise_irq(_IRQ_GET_SECRET, [10, 0, b"irk"])
            self._raise_irq(_IRQ_SET_SECRET, [10, b"irk", bytes(16)])
        self._active = on
        return on

    def config(self, name: str | None = None, /, **settings: object) -> tuple[int, bytes]:
        if name != "mac" or settings:
            raise ValueError("unknown config param")
        self._require_active()
        return 0, self.address

    def irq(self, handler: Handler | None, /) -> None:
        self._handler = handler
        self._rewire()

    def gap_scan(
        self,
        duration_ms: int | None,
        interval_us: int = 1_280_000,
        window_us: int = 11_250,
        active: bool = False,
        /,
    ) -> None:
        self._require_active()
        if duration_ms is not None and self._scanning and self.profile == "esp32":
            raise OSError(errno.EALREADY, "already scanning")
        self._scan += 1
        self._scanning = duration_ms is not None
        self._scan_interval_s = interval_us / 1e6
        self._window_s = window_us / 1e6
        self._scan_began = self._air.timeline.time
        self._rewire()
        if duration_ms is None:
            self._raise_irq(_IRQ_SCAN_DONE, [])
            return
        crowded = _CROWDED_SCAN_LIFE_S if self._faults.strangers >= _CROWD else None
        if life_s := self._faults.scan_dies_every_s or crowded:
            delay_s = self._air.random.expovariate(1 / life_s)
            self._air.timeline.after(delay_s, partial(self._scan_dies, self._scan))

    def gap_advertise(
        self, interval_us: int | None, adv_data: bytes | None = None, *, connectable: bool = True
    ) -> None:
        self._stop_advertising()
        if interval_us is None:
            return
        self._require_active()
        self.on_advertise()
        data = bytes(adv_data or b"")
        least_us = 100_000 if self._faults.old_controller and not connectable else 20_000
        refused = interval_us < least_us
        nimble = self.profile == "esp32"
        if nimble:
            self._check_as_nimble(data, refused)
        elif len(data) > 31:
            raise Hang  # A buffer overrun.
        elif self._happens(self._faults.advertise_fails):
            return
        elif self._happens(self._faults.falls_mute):
            self.fall_mute()
        self.advertised = data
        if not refused:  # If refused, BTstack still advertises, with its previous parameters.
            self.connectable = connectable
            self._interval_s = interval_us / 1e6
        from_ms = self._faults.connectable_stretches_from_ms
        stretched = connectable and from_ms is not None and interval_us >= 1000 * from_ms
        if stretched:
            self._interval_s *= _STRETCH
        elif self._air.ideal and not refused:
            self._send(self._advert)
            return
        late = (
            not nimble if self._faults.first_packet_late is None else self._faults.first_packet_late
        )
        self._send_after(late * self._interval_s + nimble * _ADVERTISE_BLOCKS_S)

    # What the simulation calls.

    def power_off(self) -> None:
        self._handler = None
        self._shut_down()

    def fall_mute(self) -> None:
        """Stop sending, with no error from any call, until the stack is restarted."""
        self._stuck = True

    def stall_for_flash(self) -> None:
        """With `flash_write_panics`, hang a scanning Pico: its radio chip's buffer overflows."""
        if self._faults.flash_write_panics and self.profile == "pico" and self._scanning:
            raise Hang

    def freeze_scan(self) -> None:
        """Stop delivering scan results until the stack is restarted."""
        self._frozen = True
        self._rewire()

    def tamper(self, change: Callable[[bytes], bytes | None] | None) -> None:
        """Pass every advertisement that this radio hears through `change`; None drops it."""
        self._tamper = change
        self._rewire()

    def drop_handler(self, error: Exception) -> None:
        """Remove an IRQ handler that raised, as MicroPython does."""
        self.handler_error = error
        self.irq(None)

    def on_air(self) -> bytes | None:
        return None if self.mute or self._stuck or self.connected else self.advertised

    def _check_as_nimble(self, data: bytes, refused: bool) -> None:
        self.on_block(_ADVERTISE_BLOCKS_S)
        if len(data) > 31:
            raise OSError(errno.EINVAL, "advertisement too long")
        if refused:
            raise OSError(_INTERVAL_REFUSED, "interval refused")
        if self.connected and not self._lost_by_stack:
            raise OSError(errno.ENOMEM, "a central is connected, reported or not")
        if self._happens(self._faults.advertise_fails):
            raise OSError(errno.EIO, "advertising failed")

    def _busy(self) -> bool:
        return self._scanning or self.advertised is not None

    def _on_connect(self) -> None:
        if self.profile == "esp32":  # A Pico resumes by itself when the connection ends.
            self._stop_advertising()

    def _raise_irq(self, event: int, data: list[Any]) -> None:
        try:
            if self._handler:
                self._handler(event, data)
        except Exception as error:
            self.drop_handler(error)
        data.clear()

    def _require_active(self) -> None:
        if not self._active:
            raise OSError(errno.ENODEV, "not active")

    def _shut_down(self) -> None:
        self._active = self._scanning = self._frozen = self._stuck = False
        self._interval_s = _DEFAULT_INTERVAL_S
        self.connectable = True
        self._scan += 1
        self._stop_advertising()
        self._forget_services()
        self._rewire()

    def _stop_advertising(self) -> None:
        self.advertised = None
        self._advert += 1

    def _send_after(self, delay_s: float, again: bool = False) -> None:
        delay_s += self._air.random.random() * _ADV_DELAY_S
        self._air.timeline.after(delay_s, self._send, self._advert, again)

    def _send(self, advert: int, again: bool = False) -> None:
        if advert != self._advert:
            return
        ideal = self._air.ideal
        if (data := self.on_air()) is not None and not self._starved():
            self.packets += 1
            if not (ideal and again):
                adv_type = _ADV_IND if self.connectable else _ADV_SCAN_IND
                self._air.transmit(self.index, self.address, adv_type, data)
        if self.has_host or not ideal:
            self._send_after(self._interval_s, again=True)

    def _starved(self) -> bool:
        """Whether this advertising event is skipped because the scan is using the radio."""
        faults = self._faults
        if not (faults.scan_starves_advertising or faults.scan_stalls_pico) or not self._scanning:
            return False
        duty = self._window_s / self._scan_interval_s
        stalls = faults.scan_stalls_pico and self.profile == "pico" and self._window_s >= 0.03
        if (
            stalls
            and duty > 0.9
            and (self._air.timeline.time + self.index) % _STALL_EVERY_S < _STALL_S
        ):
            return True
        return faults.scan_starves_advertising and self._happens(_STARVED * (2 * duty - 1))

    def _scan_dies(self, scan: int) -> None:
        if scan == self._scan:
            self.freeze_scan()

    def _rewire(self) -> None:
        if not self._scanning or self._frozen or not self._handler:
            self.listener = None
        else:
            misses = self._faults.scan_switch_ms or self._faults.advertising_deafens
            partly = self._window_s < self._scan_interval_s or misses
            self.is_listening = self._is_listening if partly else None
            self.listener = partial(self._tampered, self._tamper) if self._tamper else self._handler

    def _tampered(self, change: Callable[[bytes], bytes | None], event: int, data: Any) -> None:
        if (heard := change(bytes(data[4]))) is not None:
            self._raise_irq(event, [*data[:4], heard])

    def _is_listening(self) -> bool:
        """Whether the scan can hear a packet now.

        This follows the scan's phase, so a scan whose interval is close to a sender's misses
        several of that sender's packets in a row.
        """
        into_s = (self._air.timeline.time - self._scan_began) % self._scan_interval_s
        if self.profile == "pico":
            return into_s < self._window_s
        deafened = self.advertised is not None and self._happens(self._faults.advertising_deafens)
        return self._faults.scan_switch_ms / 1000 <= into_s < self._window_s and not deafened
