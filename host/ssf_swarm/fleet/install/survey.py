"""Finding out what each port or drive holds, and so what installing on it would erase."""

import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ssf_swarm.errors import BoardError, Reason, warn
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.chips import family
from ssf_swarm.fleet.deploy.mpremote import Mpremote
from ssf_swarm.protocols.user.micropython import OLDEST

from . import drives, esptool
from .images import Chip

_FACTS = (
    "sys.implementation.version[:3], getattr(sys.implementation, '_machine', ''), has_bluetooth()"
)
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
    """Decide what to install on a port: nothing, if its MicroPython can run this firmware."""
    if board.identity:
        return Installation(board)
    try:
        if is_usable(board, cancelled):
            return Installation(board)
        if board.banner and (family(board.banner[1]) or "").startswith(("rp", "pico")):
            raise BoardError(
                "is a Pico whose MicroPython is too old, or has no `bluetooth`. If it is a W, copy "
                "your files off it, hold BOOTSEL, plug it in, and run this again.",
                Reason.NO_MICROPYTHON,
            )
        chip, has_files = esptool.inspect(board.port)
        if board.banner and not (has_files or erase):
            raise BoardError(f"has a MicroPython whose files would be lost. {_KEEP_OR_ERASE}")
    except BoardError as error:
        board.fail(error)
        return Installation(board)
    board.recover()
    # With no file system, erase everything: another program's data in that part of the flash keeps
    # MicroPython from starting.
    return Installation(board, chip, erases_all=erase or not has_files)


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
    version, chip, has_bluetooth = remote.ask(_FACTS)
    board.id = remote.reset()
    board.banner = (".".join(map(str, version)), chip)
    board.recover()
    return bool(has_bluetooth and version >= OLDEST)
