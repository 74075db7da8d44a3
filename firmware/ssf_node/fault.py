"""A protocol's mistake, in words that fit a control frame."""

from .basics import TYPE_CHECKING, const

if TYPE_CHECKING:
    from .hardware import Hardware

_MOST = const(110)


def describe(protocol: str, error: BaseException, hardware: "Hardware") -> str:
    """The file, the last line of it in the traceback or else 0, and what was raised."""
    name = protocol if protocol.endswith(".py") else protocol + ".py"
    _, found, rest = hardware.disk().traceback(error).rpartition(name + '", line ')
    line = rest.split()[0].rstrip(",") if found else "0"
    try:
        what = "%s: %s" % (type(error).__name__, error)
    except Exception:  # The error is the user's too.
        what = type(error).__name__
    # `#` would open a frame within the frame.
    what = "".join(c if " " <= c <= "~" and c != "#" else "?" for c in what[:_MOST])
    return "%s %s %s" % (name, line, what)
