"""Commands that find, flash, watch and stop boards, and one that serves simulated boards."""

import json as json_module
import math
import shlex
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import ssf_swarm as ssf
from ssf_swarm.files.text import command, printable
from ssf_swarm.fleet.errors import OVERLOADED

from . import flags
from .output import confirm, emit, emit_boards, live, say, table
from .views import views

if TYPE_CHECKING:
    from ssf_swarm.fleet.deploy.flash import Flashed

_DEVICE_COLUMNS = ("port", "id", "name", "chip", "micropython", "firmware", "build")
_NONE_FOUND = "No USB port looks like an ESP32 or a Pico."


def devices(boards: flags.Boards = "auto", json: flags.Json = False) -> None:
    """List ports, and the board on each.

    Example: ssf devices
    """
    found = ssf.devices(boards)
    emit(json, {"boards": [board.summary() for board in found]}, _listing(found))


def flash(
    boards: Annotated[
        str, Option(help="auto, ble, or ports, ids and URLs, separated by commas.")
    ] = "auto",
    yes: flags.Yes = False,
    hook: Annotated[Path | None, Option(help="A user hook to install as well, or none.")] = None,
    protocol: Annotated[
        str | None, Option(help="A protocol for the boards to run.", metavar="NAME|FILE")
    ] = None,
    m: Annotated[
        int | None, flags.large("The protocol's window size. [default: as on each board]")
    ] = None,
    json: flags.Json = False,
) -> None:
    """Install the firmware and the swarm key by cable, or update the firmware by air.

    Example: ssf flash --boards auto
    """
    from ssf_swarm.experiment.connect import parse_simulated, split_names
    from ssf_swarm.fleet.deploy.hook import hook_source
    from ssf_swarm.fleet.deploy.ota import self_starting

    simulated = parse_simulated(boards)
    if simulated and not simulated[0].endswith("-ble"):
        raise ssf.InputError(
            "flashing needs a cable, or `ble`. To try it with no hardware, run "
            "`ssf virtual 4 --blank`, or give --boards micropython-ble:2."
        )
    if hook is not None:
        hook_source(hook)
    self_starting(protocol, m)
    if simulated or "ble" in split_names(boards):
        with ssf.connect(boards) as fleet:
            _confirm(fleet.boards, yes)
            with live() as view:
                outcomes = ssf.update(
                    fleet, hook=hook, protocol=protocol, m=m, progress=view.progress
                )
    else:
        _confirm(found := ssf.devices(boards), yes)
        with live() as view:
            outcomes = ssf.flash(found, hook=hook, progress=view.progress)
        if protocol is not None:
            _give(protocol, m, {it.board.port: it for it in outcomes if it.board.ok})
    rows = [outcome.summary() for outcome in outcomes]
    emit_boards(json, rows, "port id name kind build changed backups ok")


def status(boards: flags.Boards = "auto", json: flags.Json = False) -> None:
    """Show each board's role, opinion and health.

    Example: ssf status --boards auto
    """
    with ssf.connect(boards) as fleet:
        rows = ssf.status(fleet)
    for row in rows:
        if row.get("hook_failed"):
            say(f"warning: the hook on board {row['id']} raised, and is off until it reboots.")
        if error := row.get("protocol_error"):
            say(f"warning: the protocol on board {row['id']} has stopped: {error}")
        elif error := row.get("last_exception"):
            say(f"warning: board {row['id']}: {error}")
        if row.get("overloaded"):
            say(f"warning: board {row['id']} {OVERLOADED}")
        for pin in row.get("missing_pins", ()):
            say(f"warning: board {row['id']} has no pin {pin}, and runs without that part.")
    health = "sample_rate late_slots sheds overflows radio_restarts free_heap battery_mv"
    emit_boards(json, rows, f"id name port kind mode role opinion {health}")


