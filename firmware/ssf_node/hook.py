"""Calls the user's `ssf_hook.py`, once a slot. Any of the hook's functions may be missing."""

from .compat import TYPE_CHECKING, const
from .modes import RUNNING
from .settings import UNDECIDED

if TYPE_CHECKING:
    from typing import Any, Callable, Iterator

    from .runner import Runner

_READINGS = const(1 << 16)  # A sensor reading must be below this.
_BATTERY_SLOTS = const(32)  # Slots between two readings of the battery.


def calls(
    module: "Any", runner: "Runner", on_error: "Callable[[BaseException], None]"
) -> "Iterator[None]":
    """Each step calls the hook once.

    It is a generator to save heap: a function with this `try` would allocate a frame at each call.
    """
    protocol, reported, slots = runner.protocol, 0, 0
    while True:
        try:
            if hasattr(module, "preference"):
                wish = module.preference()
                protocol.preference = None if wish is None else _checked(wish, 2, "preference")
            opinion = None if protocol.opinion == UNDECIDED else protocol.opinion
            if reported != runner.events.count and hasattr(module, "on_update"):
                reported = runner.events.count
                module.on_update(opinion, protocol.weak)
            drives = runner.mode == RUNNING and hasattr(module, "drive")
            runner.steering = _motors(module.drive(opinion)) if drives else -1
            if not slots and hasattr(module, "battery_mv"):
                runner.battery_mv = max(0, int(module.battery_mv()))
            slots = (slots + 1) % _BATTERY_SLOTS
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            on_error(error)
        yield


def readings(
    module: "Any", runner: "Runner", on_error: "Callable[[BaseException], None]"
) -> "Iterator[int]":
    """Each step reads the sensor. Once the hook has failed, each gives −1 for "no reading"."""
    while True:
        reading = -1
        try:
            if not runner.hook_failed:
                reading = _checked(module.read_sensor(), _READINGS, "read_sensor")
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            on_error(error)
        yield reading


def _motors(wish: "Any") -> int:
    """As `Runner.steering`."""
    if wish is None:
        return -1
    if (type(wish) is tuple or type(wish) is list) and len(wish) == 2:
        return (2 if wish[0] else 0) | (1 if wish[1] else 0)
    raise ValueError("drive() returned %r" % (wish,))


def _checked(value: "Any", limit: int, function: str) -> int:
    if (type(value) is int or type(value) is bool) and 0 <= value < limit:
        return int(value)
    raise ValueError("%s() returned %r" % (function, value))
