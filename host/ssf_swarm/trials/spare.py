"""Adds a new or replacement robot to a running swarm, without touching the other robots."""

from ssf_node import settings
from ssf_swarm.channel.options import thresholds
from ssf_swarm.errors import InputError, warn
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.control import commands, configuration
from ssf_swarm.fleet.conversation import Script
from ssf_swarm.planning.plan import Plan
from ssf_swarm.theory.noise import reduce_noise

from .upload import within_abilities


def add_spares(fleet: Fleet, plan: Plan) -> list[Board]:
    """Give the fleet's boards a running swarm's plan, and return the boards that then started.

    A board that is in the plan gets its own settings again. Any other board becomes a non-source,
    and gets the P of the swarm's mean channel, since its own channel was never measured.
    """
    if plan.schedule:
        raise InputError(
            f"{plan.implementation.title} needs a start that all boards share. Use `ssf run`."
        )
    boards = fleet.require(1)
    plan = within_abilities(boards, plan)
    for board in (board for board in boards if board.id in plan.ignored):
        warn(f"the swarm was told to ignore {board}, as a stranger. Upload to all to change that.")

    def join(board: Board) -> Script[None]:
        id = str(board.id)
        protocol = plan.group_of(id).protocol
        yield from configuration.configure(board, protocol, lambda *led: _settings(plan, id, led))
        yield from commands.start(fleet.clock.now(), 0)
        yield from configuration.check_no_fault(protocol)

    return list(fleet.starting(join, boards))


def _settings(plan: Plan, id: str, led: tuple[int, ...]) -> bytes:
    if id in plan.boards:
        return plan.settings(id, *led)
    new = settings.decode(plan.settings(plan.boards[plan.mixture.parts[0].members[0]], *led))
    new.role = settings.NOT_SOURCE
    new.links = {sender: it for sender, it in new.links.items() if f"{sender:06x}" in plan.ignored}
    if plan.artificial != "none":
        noise = plan.calibration.noise("swarm", plan.d)
        new.artificial = thresholds(reduce_noise(noise, plan.artificial).P)
    return new.encode()
