"""Settings in flash, safe against a power cut at any byte.

Two files and no rename, because FAT does not rename atomically. One of the two is always whole.
"""

from . import settings
from .compat import TYPE_CHECKING

if TYPE_CHECKING:
    from .hardware import Hardware

ERROR_FILE = "ssf_error"  # See last_error.py.
NAME_FILE = "ssf_name"
IDLE_FILE = "ssf/idle"  # Not empty if the next boot is not to start the protocol.
RESETS_FILE = "ssf/resets"  # See main.py.

_NEWEST = "ssf_settings"
_BEFORE = "ssf_settings.last"


def load(hardware: "Hardware") -> bytes:
    """The last good settings, encoded; empty if there are none."""
    for name in (_NEWEST, _BEFORE):
        data = hardware.load(name)
        try:
            settings.decode(data)
        except ValueError:
            continue
        return data
    return b""


def save(hardware: "Hardware", data: bytes) -> None:
    good = load(hardware)
    if good == data:
        return
    # If the newest file is already torn, the other is the only good copy: leave it alone.
    if good != hardware.load(_BEFORE):
        hardware.save(_BEFORE, good)
    hardware.save(_NEWEST, data)


def mark(hardware: "Hardware", name: str, data: bytes) -> None:
    """Write a note for the next boot. A full flash must not stop the board, so it is then lost."""
    try:
        hardware.save(name, data)
    except OSError:
        return


def take_idle_mark(hardware: "Hardware") -> bool:
    if not hardware.load(IDLE_FILE):
        return False
    mark(hardware, IDLE_FILE, b"")
    return True
