"""Uploads a plan to its boards, and checks that enough boards and sources are left to run it."""

from collections.abc import Sequence
from functools import partial

from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.errors import BoardError, InputError, Reason
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.control import commands, configuration
from ssf_swarm.fleet.control.configuration import check_settings
from ssf_swarm.fleet.conversation import Script
from ssf_swarm.fleet.stop import leave_out
from ssf_swarm.planning.plan import Plan

from .hooks import check_hooks, read_hooks

NOT_CALIBRATED = "is not in the calibration."


def upload(fleet: Fleet, plan: Plan, *, start: bool = False) -> list[Board]:
    """Store the plan on its boards, read it back, and return the boards that accepted it.

    With `start` they begin at once and run until stopped, as they would after a power cycle.
    """
    check_settings(members(fleet, plan), plan.calibration.options.settings())
    leave_out(fleet, plan.boards, NOT_CALIBRATED)
    read_hooks(fleet)
    check_hooks(members(fleet, plan), plan.implementation)
    done = list(fleet.each(lambda board: configure(board, plan), members(fleet, plan)))
    check_plurality(fleet, plan)

    def set_off(_: Board) -> Script[None]:
        yield from commands.start(fleet.clock.now(), 0)
        yield from configuration.check_no_fault(plan.implementation)

    if start and plan.schedule is None:  # SF needs all boards to start at one moment.
        done = list(fleet.starting(set_off, done))
    return done


def configure(board: Board, plan: Plan) -> Script[None]:
    yield from configuration.configure(
        board, plan.implementation, partial(plan.settings, str(board.id))
    )


def members(fleet: Fleet, plan: Plan) -> list[Board]:
    return [board for board in fleet.boards if board.id in plan.boards and not board.excluded]


def matched(fleet: Fleet, calibration: Calibration) -> Calibration:
    """An earlier calibration, reduced to the fleet's working boards.

    Boards that the calibration lacks are stopped and excluded from the fleet.
    """
    here = [board for board in fleet.working if board.id in calibration.boards]
    if len(here) < 2:
        fleet.require(2)
        raise InputError(
            f"the calibration is of other boards ({calibration.kind}: "
            f"{', '.join(calibration.boards[:3])}, …). Calibrate these."
        )
    leave_out(fleet, calibration.boards, NOT_CALIBRATED)
    named = calibration.model_copy(update={"names": fleet.names})
    return named.only([str(board.id) for board in here])


def check_plurality(fleet: Fleet, plan: Plan) -> None:
    """Raise unless, in every epoch, most of the working sources prefer the correct opinion."""
    working = {board.id for board in fleet.require(2)}
    for number, epoch in enumerate(plan.epochs if plan.to_reach is None else ()):
        roles = zip(plan.boards, epoch.preferences, epoch.on_air, strict=True)
        left = [prefers for board, prefers, on_air in roles if on_air and board in working]
        when = f" after the disturbance at {epoch.from_s:g} s" if number else ""
        require_plurality(left, epoch.correct, members(fleet, plan), when)


def require_plurality(
    left: Sequence[int | None], correct: int, boards: list[Board], when: str = ""
) -> None:
    if left.count(correct) <= left.count(1 - correct):
        causes = "".join(f"\n  {board.error}" for board in boards if board.error)
        raise BoardError(
            f"too many sources are gone: opinion {correct} has lost its plurality{when}.{causes}",
            Reason.TOO_FEW_BOARDS,
        )
