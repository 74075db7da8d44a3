"""Stopping boards: on request, after an interruption, and when they do not belong in a run."""

from collections.abc import Iterable

from . import commands
from .base import Board, Fleet


def stop(fleet: Fleet, boards: Iterable[Board] | None = None) -> list[Board]:
    """Stop the protocol and the motors, and return the boards that did. Settings stay as stored."""
    return list(fleet.each(lambda _: commands.stop(), boards))


def stop_all(fleet: Fleet) -> None:
    """Untethered boards cannot be reached during a run, which ends by itself."""
    if fleet.answers_while_running:
        stop(fleet)


def leave_out(fleet: Fleet, wanted: list[str], why: str) -> list[Board]:
    """Stop and exclude the other working boards, which would be heard though no P is for them."""
    others = [board for board in fleet.working if board.id not in wanted]
    if others:
        stop(fleet, others)
    for board in others:
        board.exclude(f"{why} Calibrate again to include it.")
    return others
