"""Detects a board that sits at MicroPython's REPL, and starts the firmware if it is installed."""

import re

from ssf_node import framing
from ssf_swarm.errors import BoardError, Reason

_AT_REPL = "runs MicroPython, but not this firmware. Run `ssf flash` on it."
_STOPS = "has the firmware, which stops as it starts{}. Run `ssf flash` on it."

_ECHO = re.compile(re.escape(framing.COMMAND) + rb"[^\r\n]*\r\n>>> ")  # Only the REPL echoes.
# Asks whether main.py is ours. It changes nothing, and its echo cannot match _ANSWER.
_QUESTION = b"\r'ssf:%d' % (b'ssf_node' in open('main.py', 'rb').read(8192))\r"
_ANSWER = re.compile(rb"'ssf:([01])'|Error")
_SOFT_RESET = b"\x04"
_STARTED = re.compile(rb"soft reboot")
_RAISED = re.compile(rb"^\w*(?:Error|Exception)\b[ -~]{0,80}", re.MULTILINE)


class ReplDetector:
    """Watches one port's output. It starts the firmware only once, so a broken one cannot loop."""

    def __init__(self) -> None:
        self.trouble: BoardError | None = None
        self._awaited: re.Pattern[bytes] | None = _ECHO
        self._started = False
        self._heard = b""

    def answer(self, data: bytes) -> bytes:
        """Take the board's latest output, and return the keys to send in response, if any."""
        heard = self._heard = self._heard[-1000:] + data
        awaited = self._awaited
        if not (awaited and (found := awaited.search(heard))):
            return b""
        self._heard = heard[found.end() :]
        self._awaited = None
        if awaited is _ECHO and not self._started:
            self._awaited = _ANSWER
            return _QUESTION
        if awaited is _ANSWER and found[1] == b"1":
            self._awaited = _STARTED
            return _SOFT_RESET
        if awaited is _STARTED:
            self._awaited = _ECHO
            self._started = True
        elif self._started:
            raised = _RAISED.search(heard)
            message = _STOPS.format(f" ({raised[0].decode()})" if raised else "")
            self.trouble = BoardError(message, Reason.FIRMWARE_RAISED)
        else:
            self.trouble = BoardError(_AT_REPL, Reason.NO_FIRMWARE)
        return b""
