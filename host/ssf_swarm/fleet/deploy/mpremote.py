"""Reaching a board's files through mpremote, which needs none of our firmware."""

import ast
import re
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ssf_swarm.errors import BoardError, Reason
from ssf_swarm.fleet.cable.ports import other_readers
from ssf_swarm.fleet.errors import ENOSPC, explain
from ssf_swarm.log import Log, console_text

from . import raw_repl
from .program import run_until_silent

FEED = ("exec", "feed()")

_HELPERS = Path(__file__).with_name("on_board") / "installing.py"
_SILENCE_S = 20  # A board prints a dot for each file that it handles, however slow its flash.
_RESULT = re.compile("ssf-result:(.*)")
_RAISED = re.compile(r"^\.*OSError: .*|(?<=: )No space left on device", re.MULTILINE)
_TRIES = 3


_log = Log(__name__)


class Mpremote:
    """Runs mpremote on one port, as a subprocess because its Python interface is unstable."""

    def __init__(self, port: str, cancelled: threading.Event) -> None:
        self.port = port
        self._cancelled = cancelled

    def take(self) -> None:
        raw_repl.take(self.port, self._cancelled)

    def ask(self, expression: str, after: Sequence[str] = ()) -> Any:
        """Evaluate an expression on the board. It may call the `on_board/installing.py` helpers.

        `after` are mpremote's commands to run first, in the same connection.
        """
        steps = (*after, "exec", f"result(({expression}))")
        for attempt in range(_TRIES):
            if attempt:
                self.take()
            # If opening the port resets the board, a Ctrl-C sent at once is lost in its boot.
            succeeded, output = self._mpremote(["sleep", "2"] if attempt else [], steps)
            found = _RESULT.search(output)
            if succeeded:
                with suppress(ValueError, SyntaxError):
                    return ast.literal_eval(found[1].strip()) if found else None
            failure = _failure(output)
            if failure.reason is not Reason.NO_ANSWER:  # The board raised, and would again.
                raise failure
        raise other_readers(self.port) or failure

    def reset(self) -> str | None:
        """Reset the board. Returns its id, if it printed that before the reset."""
        # Ignore the exit status: mpremote fails if a native USB port vanishes before it is closed.
        steps = ("exec", "result(board_id())", "exec", "--no-follow", "reset()")
        found = _RESULT.search(self._mpremote([], steps)[1])
        return found[1].strip("'\r") if found and "'" in found[1] else None

    def _mpremote(self, before: list[str], steps: tuple[str, ...]) -> tuple[bool, str]:
        if self._cancelled.is_set():
            raise BoardError(raw_repl.INTERRUPTED)
        command = ["connect", f"port:{self.port}", *before, "resume", "run", str(_HELPERS), *steps]
        _log.debug("mpremote on %s: %.200s", self.port, " ".join(steps))
        # -P: import nothing from the current folder. -u: unbuffered, so that silence means a hang.
        program = [sys.executable, "-Pu", "-m", "mpremote"]
        succeeded, output = run_until_silent([*program, *command], _SILENCE_S)
        if not succeeded:
            _log.info("mpremote on %s failed: %s", self.port, console_text(output)[-2000:])
        return succeeded, output


def _failure(output: str) -> BoardError:
    """The error for a failed run of mpremote, which gives the cause only in its output."""
    if raised := _RAISED.search(output):
        cause, reason = explain(raised[0].lstrip(".") if "OSError" in raised[0] else str(ENOSPC))
        return BoardError(f"cannot be flashed: {cause}.", reason)
    if "could not enter raw repl" in output:
        message = f"starts its program whenever the port is opened. If {raw_repl.HELD}"
    else:
        complaint = (console_text(output).strip() or "no reason").splitlines()[-1][:200]
        message = f"failed under mpremote ({complaint}). Replug it and flash again."
    return BoardError(message, Reason.NO_ANSWER)