def stop(boards: flags.Boards = "auto", json: flags.Json = False) -> None:
    """Stop the protocol and the motors, until the next run or power cycle.

    Example: ssf stop --boards auto
    """
    emit_boards(json, [board.summary() for board in ssf.halt(boards)], "id name port kind ok")


def watch(
    boards: flags.Boards = "auto",
    seconds: Annotated[float | None, Option(min=0, help="[default: until Ctrl-C]")] = None,
    web: flags.Web = None,
) -> None:
    """Show the boards' opinions as they change.

    Example: ssf watch --boards auto
    """
    from rich.console import Console

    from ssf_swarm.live.pace import Pacer
    from ssf_swarm.live.terminal import LiveView

    with ssf.connect(boards) as fleet, suppress(KeyboardInterrupt):
        for board in fleet.boards:
            if board.error:
                say(f"warning: {board.error}")
        if fleet.kind:
            say(f"These are {fleet.kind} boards.")
        pacer = Pacer()
        with views(web, LiveView(Console()), only_watches=True) as view:
            for snapshot in ssf.watch(fleet, math.inf if seconds is None else seconds):
                pacer.wait_for(snapshot)
                view.show(snapshot)


def virtual(
    count: Annotated[int, Argument(metavar="N", help="How many boards.")],
    loss: flags.Loss = None,
    blank: Annotated[
        bool, Option("--blank", help="Start with no files, ready for `ssf flash`.")
    ] = False,
    bare: Annotated[
        bool, Option("--bare", help="Start with no MicroPython, ready for `ssf install`.")
    ] = False,
    seed: flags.Seed = 0,
    json: flags.Json = False,
) -> None:
    """Serve simulated boards that run real MicroPython on pseudo-terminals, until stopped.

    Example: ssf virtual 4 --blank
    """
    from ssf_swarm.files.schema import validated

    scene = validated(ssf.Scene, {"loss": loss}, "--loss")
    with (
        suppress(KeyboardInterrupt),
        ssf.MicroPythonSwarm(count, scene, seed, blank=blank, bare=bare) as swarm,
    ):
        document = {"ports": swarm.ports, "kind": "micropython"}
        if bare:
            document |= {"drives": swarm.drives, "images": swarm.write_placeholder_images()}
            drives = [word for drive in swarm.drives for word in ("--drive", drive)]
            images = [word for image in document["images"] for word in ("--image", image)]
            say(f"Next: {command('install', '--boards', ','.join(swarm.ports), *drives)}")
            say(f"With no network, add: {shlex.join(images)}")
        print(json_module.dumps(document) if json else ",".join(swarm.ports), flush=True)
        say("Serving simulated boards on these ports. Ctrl-C stops them.")
        while True:
            time.sleep(60)


def _confirm(found: "list[ssf.Board]", yes: bool) -> None:
    if not found:
        raise ssf.BoardError(f"{_NONE_FOUND} Plug one in, or name its port.")
    say(_listing(found, expected=ssf.Reason.NO_FIRMWARE))
    confirm(f"Flash these {len(found)}?", "nothing was flashed", yes)


def _give(protocol: str, m: int | None, flashed: "dict[str, Flashed]") -> None:
    """Set the protocol on boards that were just flashed, and merge the result into `flashed`."""
    if flashed:
        with ssf.connect(",".join(flashed)) as fleet:
            given = ssf.update(fleet, protocol=protocol, m=m)
        for first, then in zip(flashed.values(), given, strict=True):
            first.board = then.board
            first.changed = first.changed or then.changed


def _listing(found: "list[ssf.Board]", expected: "ssf.Reason | None" = None) -> str:
    rows = [[board.summary().get(name) for name in _DEVICE_COLUMNS] for board in found]
    notes = [printable(it.error) for it in found if it.error and it.reason is not expected]
    return "\n".join([table([_DEVICE_COLUMNS, *rows]), *notes]) if found else _NONE_FOUND


COMMANDS = (devices, flash, status, stop, watch, virtual)
