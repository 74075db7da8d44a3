"""One robot's main loop: a `Runner`, plus commands by cable and by air, and the user's hook.

Everything happens in `poll`, which never waits.
"""

from .commands import Commands
from .compat import TYPE_CHECKING, const, ticks_diff
from .console import Console
from .runner import Runner
from .store import IDLE_FILE, RESETS_FILE, mark

if TYPE_CHECKING:
    from .gatt import Gatt
    from .hardware import Hardware

KEY_FILE = "ssf_key"
_SOON_MS = const(5)  # The time between polls while a host is connected or the radio is not ready.
_RESETS_WITHOUT_HOOK = const(3)  # After this many watchdog resets in a row, boot without the hook.
_SETTLED_MS = const(60_000)  # A board that has run for this long did not hang at boot.


class Node(Runner):
    # All commands go through `console_class` or `answer`, so a subclass can measure their cost.
    console_class: "type[Console]" = Console

    def __init__(self, hardware: "Hardware") -> None:
        super().__init__(hardware)
        self._receive = self.decoder.receive  # Bound once: binding allocates.
        self._commands = Commands(self)
        self._console = self.console_class(hardware, self._commands.execute)
        self.gatt: "Gatt | None" = None
        key = hardware.load(KEY_FILE)
        if len(key) == 32:
            from .gatt import Gatt
            from .stop_relay import StopRelay

            self.stop_relay = StopRelay(self.radio, key)
            self.gatt = self.radio.gatt = Gatt(hardware, self.radio, key, self.answer)
        self._booted_at = hardware.ticks_ms()
        hardware.feed_watchdog()
        try:
            if self.resets >= _RESETS_WITHOUT_HOOK and hardware.load("ssf_hook.py"):
                self._drop_hook(self.suspected_hang())
            elif module := hardware.user_hook():
                from .hook import calls, readings

                self.hook = calls(module, self, self._drop_hook)
                if hasattr(module, "read_sensor"):
                    self.protocol.sensor = readings(module, self, self._drop_hook)
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            self._drop_hook(error)
        hardware.collect()

    def halt(self) -> None:
        """Stop the motors and the radio, when Ctrl-C or an exception has ended the main loop."""
        self.outputs.stand()
        self.radio.quiet()

    def answer(self, line: bytes) -> bytes:
        """The reply to a command that came by air."""
        return self._commands.answer(line)

    def absorb(self) -> None:
        """Decode the queued packets into the protocol's window. Allocates nothing."""
        self.radio.drain(self._receive)

    def poll(self) -> int:
        """Do what is due, and return the milliseconds until something is due again."""
        now = self.hardware.ticks_ms()
        if self.gatt:
            self.gatt.poll(now)
        if self.stop_relay and self.stop_relay.poll():
            self.stop()
        due_ms = self.keep_time(now)
        if ticks_diff(now, self.slot_at) >= 0:
            self._housekeep(now)
            self.next_slot(now)
        # Advertising while connected would fail, or invite a second central.
        if (self.gatt and self.gatt.connection is not None) or not self.radio.poll(now):
            due_ms = min(due_ms, _SOON_MS)
        # Decoding and the console come last, so that they delay no slot.
        self.absorb()
        due_ms = min(due_ms, self._console.poll(now), ticks_diff(self.slot_at, now))
        due_ms -= ticks_diff(self.hardware.ticks_ms(), now)
        return due_ms if due_ms > 0 else 0

    def _housekeep(self, now: int) -> None:
        self.hardware.feed_watchdog()
        if self.reboot_at is not None and ticks_diff(now, self.reboot_at) >= 0:
            self._reboot()
        if self.resets and ticks_diff(now, self._booted_at) > _SETTLED_MS:
            self._forget_resets()
        if self.hook:
            next(self.hook)

    def _reboot(self) -> None:
        self._forget_resets()  # An RP2 chip reports a requested reset as a watchdog reset.
        if self.boots_idle and self.stored:
            self.radio.pause()
            mark(self.hardware, IDLE_FILE, b"1")
        self.hardware.reset()

    def _forget_resets(self) -> None:
        if self.resets:
            self.resets = 0
            self.radio.pause()
            mark(self.hardware, RESETS_FILE, b"")

    def _drop_hook(self, error: BaseException) -> None:
        """Disable a failed hook, stop the motors and store the error."""
        self.hook = None
        self.hook_failed = 1 + (self.batch.trial if self.batch else 0)
        self.may_walk = False
        self.steering = -1
        self.outputs.stand()
        self.take_role(self.settings.role)
        self.keep_error("hook", "ssf_hook.py", error)
