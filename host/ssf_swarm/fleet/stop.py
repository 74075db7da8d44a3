"""Stopping boards: on request, after an interruption, and when they do not belong in a run."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from ssf_swarm.errors import BoardError, Reason, logged
from ssf_swarm.log import Log
from ssf_swarm.signals import interruptible, shielded

from .base import Fleet
from .board import Board
from .control import commands
from .conversation import Script

_BOOT_S = 3.0  # The wait before each check that a board has rebooted.
_BOOT_TRIES = 8

_log = Log(__name__)


def stop(fleet: Fleet, boards: Iterable[Board] | None = None) -> list[Board]:
    """Stop the protocol and the motors, and return the boards that stopped. Settings are kept.

    By air, a relayed stop reaches all boards within seconds, even during a batch. The host then
    connects to each board to confirm it.
    """
    chosen = list(fleet.boards if boards is None else boards)
    fleet.reclaim(chosen)
    return list(fleet.each(_stop, fleet.alarm(chosen)))


def stop_all(fleet: Fleet) -> None:
    """Stop every board. Unlike `stop`, do not connect to boards that advertise being idle."""
    standing = fleet.alarm(fleet.boards)
    fleet.each(_stop, [board for board in standing if not standing[board]])


@contextmanager
def stopped_if_cut_short(fleet: Fleet) -> Iterator[None]:
    """Stop all boards if the block raises or is interrupted, so that no robot drives on."""
    with interruptible():
        try:
            yield
        except BaseException:
            with shielded(), logged(_log, "stopping the boards"):
                stop_all(fleet)
            raise


def _stop(board: Board) -> Script[None]:
    yield from commands.stop()
    if board.identity is None:
        yield from commands.learn_identity(board)


def restart(
    fleet: Fleet, boards: Iterable[Board], ordered_at: dict[Board, float] | None = None
) -> list[Board]:
    """Reboot boards, radio and all, and return those that came back. They are left stopped.

    This cures a board that no neighbour hears: BTstack can stop advertising and report no error.
    `ordered_at` is filled with the time at which each board accepted the `reboot` command.
    """

    def reboot(board: Board) -> Script[int]:
        boot = (yield from commands.status()).boot
        reply = yield f"reboot {boot}"
        if ordered_at is not None:
            ordered_at[board] = reply.at
        return boot

    def is_back(board: Board) -> Script[bool]:
        rebooted = (yield from commands.status()).boot != boots[board]
        yield from commands.stop()  # A board with stored settings starts running at boot.
        return rebooted

    boots = fleet.each(reboot, boards)
    away = list(boots)
    for _ in range(_BOOT_TRIES):
        if away:
            fleet.wait(_BOOT_S)
            back = fleet.each(is_back, away)
            away = [board for board in away if not back.get(board)]
    return [board for board in boots if board not in away]


def leave_out(fleet: Fleet, wanted: list[str], why: str) -> list[Board]:
    """Stop and exclude working boards not in `wanted`: the plan has no P for their frames."""
    others = [board for board in fleet.working if board.id not in wanted]
    if others:
        stop(fleet, others)
    for board in others:
        board.exclude(BoardError(f"{why} Calibrate again to include it.", Reason.NOT_CALIBRATED))
    return others
