"""Reads and writes an ESP32's flash with esptool, run as a subprocess because it is GPL code."""

import importlib.util
import math
import os
import re
import shutil
import struct
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from ssf_swarm.errors import BoardError, Reason
from ssf_swarm.fleet.deploy.program import run_until_silent
from ssf_swarm.log import Log

from .images import CHIPS, Chip

FILES_AT = 0x200000  # Where MicroPython's generic builds keep their file system.

_BAUDS = ("460800", "115200")  # Some bridges and drivers take only the second.
_SILENCE_S = 150  # esptool prints nothing while it erases a chip, and allows that 120 s.
# With empty flash, a C3 or an S3 resets every few seconds, and its own USB port goes each time.
_PATIENCE = {"ESPTOOL_OPEN_PORT_ATTEMPTS": "100"}  # 0.1 s apart
_CHIP = re.compile(r"Connected to (ESP\S+) on")
_FLASH_MB = re.compile(r"Detected flash size: (\d+)MB")
_FAT = re.compile(rb"FAT1[26] |FAT {5}")
_LITTLEFS = re.compile(rb"littlefs.{8}(.{8})", re.DOTALL)  # Then its block size and block count.
_FAILURE = re.compile(r"(?:ERROR|[Ee]rror occurred): (.+)", re.DOTALL)
_REFUSAL = re.compile(r"requires chip revision|will not fit|is not an? \S+ image")
_INSTALL = 'pip install "ssf-swarm[esptool]"'

_log = Log(__name__)


@dataclass(frozen=True)
class Esp32:
    """What esptool found on a port."""

    chip: Chip
    flash_bytes: int
    lacks_a_core: bool
    """Whether it is an original ESP32 with one core, which the generic image does not run on."""
    has_files: bool = False
    files_bytes: int | None = None
    """The size of its file system, if that is littlefs, which mounts at no other size."""


def inspect(port: str) -> Esp32:
    """Identify the chip on this port, and look for a file system. Resets the board."""
    output = _read(port, "flash-id")
    (name,) = _CHIP.findall(output)
    size = _FLASH_MB.search(output)
    # MicroPython takes a flash chip that it cannot identify for the usual 4 MB.
    found = Esp32(
        CHIPS[name], int(size[1] if size else 4) << 20, name == "ESP32" and "Single Core" in output
    )
    if found.flash_bytes <= FILES_AT:
        return found
    with tempfile.TemporaryDirectory() as folder:
        # Read two blocks, since littlefs's superblock may be in either.
        _read(port, "read-flash", hex(FILES_AT), "0x2000", str(path := Path(folder, "start")))
        start = path.read_bytes()
    if superblock := _LITTLEFS.search(start):
        return replace(
            found, has_files=True, files_bytes=math.prod(struct.unpack("<2I", superblock[1]))
        )
    return replace(found, has_files=bool(_FAT.search(start)))


def write(port: str, chip: Chip, image: Path, erase: bool) -> None:
    """Write the image, after erasing all of the flash if `erase`. esptool checks it by MD5."""
    words = ["write-flash", *["--erase-all"] * erase, str(chip.offset), str(image.absolute())]
    for baud in _BAUDS:
        succeeded, output = _run(port, "--baud", baud, *words)
        if succeeded:
            return
        if _REFUSAL.search(cause := _cause(output)):  # It comes before anything is erased.
            cause = cause.partition(". Use ")[0]  # esptool's advice is to force the write.
            raise BoardError(
                f"cannot take that image, and is unchanged: {cause}. Give another --image."
            )
    raise BoardError(
        f"was not written to the end ({_cause(output)}). Check its cable, and run this again.",
        Reason.UNPLUGGED,
    )


def _read(port: str, *words: str) -> str:
    succeeded, output = _run(port, *words)
    if (found := _CHIP.search(output)) and found[1] not in CHIPS:
        raise BoardError(f"has an {found[1]}, on which this firmware does not run. Leave it out.")
    if found and succeeded:
        return output
    if found:
        raise BoardError(f"has an {found[1]}, whose flash cannot be read: {_cause(output)}")
    if "invalid choice" in output:  # Before version 5, commands were spelled with `_`.
        raise BoardError(
            f"may be an ESP32, and the esptool on PATH is older than 5. Run {_INSTALL}.",
            Reason.NO_MICROPYTHON,
        )
    raise BoardError(
        f"answers neither as MicroPython nor as an ESP32 ({_cause(output)}). On an ESP32, keep "
        "BOOT held while you run this again, since each step resets the chip, and then press "
        "reset. On a Pico, hold BOOTSEL and plug it in.",
        Reason.NO_ANSWER,
    )


def _run(port: str, *words: str) -> tuple[bool, str]:
    if importlib.util.find_spec("esptool"):
        command = [sys.executable, "-Pu", "-m", "esptool"]
    elif program := shutil.which("esptool") or shutil.which("esptool.py"):
        command = [program]
    else:
        raise BoardError(
            f"has no MicroPython, and may be an ESP32. That takes esptool 5: {_INSTALL}.",
            Reason.NO_MICROPYTHON,
        )
    command += ["--port", port, *words]
    succeeded, output = run_until_silent(command, _SILENCE_S, _PATIENCE | dict(os.environ))
    _log.info("esptool on %s %s: %s", port, "ended" if succeeded else "failed", output[-1500:])
    return succeeded, output


def _cause(output: str) -> str:
    found = _FAILURE.search(output)
    text = found[1].split("\n\n")[0] if found else (output.strip() or "no reason").splitlines()[-1]
    return " ".join(text.split())[:300]
