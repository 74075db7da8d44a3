"""Reaching a board through MicroPython's REPL, which needs none of our firmware."""

import ast
import re
import subprocess
import sys
import threading
import time
from contextlib import suppress
from itertools import cycle
from typing import Any

from ssf_swarm.errors import BoardError

from .ports import PORT_ERRORS, close_port, open_port, why_not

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
_BETWEEN_TRIES_S = 1.0

# A watchdog outlives Ctrl-C and cannot be stopped, so every step feeds it. Asking for it starts
# one if none runs, which has its use: if we are cut off, the board restarts into what it had.
_PRELUDE = f"""
import machine, os
def feed():
    if hasattr(machine, 'WDT'):
        machine.WDT(timeout=8000).feed()
def result(value):
    print({_RESULT!r} + repr(value))
feed()
"""
FEED = ("exec", "feed()")


def banner(port: str) -> tuple[str, str] | None:
    """Interrupt whatever runs. Returns MicroPython's version and chip, if it is there."""
    try:
        link = open_port(port)
        try:
            heard, until = b"", time.monotonic() + _BANNER_S
            # Ctrl-C also ends a half-sent raw paste, and Ctrl-B leaves the raw REPL.
            for keys in cycle((b"\r\x03", b"\r\x02")):
                link.write(keys)
                for _ in range(4):
                    heard = heard[-500:] + link.read(4096)
                if (found := _BANNER.search(heard)) or time.monotonic() > until:
                    break
        finally:
            close_port(link)
    except PORT_ERRORS as error:
        raise BoardError(why_not(port, error)) from None
    return (found[1].decode(errors="replace"), found[2].decode(errors="replace")) if found else None


class Remote:
    """mpremote on one port. It runs as a command, because its Python interface is unstable."""

    def __init__(self, port: str, cancelled: threading.Event) -> None:
        self.port = port
        self._cancelled = cancelled

    def run(self, *steps: str) -> Any:
        """Run commands in one connection, and return what a `result(...)` among them gave."""
        for attempt in range(_TRIES):
            if self._cancelled.wait(_BETWEEN_TRIES_S if attempt else 0):
                raise BoardError("was not flashed to the end: interrupted.")
            # If opening the port resets the board, a Ctrl-C sent at once is lost in its boot.
            pause = ["sleep", "2"] if attempt else []
            command = ["connect", f"port:{self.port}", *pause, "resume", "exec", _PRELUDE, *steps]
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
                raise BoardError("stopped answering mpremote. Replug it and flash again.") from None
            if done.returncode == 0:
                found = re.search(f"{_RESULT}(.*)", done.stdout)
                with suppress(ValueError, SyntaxError):
                    return ast.literal_eval(found[1].strip()) if found else None
        complaint = (done.stderr.strip() or done.stdout.strip() or "no reason").splitlines()[-1]
        raise BoardError(f"failed under mpremote ({complaint[:200]}). Replug it and flash again.")

    def reset(self) -> None:
        # A native USB port may vanish before mpremote has closed it, which it takes for a failure.
        with suppress(BoardError):
            self.run("exec", "--no-follow", "import time; time.sleep_ms(200); machine.reset()")
