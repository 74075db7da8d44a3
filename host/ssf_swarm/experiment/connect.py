"""Opens the fleet that a `--boards` string names: simulated, by cable or by air.

All kinds have the same `Fleet` interface, so no caller needs to know which it has.
"""

import secrets
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from ssf_node.auth import KEY_SIZE
from ssf_swarm.arguments import plain_numbers
from ssf_swarm.errors import BoardError, InputError, Reason
from ssf_swarm.files.schema import validated
from ssf_swarm.fleet.base import Fleet, WallClock
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.cable.fleet import SerialFleet
from ssf_swarm.fleet.cable.ports import NewPorts, SerialPort
from ssf_swarm.fleet.control.commands import BOARD_ID
from ssf_swarm.fleet.deploy.key import load_key
from ssf_swarm.fleet.stop import stop
from ssf_swarm.virtual.scene import Scene
from ssf_swarm.virtual.swarm import MicroPythonSwarm, SimulatedSwarm, VirtualSwarm

SIMULATED = ("virtual", "micropython", "virtual-ble", "micropython-ble")


@plain_numbers
def connect(
    boards: str | SimulatedSwarm = "virtual:16",
    *,
    loss: float | None = None,
    seed: int = 0,
    scene: Scene | None = None,
    hook: Callable[[int], Any] | None = None,
) -> Fleet:
    """Open a fleet, from a string as `--boards` takes it or from a simulated swarm of your own.

    `loss`, `seed` and `scene` shape simulated boards. `hook` gives virtual ones their user hooks.
    """
    if isinstance(boards, SimulatedSwarm):
        boards.wait_for_boot()
        return _tracked(SerialFleet(boards.open_ports(), boards.clock), boards)
    if simulated := parse_simulated(boards):
        scene = scene or Scene()
        if loss is not None:
            scene = validated(Scene, scene.model_dump() | {"loss": loss}, "--loss")
        return _simulate(*simulated, scene, seed, hook)
    if loss is not None or (scene and scene != Scene()) or hook:
        raise InputError(f"--loss, --trace and [scene] are for simulated boards, not for {boards}.")
    return _open(boards)


def halt(boards: str = "auto") -> list[Board]:
    """Stop boards as `--boards` names them, and return them. One that did not stop has an `error`.

    By air this is faster than `stop(connect(boards))`, which first connects to every board.
    """
    with connect(boards) if parse_simulated(boards) else _open(boards, stopping=True) as fleet:
        stop(fleet)
    return fleet.boards


def _open(boards: str, stopping: bool = False) -> Fleet:
    names = split_names(boards)
    ids = [name.lower() for name in names if BOARD_ID.fullmatch(name.lower())]
    others = [name for name in names if name.lower() not in ids]
    if "ble" in others:
        if len(others) > 1:
            raise InputError("--boards ble can be narrowed by board ids, but not mixed with ports.")
        from ssf_swarm.fleet.ble.fleet import Adapter, BleFleet

        return BleFleet(Adapter(), load_key, ids, stopping)
    return _by_cable([name for name in others if name != "auto"], ids, "auto" in others)


def parse_simulated(boards: str) -> tuple[str, int] | None:
    kind, colon, count = boards.strip().partition(":")
    if kind in SIMULATED and count.isdecimal() and len(count) < 10:
        return kind, int(count)
    if kind in SIMULATED or (colon and count.isdecimal() and kind.isalpha()):
        raise InputError(
            f"cannot read --boards {boards}. Use virtual:16, micropython:6, auto, ble, "
            "or ports, board ids and URLs with commas between."
        )
    return None


def split_names(boards: str) -> list[str]:
    names = list(dict.fromkeys(name.strip() for name in boards.split(",") if name.strip()))
    if not names:
        raise InputError("--boards names no board. Try virtual:16, or auto.")
    return names


def _simulate(
    kind: str, count: int, scene: Scene, seed: int, hook: Callable[[int], Any] | None
) -> Fleet:
    key = secrets.token_bytes(KEY_SIZE) if kind.endswith("-ble") else None
    with ExitStack() as unless_opened:
        swarm: SimulatedSwarm
        if kind.startswith("virtual"):
            swarm = VirtualSwarm(count, scene, seed, key=key, hook=hook or (lambda index: None))
        elif hook:
            raise InputError("only virtual boards take a hook here. Use `ssf flash --hook`.")
        else:
            swarm = unless_opened.enter_context(MicroPythonSwarm(count, scene, seed, key=key))
        fleet = connect_by_air(swarm, key) if key else connect(swarm)
        fleet.resources.push(unless_opened.pop_all())
    return fleet


def connect_by_air(swarm: SimulatedSwarm, key: bytes) -> Fleet:
    """Control a simulated swarm by air: the real bleak, on a simulated adapter."""
    from ssf_swarm.fleet.ble.fleet import BleFleet
    from ssf_swarm.virtual.ble.bleak_backend import VirtualAdapter

    swarm.wait_for_boot()
    ids = [board.id for board in swarm.boards]
    return _tracked(BleFleet(VirtualAdapter(swarm), lambda: key, ids), swarm)


def _tracked(fleet: Fleet, swarm: SimulatedSwarm) -> Fleet:
    fleet.tracker, fleet.trace = swarm.positions, swarm.trace
    return fleet


def _by_cable(named: list[str], ids: list[str], everything: bool) -> Fleet:
    more_ports = NewPorts()
    search = everything or bool(ids)
    ports = [*map(SerialPort, named), *(more_ports(set(named)) if search else [])]
    if not ports and not ids:
        raise BoardError(
            "no USB port looks like an ESP32 or a Pico. Plug one in, or name its port.",
            Reason.NO_PORT,
        )
    fleet = SerialFleet(ports, WallClock(), more_ports if search else None)
    if ids:
        found = {board.id: board for board in fleet.boards}
        kept = [board for board in fleet.boards if everything or board.port in named]
        for id in ids:
            board = found.get(id) or Board("no port", id)
            if id not in found:
                message = "was not found on any USB port. See `ssf devices`."
                board.exclude(BoardError(message, Reason.NO_PORT))
            kept.append(board)
        fleet.keep(list(dict.fromkeys(kept)))
    return fleet
