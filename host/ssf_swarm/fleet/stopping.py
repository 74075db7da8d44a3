"""Stopping boards: on request, after an interruption, and when they do not belong in a run."""

from collections.abc import Iterable

from . import commands
from .base import Board, Fleet, Script

_BOOT_S = 3.0
_BOOT_TRIES = 5


def stop(fleet: Fleet, boards: Iterable[Board] | None = None) -> list[Board]:
    """Stop the protocol and the motors, and return the boards that did. Settings stay as stored."""
    return list(fleet.each(lambda _: commands.stop(), boards))


def stop_all(fleet: Fleet) -> None:
    """Untethered boards cannot be reached during a run, which ends by itself."""
    if fleet.answers_while_running:
        stop(fleet)


def restart(fleet: Fleet, boards: Iterable[Board]) -> list[Board]:
    """Reboot boards, radio and all, and return those that came back. They are left stopped.

    This is the cure for a board that no neighbour hears: BTstack falls mute and counts no error.
    """

    def reboot(_: Board) -> Script[int]:
        boot = (yield from commands.status()).boot
        yield f"reboot {boot}"
        return boot

    def is_back(board: Board) -> Script[bool]:
        rebooted = (yield from commands.status()).boot != boots[board]
        yield from commands.stop()  # Stored settings start a board by themselves.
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
    """Stop and exclude the other working boards, which would be heard though no P is for them."""
    others = [board for board in fleet.working if board.id not in wanted]
    if others:
        stop(fleet, others)
    for board in others:
        board.exclude(f"{why} Calibrate again to include it.")
    return others
