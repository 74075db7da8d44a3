"""Reads and writes an ESP32's flash with esptool, run as a subprocess because it is GPL code."""

import importlib.util
import re
import shutil
import sys
import tempfile
from pathlib import Path

from ssf_swarm.errors import BoardError, Reason
from ssf_swarm.fleet.deploy.program import run_until_silent
from ssf_swarm.log import Log

from .images import CHIPS, Chip

FILES_AT = 0x200000  # Where MicroPython's generic builds keep their file system.

_BAUD = "460800"
_SILENCE_S = 150  # esptool prints nothing while it erases a chip, and allows that 120 s.
_CHIP = re.compile(r"Connected to (ESP\S+) on")
_FILE_SYSTEM = re.compile(rb"littlefs|FAT1[26] |FAT {5}")
_FAILURE = re.compile(r"(?:ERROR|[Ee]rror occurred): (.+)")

_log = Log(__name__)


def inspect(port: str) -> tuple[Chip, bool]:
    """Return the chip on this port, and whether its flash has a file system. Resets the board."""
    with tempfile.TemporaryDirectory() as folder:
        start = Path(folder, "start")
        # Read two blocks, since littlefs's signature may be in either.
        succeeded, output = _run(port, "read-flash", hex(FILES_AT), "0x2000", str(start))
        has_files = succeeded and bool(_FILE_SYSTEM.search(start.read_bytes()))
    if (found := _CHIP.search(output)) and found[1] not in CHIPS:
        raise BoardError(f"has an {found[1]}, on which this firmware does not run. Leave it out.")
    if not (found and succeeded):
        raise BoardError(
            f"answers neither as MicroPython nor as an ESP32 ({_cause(output)}). On an ESP32, hold "
            "BOOT and press reset. On a Pico, hold BOOTSEL and plug it in. Then run this again.",
            Reason.NO_ANSWER,
        )
    return CHIPS[found[1]], has_files


def write(port: str, chip: Chip, image: Path, erase: bool) -> None:
    """Write the image, after erasing all of the flash if `erase`. esptool checks it by MD5."""
    words = [
        "write-flash",
        *(["--erase-all"] if erase else []),
        str(chip.offset),
        str(image.absolute()),
    ]
    succeeded, output = _run(port, "--baud", _BAUD, *words)
    if not succeeded:
        raise BoardError(
            f"was not written to the end ({_cause(output)}). Check its cable, and run this again.",
            Reason.UNPLUGGED,
        )


def _run(port: str, *words: str) -> tuple[bool, str]:
    if importlib.util.find_spec("esptool"):
        command = [sys.executable, "-Pu", "-m", "esptool"]
    elif program := shutil.which("esptool"):
        command = [program]
    else:
        raise BoardError(
            "has no MicroPython, and may be an ESP32. That takes esptool 5: "
            'pip install "ssf-swarm[esptool]".',
            Reason.NO_MICROPYTHON,
        )
    succeeded, output = run_until_silent([*command, "--port", port, *words], _SILENCE_S)
    _log.info("esptool on %s %s: %s", port, "ended" if succeeded else "failed", output[-1500:])
    return succeeded, output


def _cause(output: str) -> str:
    found = _FAILURE.search(output)
    return (found[1] if found else (output.strip() or "no reason").splitlines()[-1])[:160].strip()
