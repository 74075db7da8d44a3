"""Reaching a board through MicroPython's REPL, which needs none of our firmware."""

import ast
import re
import subprocess
import sys
import time
from contextlib import suppress
from typing import Any

from ssf_swarm.errors import BoardError

from .ports import PORT_ERRORS, open_port, why_not

INSTALL_MICROPYTHON = (
    "Get the board's file from micropython.org/download. On an ESP32, run `esptool --port PORT "
    "write-flash OFFSET FILE.bin` (OFFSET is 0x1000 on the original ESP32 and the S2, else 0). "
    "On a Pico W, hold BOOTSEL, plug it in and run `picotool load -x FILE.uf2`."
)

_BANNER = re.compile(rb"MicroPython v?(\S+) on [^;]*; ([^\r\n]*)[\r\n]")
_BANNER_S = 5.0
_MPREMOTE_S = 60
_RESULT = "ssf-result:"
_TRIES = 3

# A watchdog outlives Ctrl-C and cannot be stopped, so every step feeds it. Asking for it starts
# one if none runs, which has its use: if we are cut off, the board restarts into what it had.
_PRELUDE = """
import machine, os
def feed():
    if hasattr(machine, 'WDT'):
        machine.WDT(timeout=8000).feed()
feed()
"""
FEED = ("exec", "feed()")


def banner(port: str) -> tuple[str, str] | None:
    """Interrupt whatever runs. Returns MicroPython's version and chip, if it is there."""
    try:
        with open_port(port) as link:
            heard, until = b"", time.monotonic() + _BANNER_S
            while time.monotonic() < until:
                # Ctrl-C also ends a half-sent raw paste, and Ctrl-B leaves the raw REPL.
                for keys in (b"\r\x03", b"\r\x02"):
                    link.write(keys)
                    for _ in range(4):
                        heard = heard[-500:] + link.read(4096)
                    if found := _BANNER.search(heard):
                        version, chip = (part.decode(errors="replace") for part in found.groups())
                        return version, chip
    except PORT_ERRORS as error:
        raise BoardError(why_not(port, error)) from None
    return None


def mpremote(port: str, *steps: str) -> Any:
    """Run mpremote's commands in one connection, and return what a `result(...)` among them gave.

    It runs as a command because its Python interface is declared unstable. Steps are retried whole.
    """
    prelude = f"{_PRELUDE}def result(value):\n    print({_RESULT!r} + repr(value))"
    for attempt in range(_TRIES):
        # If opening the port resets the board, a Ctrl-C sent at once is lost in its boot.
        pause = ["sleep", "2"] if attempt else []
        command = ["connect", f"port:{port}", *pause, "resume", "exec", prelude, *steps]
        try:
            done = subprocess.run(
                [sys.executable, "-m", "mpremote", *command],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_MPREMOTE_S,
            )
        except subprocess.TimeoutExpired:
            raise BoardError("stopped answering mpremote. Replug it, and flash again.") from None
        if done.returncode == 0:
            found = re.search(f"{_RESULT}(.*)", done.stdout)
            with suppress(ValueError, SyntaxError):
                return ast.literal_eval(found[1].strip()) if found else None
    complaint = (done.stderr.strip() or done.stdout.strip() or "no reason given").splitlines()[-1]
    raise BoardError(f"failed under mpremote ({complaint[:200]}). Replug it, and flash again.")


def reset(port: str) -> None:
    mpremote(port, "exec", "--no-follow", "import time; time.sleep_ms(100); machine.reset()")
