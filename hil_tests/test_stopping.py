"""Boards in a batch stop when they are asked to, and only then."""

import pytest

import ssf_swarm as ssf
from ssf_node.modes import IDLE, RUNNING
from ssf_swarm.fleet.control import batches, commands
from ssf_swarm.fleet.control.clock_sync import BoardClock
from ssf_swarm.fleet.control.timetable import AgentState, Timetable
from ssf_swarm.fleet.conversation import pipeline
from ssf_swarm.fleet.stop import stop_all

DELAY_S = 10  # As docs/robots.md promises.


@pytest.fixture
def began(fleet, plan):
    """The moment at which every board began a long batch."""
    boards, table = ssf.upload(fleet, plan), Timetable([AgentState(0, 0)] * 5, 200)

    def send(board, moment):
        return batches.send(board, table, 78, moment, BoardClock())

    moment, sent = fleet.together(send, boards, 0)
    assert len(sent) == len(boards)
    fleet.wait(moment + 1 - fleet.clock.now())
    return moment


def test_an_interruption_stops_every_board_in_time(fleet, began):
    asked_s = fleet.clock.now() - began
    stop_all(fleet)
    found = fleet.each(batches.find, fleet.working)
    assert [batch.progress for batch in found.values()] == ["cancelled"] * len(fleet.boards)
    # By each board's own log.
    stopped_s = [batch.trials[0].stretches[-1].time_s for batch in found.values()]
    assert asked_s - 0.5 < min(stopped_s) and max(stopped_s) < asked_s + DELAY_S


def test_a_stop_for_one_board_or_a_forged_one_stops_no_other(fleet, began):
    first, *others = fleet.working
    assert ssf.stop(fleet, [first]) == [first]
    forgery = [f"call {bytes(12).hex()}"] * first.can("alarm")
    assert fleet.each(lambda _: pipeline(forgery), [first])
    fleet.wait(1)
    modes = [status.mode for status in fleet.each(lambda _: commands.status()).values()]
    assert modes == [IDLE] + [RUNNING] * len(others)
