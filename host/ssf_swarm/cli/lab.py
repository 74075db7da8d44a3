"""Commands that set up new boards: `install`, `doctor`, `identify` and `name`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import ssf_swarm as ssf
from ssf_swarm.choices import BOARDS
from ssf_swarm.files.text import command

from . import flags
from .output import confirm, emit, emit_boards, fresh_folder, live, say, table

if TYPE_CHECKING:
    from ssf_swarm.fleet.install.survey import Installation


_LOOK_S = 2  # for ports that come and go


def install(
    boards: Annotated[
        str | None, Option(help="Ports, separated by commas. [default: auto, unless --drive]")
    ] = None,
    drive: Annotated[
        list[Path] | None,
        Option(help="The drive of a Pico in BOOTSEL mode. [default: all, unless --boards]"),
    ] = None,
    image: Annotated[
        list[Path] | None, Option(help="A .bin or .uf2 file, in place of a download.")
    ] = None,
    erase: Annotated[
        bool, Option("--erase", help="Erase all of each ESP32, even one that works.")
    ] = False,
    yes: flags.Yes = False,
    json: flags.Json = False,
) -> None:
    """Put MicroPython on boards that have none. A board that has a usable one is left alone.

    Example: ssf install
    """
    from ssf_swarm.experiment.connect import parse_simulated, split_names
    from ssf_swarm.fleet.cable.ports import ports_seen_in

    if boards and (parse_simulated(boards) or "ble" in split_names(boards)):
        raise ssf.InputError("installing needs a cable. To rehearse, see `ssf virtual 4 --bare`.")

    def ask(planned: "list[Installation]") -> None:
        rows = [[each.summary()[key] for key in ("port", "chip", "erases")] for each in planned]
        with view.paused():
            say(table([["port", "chip", "this erases"], *rows]))
            confirm(f"Install MicroPython on these {len(rows)}?", "nothing was written", yes)

    if boards == "auto" or not (boards or drive):
        found = ssf.devices(",".join(ports_seen_in(_LOOK_S)) or "auto")
    else:
        found = ssf.devices(boards) if boards else []
    drives = drive or (None if boards in (None, "auto") else [])
    with live() as view:
        done = ssf.install(
            found,
            drives=drives,
            images=image or (),
            erase=erase,
            confirm=ask,
            progress=view.progress,
        )
    if not done:
        raise ssf.BoardError(
            "no USB port looks like an ESP32 or a Pico, and no Pico's drive is mounted. Plug a "
            "board in, holding BOOTSEL if it is a Pico, or name its --boards or --drive."
        )
    emit_boards(json, [each.summary() for each in done], "port chip micropython installed ok")
    ports = [it.board.port for it in done if it.board.identity or it.board.banner]
    if drives is None:  # The user named no port and no drive.
        say("Next: ssf flash")
    elif ports:  # Without --boards, `ssf flash` would take other boards too.
        say(f"Next: {command('flash', '--boards', ','.join(ports))}")


def doctor(
    file: Annotated[
        Path | None, Argument(help="An experiment file, for its scene and radio keys.")
    ] = None,
    boards: Annotated[str | None, Option(help=f"{BOARDS} [default: auto]")] = None,
    loss: flags.Loss = None,
    seed: Annotated[int | None, Option(min=0, help="For simulated boards. [default: 0]")] = None,
    out: flags.Out = None,
    json: flags.Json = False,
) -> None:
    """Check this computer, each board and the radio, and pack the results for a bug report.

    The boards are reset once. Their settings and files stay as they are.

    Example: ssf doctor --boards auto
    """
    from ssf_swarm.diagnosis.bundle import write_bundle
    from ssf_swarm.diagnosis.examine import without_boards
    from ssf_swarm.files.host_log import host_log
    from ssf_swarm.files.output import check_unused

    asked = ssf.load_experiment(file, boards=boards, loss=loss, seed=seed)
    if "boards" not in asked.model_fields_set:
        asked = asked.model_copy(update={"boards": "auto"})
    check_unused(folder := fresh_folder(out, "doctor"))
    with host_log(folder), live() as view:
        try:
            fleet = asked.connect()
        except ssf.BoardError as error:
            found = without_boards(error)
        else:
            with fleet:
                found = ssf.doctor(fleet, asked.node_options(), progress=view.progress)
        bundle = write_bundle(found, folder)
    failures, warnings = (
        [f"{found.subject(each)}: {each.name}: {each.detail}" for each in checks]
        for checks in (found.failures, found.warnings)
    )
    emit(
        json,
        found.summary() | {"bundle": str(bundle)},
        table(found.grid()),
        *(
            f"{each.name}: {each.detail}"
            for each in found.checks
            if each.ok and not (each.board or each.warns)
        ),
        *(f"warning: {line}" for line in warnings),
        *(f"FAILED: {line}" for line in failures),
        f"{len(failures)} of {len(found.checks)} checks failed, on {found.kind or 'no'} boards.",
        f"To report a problem, attach {bundle}",
    )
    if not found.ok:
        raise typer.Exit(1)


def identify(
    ids: Annotated[
        list[str] | None, Argument(metavar="[ID]...", help="Ids or names. [default: each in turn]")
    ] = None,
    boards: flags.Boards = "auto",
    seconds: Annotated[float, Option(help="How long to blink.")] = 5,
    led: flags.Led = None,
    json: flags.Json = False,
) -> None:
    """Blink boards, to see which robot is which.

    Example: ssf identify 4f2a9c --boards auto
    """

    def announce(task: str, done: float, total: float) -> None:
        if not done:
            say(task)

    with ssf.connect(boards) as fleet:
        blinked = ssf.identify(fleet, ids or (), seconds=seconds, led=led, progress=announce)
    emit_boards(json, [board.summary() for board in blinked], "id name port kind ok")


def name(
    id: Annotated[str, Argument(metavar="ID", help="The board's id, or its present name.")],
    name: Annotated[str, Argument(metavar="NAME", help='Its new name, or "" for none.')],
    boards: flags.Boards = "auto",
    json: flags.Json = False,
) -> None:
    """Store a name on a board. It then stands wherever the id is taken or shown.

    Example: ssf name 4f2a9c ada --boards auto
    """
    with ssf.connect(boards) as fleet:
        named = ssf.set_name(fleet, id, name)
    emit_boards(json, [named.summary()], "id name port kind ok")


COMMANDS = (install, doctor, identify, name)
