"""Boards run a batch of trials by themselves, and keep a log of it."""

from dataclasses import replace

import pytest

import ssf_swarm as ssf
from ssf_node.modes import IDLE
from ssf_swarm.fleet.control import batches, commands
from ssf_swarm.fleet.control.batch_log import LoggedStep
from ssf_swarm.fleet.control.clock_sync import BoardClock
from ssf_swarm.fleet.control.timetable import AgentState, Timetable, TimetableStep

WRONG, FORGED = AgentState(0, 0), AgentState(1, 0, (0, 0, 300, 0))


@pytest.fixture
def boards(fleet, plan):
    return ssf.upload(fleet, plan)


def send(fleet, boards, table_for, log_bytes=batches.CAPACITY):
    def script(board, moment):
        return batches.send(board, table_for(board), 77, moment, BoardClock(), log_bytes)

    began, sent = fleet.together(script, boards, 0)
    assert list(sent) and set(sent) == set(boards), [board.error for board in boards]
    return began, sent


def fetch(fleet, sent, at):
    fleet.wait(at - fleet.clock.now())
    assert len(fleet.each(lambda board: sent[board].fetch(), sent)) == len(sent)


def test_a_batch_with_every_kind_of_step(fleet, boards, plan):
    quiet, turned = boards[-2:]
    table = Timetable(
        [WRONG, FORGED], 4.5, 0.5, [TimetableStep(1.5, "count"), TimetableStep(3, "count")]
    )
    own = {
        quiet: [TimetableStep(1.5, "silence"), TimetableStep(3, "resume")],
        turned: [
            TimetableStep(1.5, "prefer", 0),
            TimetableStep(3, "overwrite", states=[FORGED, WRONG]),
        ],
    }
    frame_s = plan.calibration.frame_s
    room = replace(table, steps=[*table.steps, *own[quiet]]).log_bytes(
        len(boards) - 1, frame_s, plan.m, updates=3 + 4.5 / frame_s * len(boards) / plan.m
    )
    before = fleet.each(lambda _: commands.status(), boards)
    began, sent = send(
        fleet, boards, lambda b: replace(table, steps=[*table.steps, *own.get(b, [])]), room
    )
    fetch(fleet, sent, began + table.total_s + 0.5)

    for batch in sent.values():
        assert (batch.progress, batch.full) == ("done", False)
        assert [(t.number, t.began.opinion, t.ended) for t in batch.trials] == [
            (0, 0, "done"),
            (1, 1, "done"),
        ]
        for trial in batch.trials:
            assert [s.time_s for s in trial.stretches] == pytest.approx([1.5, 3, 4.5], abs=0.3)
            for counts in (stretch.counts for stretch in trial.stretches):
                assert sum(counts.read) <= sum(map(sum, counts.links.values()))
                assert set(counts.links) <= set(plan.boards)
    for trial in sent[quiet].trials:
        on_air = [(any(s.counts.shown), any(s.counts.read)) for s in trial.stretches]
        assert on_air == [(True, True), (False, False), (True, True)]
    for trial, opinion in zip(sent[turned].trials, (1, 0), strict=True):
        done = [
            (event.do, event.opinion) for event in trial.events if isinstance(event, LoggedStep)
        ]
        assert done[0][0] == "prefer" and done[1] == ("overwrite", opinion)
        assert trial.stretches[0].counts.shown[2] == 0 < trial.stretches[2].counts.shown[2]
    after = fleet.each(lambda _: commands.status(), boards)
    assert all((after[b].mode, after[b].role) == (IDLE, before[b].role) for b in boards)


def test_stop_cancels_a_batch_and_another_host_can_fetch_its_log(fleet, boards):
    began, _ = send(fleet, boards, lambda _: Timetable([WRONG] * 50, 100))
    fleet.wait(began + 2 - fleet.clock.now())
    fleet.each(lambda _: commands.stop(), boards)
    found = fleet.each(batches.find, boards)
    assert len(found) == len(boards)
    for batch in found.values():
        assert (batch.number, batch.progress, batch.fault) == (77, "cancelled", None)
        (trial,) = batch.trials
        assert trial.ended == "stopped" and any(trial.stretches[0].counts.shown)


def test_a_full_log_says_so(fleet, boards):
    table = Timetable([WRONG] * 3, 0.6)
    began, sent = send(fleet, boards, lambda _: table, log_bytes=30)
    fetch(fleet, sent, began + table.total_s + 0.5)
    assert {(batch.progress, batch.full) for batch in sent.values()} == {("done", True)}
