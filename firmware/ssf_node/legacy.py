"""What only the hosts and the `main.py` of version 0.1.0 need. Loaded only when they do."""

from .compat import TYPE_CHECKING, const
from .settings import FORMAT, NAMED, Settings, decode
from .store import ERROR_FILE, RESETS_FILE

if TYPE_CHECKING:
    from .hardware import Hardware

_MAX_RESETS = const(6)  # As in main.py.


def count_resets(hardware: "Hardware") -> None:
    """What `count_resets` and `roll_back` of today's `main.py` do, on a board with an older one."""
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
    """Settings that such a host can decode: it cannot decode those that name their protocol.

    Those are replaced by defaults with the same pins. The host keeps the LED's pin and uploads the
    rest anew, because no plan has these defaults.
    """
    if not data or (data[0] == FORMAT and data[1] != NAMED):
        return data
    other = Settings()
    other.pins, other.schedule = decode(data).pins, (0, 0, 0, 1)
    return other.encode()
