"""Calling the user's `ssf_hook.py`, once a slot. Any of its functions may be missing."""

from .compat import TYPE_CHECKING, const

if TYPE_CHECKING:
    from typing import Any, Callable, Iterator

    from .runner import Runner

_BATTERY_SLOTS = const(32)  # Between two readings.


def calls(
    module: "Any", runner: "Runner", on_error: "Callable[[BaseException], None]"
) -> "Iterator[None]":
    """Each step calls the hook once.

    A generator keeps its frame. A function with this `try` would allocate one at every call.
    """
    protocol, reported, slots = runner.protocol, 0, 0
    while True:
        try:
            if hasattr(module, "preference"):
                preference = module.preference()
                protocol.preference = None if preference is None else 1 if preference else 0
            if reported != runner.events.count and hasattr(module, "on_update"):
                reported = runner.events.count
                module.on_update(protocol.opinion, protocol.weak)
            if not slots and hasattr(module, "battery_mv"):
                runner.battery_mv = max(0, int(module.battery_mv()))
            slots = (slots + 1) % _BATTERY_SLOTS
        except (Exception, SystemExit) as error:
            on_error(error)
        yield
