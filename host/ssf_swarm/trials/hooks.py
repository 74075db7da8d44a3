"""Brings boards to the hook that a run asks for, and reads back what they run.

A run, a resumed run, an upload and a sweep's point all do so through `prepare_hooks`. A board has
no command to remove a file, and takes an empty hook for none.
"""

from collections.abc import Mapping
from hashlib import sha256

from ssf_node.ota import HOOK
from ssf_swarm.errors import BoardError, InputError, Reason, warn
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.board import Board, HookState
from ssf_swarm.fleet.control import commands
from ssf_swarm.fleet.control.batch_log import Batch
from ssf_swarm.fleet.control.files import digests
from ssf_swarm.fleet.conversation import Script
from ssf_swarm.fleet.deploy.bundle import firmware
from ssf_swarm.fleet.deploy.ota import Updater
from ssf_swarm.fleet.stop import restart, stop
from ssf_swarm.progress import Progress
from ssf_swarm.protocols.base import Protocol

_OF_AN_EMPTY_FILE = sha256().hexdigest()


def prepare_hooks(fleet: Fleet, text: str | None, protocol: Protocol, progress: Progress) -> None:
    """Give every board this hook: none if `text` is empty, and what it has if `text` is None.

    A board that does not take it goes back to its previous files, and is excluded from the fleet.
    """
    read_hooks(fleet)
    if text is None:
        check_hooks(fleet.working, protocol)
        return
    wanted = sha256(text.encode()).hexdigest() if text else None
    # The hook's variables would otherwise keep their values from the run before.
    running = [it for it in fleet.working if wanted and it.hook and it.hook.sha256 == wanted]
    if text or any(board.hook != HookState() for board in fleet.working):
        fleet.each(commands.stay_idle, fleet.working)
        for outcome in Updater(fleet, firmware(), text.encode(), progress=progress).run():
            outcome.board.excluded |= not outcome.board.ok
        stop(fleet, fleet.working)
        read_hooks(fleet)
        failed = [board for board in fleet.working if board.hook and board.hook.failure]
        if stale := [board for board in fleet.working if board in running or board in failed]:
            restart_hooks(fleet, stale)
            read_hooks(fleet)
    for board in fleet.working:
        if not board.hook or board.hook.failure or board.hook.sha256 != wanted:
            cause = board.hook.failure if board.hook else None
            message = f"does not run the hook that it was given: {cause or 'it has another'}."
            board.exclude(BoardError(message, Reason.USER_CODE_RAISED))
    fleet.require(min(2, len(fleet.boards)))


def restart_hooks(fleet: Fleet, boards: list[Board]) -> list[Board]:
    """As `restart`. No stored protocol runs meanwhile, which would use the hook before its time."""
    return restart(fleet, fleet.each(commands.stay_idle, boards))


def read_hooks(fleet: Fleet) -> None:
    """Set each working board's `hook`. A board too old to tell is left without."""
    for board in fleet.working:
        board.hook = None if may_have_hook(board) else HookState()
    if asked := [board for board in fleet.working if not board.hook and board.can("files")]:
        fleet.each(_read_hook, asked)


def may_have_hook(board: Board) -> bool:
    """From 0.3.0 on, a board says in its `hello` whether it has one, which spares a connection."""
    return board.can("hooked") or not board.can("says_hooked")


def ask_about_hooks(fleet: Fleet, batches: Mapping[Board, Batch]) -> None:
    """Note in each board's batch whether its hook has failed."""
    if asked := [board for board in batches if may_have_hook(board)]:
        for board, status in fleet.each(lambda _: commands.status(), asked).items():
            batches[board].note_hook(status)


def check_hooks(boards: list[Board], protocol: Protocol) -> None:
    """Refuse boards that would have no reading to give, and warn if their hooks differ."""
    hooks = {board: board.hook for board in boards if board.hook}
    for board, hook in hooks.items():
        if hook.failure and protocol.reads_sensor:
            raise BoardError(
                f"{board} has no sensor, since {hook.failure}. Give --hook to start it again.",
                Reason.USER_CODE_RAISED,
            )
        if hook.failure:
            warn(f"{board} runs without its hook, since {hook.failure}.")
        if not hook.present:
            require_a_sensor(protocol, f"{board} has no hook")
    if len({hook.sha256 for hook in hooks.values() if not hook.failure}) > 1:
        warn("these boards do not all run the same hook. Give --hook FILE, or --hook none.")


def require_a_sensor(protocol: Protocol, lack: str) -> None:
    """Refuse a protocol that needs readings from a hook, since `lack` says that there are none."""
    if protocol.reads_sensor and not protocol.sensor:
        raise InputError(
            f"{protocol.title} reads a sensor, and {lack}. Give the chance of each reading, as in "
            "--sensor 0.3,0.7, or a --hook with read_sensor()."
        )


def _read_hook(board: Board) -> Script[None]:
    failure = (yield from commands.status()).hook_failure
    digest = (yield from digests([HOOK]))[HOOK]
    has_file = digest not in ("", _OF_AN_EMPTY_FILE)
    # A virtual board's hook may be a Python object, which has no file.
    present = has_file or (board.can("hooked") and not digest)
    board.hook = HookState(present, digest if has_file and not failure else None, failure)
