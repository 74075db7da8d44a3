"""Begins an experiment's calibration in connections that are made anyway.

By air, a connection to every board takes longer than the calibration's first round itself. That
round is therefore scheduled as the host meets the boards, or as it fetches an earlier run's logs.
`calibrate` then reads it, or cancels it if it wants another.
"""

from collections.abc import Callable
from functools import partial

from ssf_swarm.channel.measure import cancel_early_round, schedule
from ssf_swarm.channel.tuning import probe_frames, slots_to_try
from ssf_swarm.errors import InputError, SwarmError
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.control import commands
from ssf_swarm.fleet.control.configuration import check_settings, is_able
from ssf_swarm.fleet.conversation import Script
from ssf_swarm.fleet.stop import stopped_if_cut_short
from ssf_swarm.planning.api import request_for
from ssf_swarm.trials.hooks import may_have_hook, require_a_sensor

from .connect import is_by_air, open_boards
from .settings import Experiment


def can_begin_early(asked: Experiment) -> bool:
    """Whether calibrating is the first thing to do, moves no robot, and can be stopped by air."""
    comes_first = not (asked.calibration or asked.hook or asked.members)
    return comes_first and not asked.motors and asked.connectable is not False


def connect_to_calibrate(asked: Experiment) -> Fleet:
    """As `asked.connect()`, for a caller that goes on to calibrate."""
    if not is_by_air(asked.boards) or not can_begin_early(asked):
        return asked.connect()
    meet = partial(meet_and_calibrate, asked)
    fleet = open_boards(asked.boards, seed=asked.seed, scene=asked.room(), meet=meet)
    fleet.resources.callback(cancel_early_round, fleet)
    return fleet


def meet_and_calibrate(asked: Experiment, fleet: Fleet) -> None:
    """Identify each board of a fleet that is being opened, and schedule its calibration.

    Does nothing if a board is in a trial, or if the experiment could still be refused.
    """
    if len(fleet.boards) < 2 or any(board.error for board in fleet.boards):
        return
    # A calibration erases the logs that boards hold, which a refused command must not do.
    try:
        request_for(asked, [str(board.id) for board in fleet.boards], {})
        require_a_sensor(asked.implementation(), "")
    except InputError:
        return
    begin_calibration(asked, fleet, commands.learn_identity)


def begin_calibration(
    asked: Experiment, fleet: Fleet, first: Callable[[Board], Script[None]], logs: int = 0
) -> None:
    """Run `first` with each board of the fleet, and schedule the round in the same connection.

    `first` fetches a log from `logs` of the boards.
    """
    n = len(fleet.boards)
    slot_ms = slots_to_try(asked.node_options(), n)[0]
    options = asked.node_options().model_copy(update={"slot_ms": slot_ms})
    frames = probe_frames(fleet, options, n, asked.max_seconds)

    def is_ready(board: Board) -> Script[bool]:
        yield from first(board)
        try:
            check_settings([board], options.settings())
        except SwarmError:
            return False
        return is_able(board, asked.implementation()) and not may_have_hook(board)

    with stopped_if_cut_short(fleet):
        fleet.session.early_round = schedule(fleet, options, frames, fleet.boards, is_ready, logs)
    # To revive a board that is silent, the host connects to others, which spoils their counts.
    if set(fleet.session.early_round.statuses) != {it for it in fleet.boards if not it.excluded}:
        cancel_early_round(fleet)
