"""Writing to a Pico in BOOTSEL mode, which shows itself as a drive that takes one UF2 file."""

import os
import re
import string
import time
from contextlib import suppress
from glob import glob
from pathlib import Path

from ssf_swarm.errors import BoardError, Reason

from .images import CHIPS, Chip

INFO = "INFO_UF2.TXT"
BOARD_IDS = {"RPI-RP2": CHIPS["RP2040"], "RP2350": CHIPS["RP2350"]}

_MOUNTS = ("/media/*", "/media/*/*", "/run/media/*/*", "/Volumes/*")
_CHUNK = 64 * 1024
_RESTART_S = 15  # How long to wait for the drive to vanish, which means that the image was taken.


def mounted() -> list[Path]:
    places = [place for pattern in _MOUNTS for place in glob(pattern)]
    places += [f"{letter}:\\" for letter in string.ascii_uppercase if os.name == "nt"]
    return [Path(place) for place in sorted(places) if chip_on(Path(place))]


def chip_on(drive: Path) -> Chip | None:
    """The chip of the Pico with this drive, or None. A drive does not show if it is a W."""
    with suppress(OSError):
        found = re.search(r"Board-ID: *(\S+)", (drive / INFO).read_text(errors="replace"))
        return BOARD_IDS.get(found[1]) if found else None
    return None


def write(drive: Path, image: Path) -> None:
    data = image.read_bytes()
    written = 0
    # The chip restarts as its last block arrives, so the last fsync and the close may fail.
    with suppress(OSError), (drive / "micropython.uf2").open("wb") as file:
        while written < len(data) and chip_on(drive):
            file.write(data[written : written + _CHUNK])
            written += _CHUNK
            file.flush()
            os.fsync(file.fileno())
    if written < len(data):
        raise BoardError(
            "was unplugged before its image was whole, or cannot be written to. Hold BOOTSEL, plug "
            "it in, and run this again.",
            Reason.UNPLUGGED,
        )
    until = time.monotonic() + _RESTART_S
    while chip_on(drive):
        if time.monotonic() > until:
            raise BoardError("ignored its image. Hold BOOTSEL, plug it in, and run this again.")
        time.sleep(0.1)
