"""Runs the doctor's checks in order, and leaves the boards as they were."""

from ssf_node.modes import IDLE
from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.channel.options import RADIO_KEYS, NodeOptions
from ssf_swarm.errors import BoardError
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.control import commands
from ssf_swarm.fleet.control.configuration import check_settings
from ssf_swarm.fleet.conversation import Script
from ssf_swarm.progress import Progress, Task, quietly

from . import boards, radio
from .host import check_host
from .results import Diagnosis, Finding, finding

# The options that the checks use. The rest are dropped, so no motor turns and no noise is injected.
_OPTIONS_USED = {"code", "swarm", "slot_ms", *RADIO_KEYS}


def doctor(
    fleet: Fleet, options: NodeOptions = NodeOptions(), *, progress: Progress = quietly
) -> Diagnosis:
    """Check this computer, each board, and the radio under these options.

    Each board is reset once. Its settings and files stay as they are. A board that was running its
    protocol starts it again, with its motors off.
    """
    began = fleet.clock.now()
    checks = check_host()
    options = NodeOptions(**options.model_dump(include=_OPTIONS_USED, exclude_none=True))
    progress("checking each board", 0, 1)
    as_found = fleet.each(lambda _: commands.status())
    examined = fleet.each(lambda board: boards.check_board(fleet, board), as_found)
    checks += [check for found, _ in examined.values() for check in found]
    progress("checking each board", 1, 1)
    channel = _check_the_air(
        fleet, options, {b: it[1] for b, it in examined.items()}, checks, progress
    )
    checks += [boards.check_link(fleet, board) for board in examined]
    progress("resetting", 0, 1)
    checks += boards.check_resets(fleet, fleet.working)
    running = [
        board for board in fleet.working if board in as_found and as_found[board].mode != IDLE
    ]
    fleet.each(_start_again, running)
    progress("resetting", 1, 1)
    checks[2:2] = [
        finding("answers", it, "ok", "" if it.error else "Yes.", it.error) for it in fleet.boards
    ]
    return Diagnosis(checks, fleet.boards, fleet.kind, fleet.clock.now() - began, channel)


def without_boards(error: BoardError) -> Diagnosis:
    """The diagnosis when no fleet could be opened: the host's checks, and this error."""
    return Diagnosis([*check_host(), Finding("answers", None, False, str(error))])


def _check_the_air(
    fleet: Fleet,
    options: NodeOptions,
    early: dict[Board, list[boards.TimedStatus]],
    checks: list[Finding],
    progress: Progress,
) -> Calibration | None:
    """Run the radio and clock checks, add them to `checks`, and return the measured channel.

    Each clock's drift is measured over the half minute for which the boards listen.
    """
    slot, options = _find_the_slot(fleet, options, progress)
    before = fleet.each(lambda _: commands.status(), early)
    retries = {board: board.retries for board in before}
    channel = None
    progress(Task("listening", radio.LISTEN_S), 0, 1)
    try:
        check_settings(fleet.working, options.settings())
        channel = radio.listen(fleet, options)
    except BoardError as error:
        checks.append(Finding("hears", None, False, f"The radio was not checked: {error}"))
        fleet.wait(radio.LISTEN_S if early else 0)
    progress("listening", 1, 1)
    late = fleet.each(lambda _: boards.read_clock(fleet), before)
    checks += [boards.check_clock(board, early[board], late[board]) for board in late]
    if channel is None:
        return None
    checks += [*radio.check_links(list(late), channel), radio.check_strangers(fleet)]
    for board, (first, *_) in late.items():
        if first.status.boot == before[board].boot:
            broken = 0 if fleet.answers_while_running else board.retries - retries[board]
            checks += radio.check_radio(board, before[board], first.status, channel, broken)
    checks.append(slot)
    return channel


def _find_the_slot(
    fleet: Fleet, options: NodeOptions, progress: Progress
) -> tuple[Finding, NodeOptions]:
    """The check of the slot, and the options that a run would use. The other checks use those."""
    working = fleet.working
    try:
        check_settings(working, options.settings())
        return radio.check_slot(fleet, options, progress)
    except BoardError as error:
        return Finding("slot", None, False, f"No slot was found: {error}"), options
    finally:
        # The search for a slot excludes deaf and mute boards. `check_links` is to report them.
        for board in (board for board in working if board.excluded):
            board.excluded = False
            board.recover()


def _start_again(board: Board) -> Script[None]:
    """Start the protocol as at power-up. Firmware without `update` stays stopped until a reset."""
    if board.can("update"):
        yield "update run"
