"""Booting a virtual board: choosing a build as `firmware/main.py` does, and importing the hook.

A virtual board stores an uploaded build and reports its name, but always runs the host's firmware.
"""

import random
from types import SimpleNamespace
from typing import Any

from ssf_node import ota
from ssf_node.store import ERROR_FILE, RESETS_FILE
from ssf_swarm.protocols.user.program import as_on_a_board
from ssf_swarm.protocols.user.source import compile_as_a_board
from ssf_swarm.virtual.chassis import Chassis

from .user_code import Meter

FLASHED = "source"
TOO_LATE = b"did not answer in time"
_MAX_RESETS = 6


def choose(files: dict[str, bytes], flashed: str, hung: bool = False) -> tuple[str, int]:
    """The build to boot, and the time limit of its test boot in seconds (0 for a normal boot)."""
    kept = [name.split("/")[1] for name in files if name.endswith(f"/ssf_node{ota.KEPT}")]
    if hung or RESETS_FILE in files:
        files[RESETS_FILE] = files.get(RESETS_FILE, b"") + b"." if hung else b""
    if len(files.get(RESETS_FILE, b"")) >= _MAX_RESETS and kept and kept != [flashed]:
        cause = f"build {kept[0]} was reset by the watchdog {_MAX_RESETS} times in a row"
        while kept:
            del files[ota.package(kept.pop()) + ota.KEPT]
        files[RESETS_FILE] = b""
        files[ERROR_FILE] = f"0 firmware main.py 0 Hang: {cause}, and was given up".encode()
    match files.pop(ota.TEST_BOOT_ORDER, b"").decode().split(" "):
        case [build, seconds, _]:
            files[ota.FAILED] = b""
            return build, int(seconds)
    return [*kept, flashed][0], 0


def import_hook(source: bytes, board: Chassis, chance: random.Random, meter: Meter) -> Any:
    """Run a hook's source in CPython. It may import what a protocol file may, and `machine.Pin`."""

    class HookPin:
        """Nothing is wired to an input, so it reads the level of its pull resistor."""

        IN = PULL_DOWN = 0
        OUT = PULL_UP = 1

        def __init__(self, number: int, mode: int, pull: int = 0, *, value: int = 0) -> None:
            self._number = number
            board.open_pin(number)
            self(value if mode == self.OUT else pull)

        def __call__(self, level: object = None) -> int | None:
            if level is None:
                return board.pins[self._number]
            board.set_pin(self._number, int(bool(level)))
            return None

        value = __call__

    names = as_on_a_board(chance)

    def import_(name: str, *rest: Any) -> Any:
        return (
            SimpleNamespace(Pin=HookPin) if name == "machine" else names["__import__"](name, *rest)
        )

    hook = SimpleNamespace(__name__="ssf_hook", __builtins__=names | {"__import__": import_})
    meter.call(exec, compile_as_a_board(source, ota.HOOK), vars(hook))
    return hook
