"""Installs MicroPython on many boards at once, and checks that each then runs it."""

import os
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

from ssf_swarm.errors import BoardError, Reason, SwarmError, warn
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.cable.ports import likely_ports
from ssf_swarm.progress import Progress, quietly

from . import drives as pico
from . import esptool
from .images import Chip, download, read_image
from .survey import Installation, check_image_suits, is_usable, survey_drive, survey_port

_PORT_S = 10  # How long to wait for a port to appear after its board has restarted.


def install(
    boards: Iterable[Board] = (),
    *,
    drives: Iterable[str | Path] | None = None,
    images: Iterable[str | Path] = (),
    erase: bool = False,
    confirm: Callable[[list[Installation]], None] = lambda planned: None,
    progress: Progress = quietly,
) -> list[Installation]:
    """Install MicroPython on the `boards` (from `devices`) and Pico drives that need it.

    `drives` belong to Picos in BOOTSEL mode; the default is all that are mounted. Without `images`,
    a pinned version is downloaded. An ESP32 keeps MicroPython's files unless `erase` is given.
    `confirm` is called before anything is written, and may raise. A board that fails does not hold
    up the rest, and its `error` says why.
    """
    given = {read_image(Path(path)): Path(path) for path in images}
    cancelled = threading.Event()
    boards = list(boards)
    found = [survey_drive(Path(it)) for it in (pico.mounted() if drives is None else drives)]
    with ThreadPoolExecutor(max(1, len(boards) + len(found))) as pool:
        try:
            progress("looking at the boards", 0, 1)
            found += pool.map(lambda board: survey_port(board, erase, cancelled), boards)
            progress("looking at the boards", 1, 1)
            due = _with_images(found, given)
            if due:
                confirm(due)
            before = set(likely_ports()) | {board.port for board in boards}
            list(pool.map(lambda each: _write(each, cancelled, progress), due))
            if count := sum(each.installed and (each.is_drive or each.renamed) for each in due):
                new = _new_ports(found, before, count)
                found += [each for each in new if each not in found]
                list(pool.map(lambda each: _check_boot(each.board, cancelled), new))
                for each in new:
                    each.installed = each.board.error is None
        finally:
            cancelled.set()
    return found


def _with_images(found: list[Installation], given: dict[Chip, Path]) -> list[Installation]:
    """Give an image to each installation that needs one, and return those that got one.

    A board for whose chip there is no image is marked as failed.
    """

    @cache
    def image_for(chip: Chip) -> Path | str:
        if given:
            others = ", ".join(f"{path.name} is for the {it.name}" for it, path in given.items())
            return given.get(chip) or f"{others}. Add --image with one such as {chip.file_name}."
        try:
            return download(chip)
        except SwarmError as error:
            return str(error)

    for each in found:
        if each.chip and isinstance(image := image_for(each.chip), Path):
            try:
                check_image_suits(each, image, is_generic=not given)
                each.image = image
            except BoardError as error:
                each.board.fail(error)
        elif each.chip:
            each.board.fail(f"has an {each.chip.name}, and there is no image for it: {image}")
    return [each for each in found if each.image]


def _write(each: Installation, cancelled: threading.Event, progress: Progress) -> None:
    board = each.board
    assert each.chip and each.image
    progress(board.port, 0, 1)
    try:
        if each.is_drive:
            pico.write(Path(board.port), each.image)
        else:
            esptool.write(board.port, each.chip, each.image, each.erases_all)
            _check_boot(board, cancelled)
            # An S3's MicroPython has another USB id than its ROM, and so may get another port.
            if board.reason is Reason.NO_PORT:
                each.renamed = True
                board.banner = None
                board.recover()
    except BoardError as error:
        board.fail(error)
    each.installed = board.error is None
    progress(board.port, 1, 1)


def _check_boot(board: Board, cancelled: threading.Event) -> None:
    until = time.monotonic() + _PORT_S
    while True:
        try:
            if not is_usable(board, cancelled):
                message = (
                    "took its image, and runs no MicroPython with `bluetooth`. Press its reset "
                    "button, and run this again. A Pico must be a W."
                )
                board.fail(BoardError(message, Reason.NO_MICROPYTHON))
            return
        except BoardError as error:  # A native USB port vanishes at a reset, and comes back.
            if error.reason is not Reason.NO_PORT or time.monotonic() > until:
                board.fail(error)
                return
            time.sleep(0.5)


def _new_ports(found: list[Installation], before: set[str], count: int) -> list[Installation]:
    """Wait for `count` newly written boards' ports, which cannot be matched to earlier names."""
    awaited = [each for each in found if each.board.reason is Reason.NO_PORT]
    until = time.monotonic() + _PORT_S
    while True:
        new = [each for each in awaited if os.path.exists(each.board.port)]
        new += [Installation(Board(port)) for port in likely_ports() if port not in before]
        if len(new) >= count:
            return new
        if time.monotonic() > until:
            for each in (each for each in found if each.renamed and not new):
                each.board.fail("took its image, and its port is gone. Press its reset button.")
            warn(f"{count} boards took an image, and {len(new)} ports appeared. See `ssf devices`.")
            return new
        time.sleep(0.2)
