"""Simulated swarms: a set of boards, with the radio medium and the clock that they share."""

import selectors
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

from ssf_node.linecode import ROWS
from ssf_node.node import KEY_FILE
from ssf_swarm.arguments import plain_numbers
from ssf_swarm.errors import BoardError
from ssf_swarm.fleet.base import Clock, WallClock
from ssf_swarm.fleet.cable.endpoint import Port
from ssf_swarm.fleet.cable.ports import SerialPort
from ssf_swarm.fleet.deploy.bundle import firmware, write_files
from ssf_swarm.fleet.install.images import CHIPS
from ssf_swarm.theory.problem import check_range

from .air import Air
from .bare.placeholders import placeholder
from .chassis import Chassis
from .inprocess.board import VirtualBoard
from .scene import Scene

MAX_BOARDS = ROWS
MAX_PROCESSES = 32

_BOOTS = 2  # `wait_for_boot` gives up after this many times the expected boot time.


class SimulatedSwarm:
    air: Air
    boards: Sequence[Chassis]
    clock: Clock

    @property
    def trace(self) -> dict[str, Any] | None:
        """The description of the link trace being replayed, for the record; None with no trace."""
        return self.air.replay.description if self.air.replay else None

    def open_ports(self) -> list[Port]:
        raise NotImplementedError

    def wait_for_boot(self) -> None:
        """Wait until the boards have booted, as real ones have by the time a command is typed."""
        until = self.clock.now() + _BOOTS * max(board.costs.boot for board in self.boards) + 1
        while any(board.booting for board in self.boards) and self.clock.now() < until:
            self.clock.sleep(0.02)

    def positions(self) -> dict[str, tuple[float, float]]:
        """Each board's (x, y) in metres, by id."""
        places = self.air.room.positions.tolist()
        return {board.id: (x, y) for board, (x, y) in zip(self.boards, places, strict=True)}

    def close(self) -> None:
        """Release the swarm's processes and files, if it has any."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class VirtualSwarm(SimulatedSwarm):
    """Boards in this process, on virtual time. The same seed gives the same run.

    `hook` is called with each board's index, and returns that board's user hook or None.
    """

    boards: list[VirtualBoard]

    @plain_numbers
    def __init__(
        self,
        count: int,
        scene: Scene = Scene(),
        seed: int = 0,
        *,
        key: bytes | None = None,
        hook: Callable[[int], Any] = lambda index: None,
    ) -> None:
        check_range("the number of virtual boards", count, 1, MAX_BOARDS)
        self.air = Air(scene, count, seed)
        self.clock = self.air.timeline
        files = {KEY_FILE: key} if key else {}
        self.boards = [VirtualBoard(self.air, seed, files, hook(index)) for index in range(count)]

    def open_ports(self) -> list[Port]:
        return [board.port.open() for board in self.boards]


class MicroPythonSwarm(SimulatedSwarm):
    """Real MicroPython processes on pseudo-terminals, in real time.

    `blank` boards have no files. `bare` boards have no MicroPython either, until it is installed.
    """

    @plain_numbers
    def __init__(
        self,
        count: int,
        scene: Scene = Scene(),
        seed: int = 0,
        *,
        key: bytes | None = None,
        blank: bool = False,
        bare: bool = False,
    ) -> None:
        check_range("the number of micropython boards", count, 1, MAX_PROCESSES)
        try:
            from .bare.board import BareBoard
            from .unix_port.board import ProcessBoard, micropython_command
        except ImportError as error:
            raise BoardError("micropython boards need Linux or macOS. Use virtual:N.") from error
        micropython_command()
        files = {} if blank or bare else firmware().files | ({KEY_FILE: key} if key else {})
        self.air = Air(scene, count, seed)
        self.clock = WallClock()
        self._folder = tempfile.TemporaryDirectory(prefix="ssf-boards-")
        self._selector = selectors.DefaultSelector()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="air", daemon=True)
        self.boards: list[ProcessBoard] = []
        try:
            for index in range(count):
                folder = Path(self._folder.name, str(index))
                folder.mkdir()
                write_files(folder, files)
                kind = BareBoard if bare else ProcessBoard
                self.boards.append(kind(self.air, seed, folder, self._selector))
                self.boards[-1].reboot()
            self._thread.start()
        except BaseException:
            self.close()
            raise

    @property
    def ports(self) -> list[str]:
        return [board.port_name for board in self.boards]

    @property
    def drives(self) -> list[str]:
        """The folders that stand for the USB drives of bare Picos."""
        return [str(drive) for board in self.boards if (drive := getattr(board, "drive", None))]

    def write_placeholder_images(self) -> list[str]:
        """Write a dummy MicroPython image for each chip, and return the paths."""
        paths = {
            Path(self._folder.name, f"placeholder-{it.file_name}"): it for it in CHIPS.values()
        }
        for path, chip in paths.items():
            path.write_bytes(placeholder(chip))
        return list(map(str, paths))

    def open_ports(self) -> list[Port]:
        return [SerialPort(name) for name in self.ports]

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()
        while self.boards:
            self.boards.pop().close()
        self._selector.close()
        self._folder.cleanup()

    def _serve(self) -> None:
        timeline = self.air.timeline
        began = time.monotonic()
        while not self._closing.is_set():
            ready = self._selector.select(min(timeline.next_in_s(), 0.05))
            with timeline.lock:
                timeline.sleep(time.monotonic() - began - timeline.time)
                for key, _ in ready:
                    if self._selector.get_map().get(key.fd) is key:  # Not closed by a reboot.
                        key.data()
