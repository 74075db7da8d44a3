"""Compatibility with the host and the `main.py` of version 0.1.0. Loaded only when needed."""

from .compat import TYPE_CHECKING, const
from .settings import FORMAT, NAMED, Settings, decode
from .store import ERROR_FILE, RESETS_FILE

if TYPE_CHECKING:
    from .hardware import Hardware

_MAX_RESETS = const(6)  # As in main.py.


def count_resets(hardware: "Hardware") -> None:
    """Count watchdog resets and roll back a bad build, which the `main.py` of 0.1.0 does not do."""
    before = hardware.load(RESETS_FILE)
    after = before + b"." if hardware.was_hung() else b""
    try:
        if len(after) >= _MAX_RESETS and hardware.build != hardware.flashed:
            hardware.disk().remove("ssf/%s/ssf_node/kept" % hardware.build)
            hardware.save(RESETS_FILE, b"")
            hardware.save(ERROR_FILE, b"0 firmware boot.py 0 Hang: a build was given up")
            hardware.reset()
        if after != before:
            hardware.save(RESETS_FILE, after)
    except OSError:
        return  # A full flash must not keep the board from starting.


def readable_settings(data: bytes) -> bytes:
    """The stored settings, in a form that a 0.1.0 host can decode.

    Settings with options or a named protocol are replaced by defaults with the same pins. No plan
    has these defaults, so the host keeps the LED's pin and uploads the rest anew.
    """
    if not data or (data[0] == FORMAT and data[1] != NAMED):
        return data
    other = Settings()
    other.pins, other.schedule = decode(data).pins, (0, 0, 0, 1)
    return other.encode()
