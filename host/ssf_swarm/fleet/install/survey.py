"""Finding out what each port or drive holds, and so what installing on it would erase."""

import os
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ssf_swarm.errors import BoardError, Reason, warn
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.cable.ports import likely_ports
from ssf_swarm.fleet.chips import family
from ssf_swarm.fleet.deploy.mpremote import Mpremote
from ssf_swarm.protocols.user.micropython import OLDEST

from . import drives, esptool
from .images import Chip, file_system_of

_FACTS = (
    "sys.implementation.version[:3], getattr(sys.implementation, '_machine', ''), has_bluetooth(), "
    "board_id()"
)
_GONE_S = 2
_KEEP_OR_ERASE = "Copy them off with `mpremote fs cp`, and then add --erase."


@dataclass
class Installation:
    """What `install` found on one port or drive, and did there."""

    board: Board
    """For a Pico in BOOTSEL mode, its `port` is the path of the drive."""
    chip: Chip | None = None
    """None unless MicroPython is to be installed."""
    erases_all: bool = False
    installed: bool = False
    image: Path | None = None
    esp32: esptool.Esp32 | None = None
    renamed: bool = False
    """Whether its port came back under another name, which has an `Installation` of its own."""

    @property
    def is_drive(self) -> bool:
        return self.chip is not None and self.chip.offset is None

    @property
    def erases(self) -> str:
        if self.chip is None:
            return "nothing"
        if self.is_drive:
            return "its program, and its files unless a Pico W's MicroPython wrote them"
        return "all of its flash" if self.erases_all else "its program, and none of its files"

    def summary(self) -> dict[str, Any]:
        chip = {"chip": self.chip.name} if self.chip else {}
        return (
            self.board.summary()
            | chip
            | {
                "ok": self.board.error is None,
                "installed": self.installed,
                "erases": self.erases,
                "image": self.image and str(self.image),
            }
        )


def survey_drive(drive: Path) -> Installation:
    found = Installation(Board(str(drive)), drives.chip_on(drive))
    if found.chip is None and drive.is_dir() and any(drive.iterdir()):
        found.board.fail(f"is no Pico in BOOTSEL mode: it has no {drives.INFO} of one.")
    elif found.chip is None:  # Not an error, so that the same command can finish a cut-off job.
        warn(f"there is no drive at {drive}. Unless that Pico has MicroPython now, check the path.")
    return found


def survey_port(board: Board, erase: bool, cancelled: threading.Event) -> Installation:
    """Decide what to install on a port: nothing, if its MicroPython can run this firmware.

    With `erase`, an ESP32 is installed afresh even then.
    """
    if board.identity and (not erase or _is_pico(board.identity.chip)):
        return Installation(board)
    try:
        is_fine = bool(board.identity) or _answers_usably(board, cancelled)
        is_pico = board.banner is not None and _is_pico(board.banner[1])
        if is_fine and (is_pico or not erase):
            return Installation(board)
        if is_pico:
            raise BoardError(
                "is a Pico whose MicroPython is too old, or has no `bluetooth`. If it is a W, copy "
                "your files off it, hold BOOTSEL, plug it in, and run this again.",
                Reason.NO_MICROPYTHON,
            )
        found = esptool.inspect(board.port)
        if board.banner and not (found.has_files or erase):
            raise BoardError(f"has a MicroPython whose files would be lost. {_KEEP_OR_ERASE}")
    except BoardError as error:
        board.fail(error)
        return Installation(board)
    board.identity = None
    board.recover()
    # With no file system, erase everything: another program's data in that part of the flash keeps
    # MicroPython from starting.
    return Installation(board, found.chip, erases_all=erase or not found.has_files, esp32=found)


def check_image_suits(each: Installation, image: Path, is_generic: bool) -> None:
    """Raise unless the image will run on this ESP32, and keep the files that are to be kept."""
    if (found := each.esp32) is None:
        return
    data = image.read_bytes()
    files = file_system_of(data, found.chip, found.flash_bytes)
    if is_generic and found.lacks_a_core:
        raise BoardError(
            "has an ESP32 with one core. Give --image with MicroPython's UNICORE build."
        )
    if not files or files.stop > found.flash_bytes:
        raise BoardError(
            f"has {found.flash_bytes >> 20} MB of flash, which is too little for "
            f"{image.name}. Give --image with a build for that size."
        )
    if each.erases_all:
        return
    if (found.chip.offset or 0) + len(data) > esptool.FILES_AT or files.start != esptool.FILES_AT:
        raise BoardError(
            f"has files where {image.name} puts its program, and would lose them. {_KEEP_OR_ERASE}"
        )
    if found.files_bytes not in (None, len(files)):
        raise BoardError(
            f"has a file system of {(found.files_bytes or 0) >> 20} MB, which {image.name} "
            f"cannot mount, since it expects {len(files) >> 20} MB. Its files would be lost. "
            f"{_KEEP_OR_ERASE}"
        )


def _is_pico(chip: str) -> bool:
    return (family(chip) or "").startswith(("rp", "pico"))


def _answers_usably(board: Board, cancelled: threading.Event) -> bool:
    """As `is_usable`. A port that is gone may be a blank chip's, which esptool waits for."""
    try:
        return is_usable(board, cancelled)
    except BoardError as error:
        if error.reason not in (Reason.NO_PORT, Reason.UNPLUGGED) or not _comes_back(board.port):
            raise
        return False


def _comes_back(port: str) -> bool:
    """Wait a while for a port that is gone. A native USB port vanishes at each reset."""
    until = time.monotonic() + _GONE_S
    while not (os.path.exists(port) or port in likely_ports()):
        if time.monotonic() >= until:
            return False
        time.sleep(0.1)
    return True


def is_usable(board: Board, cancelled: threading.Event) -> bool:
    """Whether the board has a recent enough MicroPython, with `bluetooth`.

    A board that answers is reset afterwards, and its `id` and `banner` are filled in.
    """
    remote = Mpremote(board.port, cancelled)
    try:
        remote.take()
    except BoardError as error:
        if error.reason is not Reason.NO_MICROPYTHON:
            raise
        return False
    version, chip, has_bluetooth, board.id = remote.ask(_FACTS)
    remote.reset()
    board.banner = (".".join(map(str, version)), chip)
    board.recover()
    if has_bluetooth and version >= OLDEST and not board.id:
        raise BoardError(
            "has a MicroPython with `bluetooth`, and no radio that starts. A Pico without W takes "
            "the W's image, and has no radio. Leave it out.",
            Reason.NO_MICROPYTHON,
        )
    return bool(has_bluetooth and version >= OLDEST)
