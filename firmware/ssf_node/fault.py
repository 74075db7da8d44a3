"""A protocol's mistake, in words that fit a control frame."""

from .compat import TYPE_CHECKING, const

if TYPE_CHECKING:
    from typing import Any

_MOST = const(110)


def describe(protocol: str, error: BaseException, disk: "Any") -> str:
    """The file, the line or else 0, and what was raised."""
    name = protocol if protocol.endswith(".py") else protocol + ".py"
    try:
        what = "%s: %s" % (type(error).__name__, error)
    except Exception:  # The error is the user's too.
        what = type(error).__name__
    _, found, rest = disk.traceback(error).rpartition(name + '", line ')
    line = rest.split()[0].rstrip(",") if found else _suspect(name, what, disk)
    # `#` would open a frame within the frame.
    what = "".join(c if " " <= c <= "~" and c != "#" else "?" for c in what[:_MOST])
    return "%s %s %s" % (name, line, what)


def _suspect(name: str, what: str, disk: "Any") -> int:
    """For a mistake that the node found: the line on which its likeliest source begins."""
    text = b"".join(disk.blocks(name)) if disk.size(name) > 0 else b""
    method = b"def display(" if "display" in what else b"def update("
    at = max(text.rfind(method), text.rfind(b"class Agent"))
    return 0 if at < 0 else text[:at].count(b"\n") + 1
