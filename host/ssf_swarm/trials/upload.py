"""Uploads a plan to its boards, and checks that enough boards and sources are left to run it."""

from collections.abc import Sequence
from functools import partial

from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.errors import BoardError, InputError, Reason, warn
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.control import commands, configuration
from ssf_swarm.fleet.control.configuration import check_settings
from ssf_swarm.fleet.conversation import Script
from ssf_swarm.fleet.errors import too_old
from ssf_swarm.fleet.stop import leave_out
from ssf_swarm.planning.plan import Plan
from ssf_swarm.planning.search import Planner

from .hooks import check_hooks, read_hooks

NOT_CALIBRATED = "is not in the calibration."


def upload(fleet: Fleet, plan: Plan, *, start: bool = False) -> list[Board]:
    """Store the plan on its boards, read it back, and return the boards that accepted it.

    With `start` they begin at once and run until stopped, as they would after a power cycle.
    """
    plan = within_abilities(members(fleet, plan), plan)
    leave_out(fleet, plan.boards, NOT_CALIBRATED)
    read_hooks(fleet)
    check_hooks(members(fleet, plan), plan.implementation)
    done = list(fleet.each(lambda board: configure(board, plan), members(fleet, plan)))
    check_plurality(fleet, plan)

    def set_off(board: Board) -> Script[None]:
        yield from commands.start(fleet.clock.now(), 0)
        yield from configuration.check_no_fault(plan.group_of(board.id).protocol)

    if start and plan.schedule is None:  # SF needs all boards to start at one moment.
        done = list(fleet.starting(set_off, done))
    return done


def within_abilities(boards: list[Board], plan: Plan) -> Plan:
    """Refuse settings that a board cannot take. An h that nobody asked for is dropped instead."""
    check_settings(boards, plan.calibration.options.settings())
    for board in (board for board in boards if board.ok and plan.groups):
        protocol = plan.group_of(board.id).protocol
        if not configuration.is_able(board, protocol):
            error = too_old(f"to run {protocol.title}")
            raise BoardError(f"{board} {error}", error.reason)
    old = [board for board in boards if board.ok and not board.can("rounds")]
    if plan.h == "all" or not old:
        return plan
    if plan.h_given:
        error = too_old("to draw h samples a frame")
        raise BoardError(f"{old[0]} {error}", error.reason)
    plan = Planner(plan.calibration, plan.request(plan.m).model_copy(update={"h": "all"})).plan()
    warning = (
        f"{old[0]} has firmware too old to draw its own samples, so all boards take every frame "
        "that they hear. They then copy the same frames, which is not the paper's model, and the "
        "verdict cannot judge it. `ssf flash` updates them."
    )
    warn(warning)
    return plan.model_copy(update={"warnings": [warning, *plan.warnings]})


def configure(board: Board, plan: Plan) -> Script[None]:
    yield from configuration.configure(
        board, plan.group_of(board.id).protocol, partial(plan.settings, str(board.id))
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
