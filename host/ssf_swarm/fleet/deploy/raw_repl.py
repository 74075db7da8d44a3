"""Interrupts whatever program runs on a board, and leaves it at a freshly reset raw REPL.

mpremote sends one Ctrl-C and then trusts every byte, so it cannot do this for a program that
catches KeyboardInterrupt, prints from a timer, or has a short watchdog.

The REPL's keys are Ctrl-A (raw REPL), Ctrl-B (normal REPL), Ctrl-C (interrupt) and Ctrl-D (run the
input, or soft reset if there is none): bytes 1 to 4.
"""

import re
import threading
import time
from contextlib import suppress

import serial

from ssf_swarm.errors import BoardError, Reason
from ssf_swarm.fleet.cable.ports import (
    PORT_ERRORS,
    close_port,
    open_port,
    other_readers,
    port_error,
)

INSTALL_MICROPYTHON = "Run `ssf install` on it first."
HELD = (
    "a program holds its console and ignores Ctrl-C, flash again and press the board's reset "
    "button meanwhile, to stop that program as it starts."
)
INTERRUPTED = "was not flashed to the end: interrupted."

_BANNER = re.compile(rb"MicroPython v?(\S+) on [^;]*; ([^\r\n]*)[\r\n]")
_RAW_PROMPT = re.compile(rb"raw REPL; CTRL-B to exit\r\n>")
_SOFT_RESET = re.compile(rb"soft reboot\r\n")
_ANYTHING = re.compile(b"(?s).")
_NOTHING = re.compile(b"(?!)")
_DONE = re.compile(rb"\x04>")
# Code that feeds the watchdog, which keeps running after Ctrl-C and a soft reset. `umachine` names
# the built-in module even if the user has a machine.py.
_FEED = (
    b"try:\n import umachine as m\nexcept ImportError:\n import machine as m\n"
    b"m.WDT(timeout=8000)\x04"
)
_BANNER_S = 5.0  # How long to wait for MicroPython's banner.
_ASK_S = 1.0  # How long to wait for the answer to one key.
_INSIST_S = 6.0  # How long to send a stream of Ctrl-C.
_AFTER_RESET_S = 6.0  # The same after a hard reset.
_QUIET_S = 0.25  # A console that is silent for this long has no program printing to it.
_SOFT_RESETS = 4


def banner(port: str) -> tuple[str, str] | None:
    """MicroPython's version and chip, from a board that sits at the REPL."""
    with _RawRepl(port, threading.Event()) as console:
        found = console.repeat(b"\r\x02", _BANNER, _BANNER_S, 0.2)
    return (found[1].decode(errors="replace"), found[2].decode(errors="replace")) if found else None


def take(port: str, cancelled: threading.Event) -> None:
    """Leave the board at the REPL with nothing running, and 8 s on its watchdog."""
    with _RawRepl(port, cancelled) as console:
        if not console.break_in():
            message = f"does not answer as MicroPython. If it is new, run `ssf install`. If {HELD}"
            silent = BoardError(message, Reason.NO_MICROPYTHON)
            raise other_readers(port) or console.problem or silent
        for _ in range(_SOFT_RESETS):
            if console.soft_reset():
                return
    raise other_readers(port) or BoardError(
        "goes on printing or running after a soft reset: its boot.py holds the console. Remove "
        "that with `mpremote resume fs rm :boot.py`, after copying it, and flash again."
    )


class _RawRepl:
    """A port that is opened again when it vanishes, as native USB does at a reset."""

    def __init__(self, port: str, cancelled: threading.Event) -> None:
        self._port = port
        self._cancelled = cancelled
        self.problem: BoardError | None = None
        try:
            self._link: serial.Serial | None = open_port(port)
        except PORT_ERRORS as error:
            raise port_error(port, error) from error

    def __enter__(self) -> "_RawRepl":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._link:
            close_port(self._link)

    def break_in(self) -> bool:
        """Reach the raw REPL: by one Ctrl-C, then a stream of them, then a hard reset.

        The single Ctrl-C comes first so that a program can run its clean-up.
        """
        if self.repeat(b"\r\x03\r\x01", _RAW_PROMPT, _ASK_S, _ASK_S / 2) or self._insist(_INSIST_S):
            return True
        if self._link and "://" not in self._port:
            with suppress(*PORT_ERRORS):  # This resets only an ESP32 behind a USB-to-UART bridge.
                self._link.dtr = False
                self._link.rts = True
                time.sleep(0.1)
                self._link.rts = False
                self._link.dtr = False
                self._link.dtr = True
                self._link.rts = True
        return self._insist(_AFTER_RESET_S)

    def soft_reset(self) -> bool:
        """Soft reset, and return whether the console then stays quiet.

        A reset from the raw REPL skips main.py, and boot.py is interrupted as it starts.
        """
        self.repeat(_FEED, _DONE, _ASK_S, _ASK_S)
        self.repeat(b"\x04", _SOFT_RESET, _ASK_S, _ASK_S)
        if not self._insist(_INSIST_S):
            return False
        self.repeat(_FEED, _DONE, _ASK_S, _ASK_S)
        return any(not self.repeat(b"", _ANYTHING, _QUIET_S, 1) for _ in range(3))

    def repeat(
        self, keys: bytes, awaited: re.Pattern[bytes], seconds: float, every_s: float
    ) -> re.Match[bytes] | None:
        """Send `keys` every `every_s`, until the output matches `awaited` or `seconds` pass."""
        heard = b""
        now = time.monotonic()
        until = now + seconds
        due = now
        while (now := time.monotonic()) < until:
            if self._cancelled.wait(0.002):
                raise BoardError(INTERRUPTED)
            heard = heard[-500:] + self._exchange(keys if now >= due else b"")
            due = now + every_s if now >= due else due
            if found := awaited.search(heard):
                return found
        return None

    def _insist(self, seconds: float) -> bool:
        """Send a stream of Ctrl-C until the raw REPL answers.

        This stops even a program that catches KeyboardInterrupt, because sooner or later a Ctrl-C
        arrives outside its `try`.
        """
        until = time.monotonic() + seconds
        while self.repeat(b"\x03" * 16 + b"\r\x01", _RAW_PROMPT, until - time.monotonic(), 0):
            # Discard the output caused by keys still in transit: it would look like replies.
            self.repeat(b"", _NOTHING, 0.1, 1)
            if self.repeat(b"\r\x01", _RAW_PROMPT, _ASK_S, _ASK_S):
                return True
        return False

    def _exchange(self, keys: bytes) -> bytes:
        try:
            link = self._link = self._link or open_port(self._port)
            self.problem = None
            with suppress(serial.SerialTimeoutException):  # The board may not be reading its input.
                link.write(keys)
            heard = b""
            while len(heard) < 4096 and (waiting := link.in_waiting):
                heard += link.read(waiting)
            return heard
        except PORT_ERRORS as error:
            if self._link:
                close_port(self._link)
            self._link = None
            self.problem = port_error(self._port, error)
            return b""
