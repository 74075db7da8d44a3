"""Opens the fleet that a `--boards` string names: simulated, by cable or by air.

All kinds have the same `Fleet` interface, so no caller needs to know which it has.
"""

import os
import secrets
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

from ssf_node.auth import KEY_SIZE
from ssf_swarm.arguments import plain_numbers
from ssf_swarm.errors import BoardError, InputError, Reason
from ssf_swarm.files.schema import validated
from ssf_swarm.fleet.base import Fleet, WallClock
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.cable.fleet import SerialFleet
from ssf_swarm.fleet.cable.ports import NewPorts, SerialPort
from ssf_swarm.fleet.control.commands import learn_identity
from ssf_swarm.fleet.deploy.key import load_key
from ssf_swarm.fleet.names import BOARD_ID, id_of, looks_like_a_port
from ssf_swarm.fleet.stop import stop
from ssf_swarm.virtual.scene import Scene
from ssf_swarm.virtual.swarm import MicroPythonSwarm, SimulatedSwarm, VirtualSwarm

SIMULATED = ("virtual", "micropython", "virtual-ble", "micropython-ble")

Meet = Callable[[Fleet], None] | None
"""By air, what to do with the first connection to each board, in place of only identifying it."""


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

    `loss`, `seed` and `scene` apply to simulated boards. For virtual boards, `hook(index)` returns
    the hook of the board with that index.
    """
    return open_boards(boards, loss=loss, seed=seed, scene=scene, hook=hook)


def open_boards(
    boards: str | SimulatedSwarm,
    *,
    loss: float | None = None,
    seed: int = 0,
    scene: Scene | None = None,
    hook: Callable[[int], Any] | None = None,
    meet: Meet = None,
) -> Fleet:
    if isinstance(boards, SimulatedSwarm):
        boards.wait_for_boot()
        return _tracked(SerialFleet(boards.open_ports(), boards.clock), boards)
    if simulated := parse_simulated(boards):
        scene = scene or Scene()
        if loss is not None:
            scene = validated(Scene, scene.model_dump() | {"loss": loss}, "--loss")
        return _simulate(*simulated, scene, seed, hook, meet)
    if loss is not None or (scene and scene != Scene()) or hook:
        raise InputError(f"--loss, --trace and [scene] are for simulated boards, not for {boards}.")
    fleet = _open(boards, meet=meet)
    fleet.opened_with = {"boards": boards}
    return fleet


def halt(boards: str = "auto") -> list[Board]:
    """Stop and return the boards that a `--boards` string names. Failures are in `board.error`.

    By air this is faster than `stop(connect(boards))`, which first connects to every board.
    """
    with connect(boards) if parse_simulated(boards) else _open(boards, stopping=True) as fleet:
        stop(fleet)
    return fleet.boards


def _open(boards: str, stopping: bool = False, meet: Meet = None) -> Fleet:
    words = split_names(boards)
    ports = [word for word in words if looks_like_a_port(word) or _is_device(word)]
    wanted = [id_of(word, {}) for word in words if word not in (*ports, "auto", "ble")]
    if "ble" not in words:
        return _by_cable(ports, wanted, "auto" in words)
    if ports or "auto" in words:
        raise InputError("--boards ble can be narrowed by ids and names, but not mixed with ports.")
    return _by_air(wanted, stopping, meet)


def _is_device(word: str) -> bool:
    """Whether `word` is the path of a device, or of a link to one that is missing for now."""
    return os.path.lexists(word) and not (os.path.isfile(word) or os.path.isdir(word))


def _by_air(wanted: list[str], stopping: bool, meet: Meet) -> Fleet:
    from ssf_swarm.fleet.ble.fleet import Adapter, BleFleet

    if all(map(BOARD_ID.fullmatch, wanted)):
        return BleFleet(Adapter(), load_key, wanted, stopping, meet)
    # An advertisement has no room for a name, so every board in range is asked for its own.
    with ExitStack() as unless_opened:
        fleet = unless_opened.enter_context(BleFleet(Adapter(), load_key, []))
        if stopping:
            fleet.reclaim(fleet.boards)
            fleet.each(learn_identity, [board for board in fleet.boards if not board.identity])
        fleet.keep(_chosen(fleet, [], wanted, "among the boards that take a connection"))
        unless_opened.pop_all()
    return fleet


def parse_simulated(boards: str) -> tuple[str, int] | None:
    kind, colon, count = boards.strip().partition(":")
    if kind in SIMULATED and count.isdecimal() and len(count) < 10:
        return kind, int(count)
    if kind in SIMULATED or (colon and count.isdecimal() and kind.isalpha()):
        raise InputError(
            f"cannot read --boards {boards}. Use virtual:16, micropython:6, auto, ble, "
            "or ports, board ids, names and URLs, separated by commas."
        )
    return None


def is_by_air(boards: str) -> bool:
    simulated = parse_simulated(boards)
    return simulated[0].endswith("-ble") if simulated else "ble" in split_names(boards)


def split_names(boards: str) -> list[str]:
    names = list(dict.fromkeys(name.strip() for name in boards.split(",") if name.strip()))
    if not names:
        raise InputError("--boards names no board. Try virtual:16, or auto.")
    return names


def _simulate(
    kind: str, count: int, scene: Scene, seed: int, hook: Callable[[int], Any] | None, meet: Meet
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
        fleet = connect_by_air(swarm, key, meet) if key else connect(swarm)
        fleet.resources.push(unless_opened.pop_all())
    return fleet


def connect_by_air(swarm: SimulatedSwarm, key: bytes, meet: Meet = None) -> Fleet:
    """Control a simulated swarm by air: the real bleak, on a simulated adapter."""
    from ssf_swarm.fleet.ble.fleet import BleFleet
    from ssf_swarm.virtual.ble.bleak_backend import VirtualAdapter

    swarm.wait_for_boot()
    ids = [board.id for board in swarm.boards]
    return _tracked(BleFleet(VirtualAdapter(swarm), lambda: key, ids, meet=meet), swarm)


def _tracked(fleet: Fleet, swarm: SimulatedSwarm) -> Fleet:
    # Under a trace or a fixed loss, where a board stands has no effect on what it hears.
    scene = swarm.air.scene
    fleet.trace = swarm.trace
    kind = "virtual" if isinstance(swarm, VirtualSwarm) else "micropython"
    link = "" if fleet.answers_while_running else "-ble"
    fleet.opened_with = {"boards": f"{kind}{link}:{len(swarm.boards)}", "scene": scene}
    fleet.tracker = partial(_positions, swarm, scene.loss is None and not swarm.trace)
    return fleet


def _positions(swarm: SimulatedSwarm, matter: bool) -> dict[str, tuple[float, float]]:
    return swarm.positions() if matter or swarm.air.room.motors.any() else {}


def _by_cable(named: list[str], wanted: list[str], everything: bool) -> Fleet:
    more_ports = NewPorts()
    search = everything or bool(wanted)
    ports = [*map(SerialPort, named), *(more_ports(set(named)) if search else [])]
    if not ports and not wanted:
        raise BoardError(
            "no USB port looks like an ESP32 or a Pico. Plug one in, or name its port.",
            Reason.NO_PORT,
        )
    fleet = SerialFleet(ports, WallClock(), more_ports if search else None)
    if wanted:
        kept = [board for board in fleet.boards if everything or board.port in named]
        fleet.keep(_chosen(fleet, kept, wanted, "on any USB port"))
    return fleet


def _chosen(fleet: Fleet, kept: list[Board], wanted: list[str], where: str) -> list[Board]:
    """`kept`, plus the boards with the `wanted` ids or names. A missing board gets an `error`."""
    found = {board.id: board for board in fleet.boards}
    for id in (id_of(word, fleet.names) for word in wanted):
        if id not in found:
            found[id] = Board("no port", id)
            message = f"was not found {where}. See `ssf devices`."
            found[id].exclude(BoardError(message, Reason.NO_PORT))
        kept.append(found[id])
    return list(dict.fromkeys(kept))
