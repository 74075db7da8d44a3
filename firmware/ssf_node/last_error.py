"""A board's last exception, kept in flash so that it outlives a reset. Loaded only when needed.

The file holds the fields of the reply to `error`: see protocol_spec/control.md.
"""

from .compat import TYPE_CHECKING, const
from .store import ERROR_FILE

if TYPE_CHECKING:
    from typing import Any

    from .hardware import Hardware

# Limits in characters, so that the reply to `error` fits in one control frame.
_MAX_NAME = const(32)
_MAX_TEXT = const(110)


def keep(hardware: "Hardware", boot: int, source: str, file: str, error: BaseException) -> str:
    """Store the exception, and return its file, line and text.

    `source` is `firmware`, `hook` or `protocol`. A line of the user's `file` is preferred to the
    traceback's innermost line, which may be in a library.
    """
    disk = hardware.disk()
    try:
        what = "%s: %s" % (type(error).__name__, error)
    except Exception:  # The user's own exception class can fail to print.
        what = type(error).__name__
    traceback = disk.traceback(error)
    before, found, after = traceback.rpartition(file + '", line ')
    if not found and source != "firmware" and isinstance(error, ValueError):
        line = str(_line_of_function(file, what, disk))
    else:
        if not (found and file):
            before, _, after = traceback.rpartition('", line ')
            file = before.rpartition('"')[2].rpartition("/")[2][-_MAX_NAME:] or file or "-"
        line = (after.split() + ["0"])[0].rstrip(",")
    text = "%s %s %s" % (file.replace(" ", "_"), line if line.isdigit() else 0, what[:_MAX_TEXT])
    # A control frame is printable ASCII, and a `#` inside it would start a new frame.
    text = "".join(c if " " <= c <= "~" and c != "#" else "?" for c in text)
    try:
        hardware.save(ERROR_FILE, ("%d %s %s" % (boot, source, text)).encode())
    except OSError:
        pass  # A full flash must not replace the error that is being handled.
    return text


def _line_of_function(file: str, what: str, disk: "Any") -> int:
    """The line that defines the user's function which gave a value out of range.

    The node finds such a value after the call, so the traceback has no line of the user's file.
    """
    text = b"\n" + (b"".join(disk.blocks(file)) if disk.size(file) > 0 else b"")
    called, found, _ = what.partition("() returned")
    name = (called.split()[-1] if found else "update").encode()
    at = max(
        text.rfind(b"def " + name + b"("), text.rfind(b"\n" + name), text.rfind(b"class Agent")
    )
    return text[: at + 1].count(b"\n")
