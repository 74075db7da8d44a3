"""Hosts and boards of this release and the first, whose firmware is in format_1/firmware.zip."""

from functools import partial

import pytest
import verdict_study as study
from old_firmware import boot_first_release, first_release, flash_release

import ssf_swarm as ssf
from ssf_node import settings
from ssf_swarm.experiment.connect import connect_by_air
from ssf_swarm.fleet.control import batches, commands, configuration
from ssf_swarm.fleet.control.clock_sync import BoardClock
from ssf_swarm.fleet.control.timetable import AgentState, Timetable, TimetableStep
from ssf_swarm.protocols.registry import find
from ssf_swarm.virtual.inprocess.board import _MeteredNode


@pytest.fixture
def first(monkeypatch):
    return first_release(monkeypatch)


@pytest.fixture
def downgrade(monkeypatch):
    return partial(boot_first_release, monkeypatch)


@pytest.fixture
def old_boards(downgrade):
    downgrade(1)


def stored(m, led=settings.NO_PIN, led_kind=0):
    new = settings.Settings()
    new.m, new.pins = m, (led, settings.NO_PIN, settings.NO_PIN)
    return new.encode()


def give(fleet, name, wanted):
    return fleet.each(lambda board: configuration.configure(board, find(name), wanted))


@pytest.mark.parametrize("kind", ["virtual", "virtual-ble"])
def test_old_boards_run_a_timetable_of_one_plain_trial(old_boards, kind):
    table = Timetable([AgentState(1, 0, (0, 5, 0, 0))], 4, steps=[TimetableStep(2, "count")])
    with ssf.connect(f"{kind}:3") as fleet:
        assert list(give(fleet, "ssf", partial(stored, 10)).values()) == [True] * 3
        assert list(give(fleet, "ssf", partial(stored, 10)).values()) == [False] * 3
        assert list(fleet.each(batches.capacity).values()) == [0] * 3
        began, sent = fleet.together(
            lambda board, at: batches.send(board, table, 1, at, BoardClock()), fleet.working, 4
        )
        fleet.wait(began + 5 - fleet.clock.now())
        assert len(fleet.each(lambda board: sent[board].fetch())) == 3
    for batch in sent.values():
        (trial,) = batch.trials
        assert (batch.progress, trial.ended, trial.began.opinion) == ("done", "done", 1)
        assert trial.updates[0].counts[1] >= 5
        assert all(0 < u.time_s < 4.2 and sum(u.counts) == 10 for u in trial.updates)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "nth", "protocol"),
    [
        ("virtual", 1, "sf"),
        ("virtual", 2, "ssf"),
        ("virtual-ble", 1, "ssf"),
        ("virtual-ble", 2, "ssf"),
    ],
)
def test_a_whole_run_on_old_boards_and_on_a_mixture(downgrade, kind, nth, protocol):
    downgrade(nth)
    with ssf.connect(f"{kind}:6", loss=0.1) as fleet:
        assert sum(not board.can("timetable") for board in fleet.boards) == 6 // nth
        plan = ssf.plan(ssf.calibrate(fleet), protocol=protocol, target=0.999)
        record = ssf.run(fleet, plan, trials=16, start="wrong")
        assert len(fleet.working) == 6
    assert (record.converged, ssf.compare(record).verdict) == (16, "consistent")


def test_an_old_board_is_named_when_more_is_asked_of_it(old_boards):
    two = Timetable([AgentState(0, 0)] * 2, 1)
    for script in (
        lambda board: configuration.configure(board, find("voter"), partial(stored, 1)),
        lambda board: batches.send(board, two, 1, 99, BoardClock()),
    ):
        with ssf.connect("virtual:1") as fleet:
            assert not fleet.each(script)
            (board,) = fleet.boards
            assert board.id in board.error and "`ssf flash`" in board.error


@pytest.mark.slow
def test_a_trial_whose_events_would_not_fit_on_an_old_board_is_refused(old_boards):
    scene = ssf.Scene(loss=0.1, links=[{"receivers": [3], "loss": 0.6}])
    with ssf.connect("virtual-ble:4", scene=scene) as fleet:
        channel = ssf.calibrate(fleet)
        with pytest.raises(ssf.InputError, match="keeps only 64"):
            ssf.run(fleet, ssf.plan(channel, windows=50))
        assert ssf.run(fleet, ssf.plan(channel, windows=30)).incidents == []


def test_an_old_board_is_named_by_an_update_and_holds_up_no_other(downgrade, monkeypatch):
    downgrade(2)
    with ssf.connect("virtual-ble:2") as fleet:
        monkeypatch.setattr(
            "ssf_swarm.virtual.inprocess.board._MeteredNode", _MeteredNode
        )  # Only the new one reboots.
        old, new = sorted(ssf.update(fleet), key=lambda outcome: outcome.changed)
    assert (new.changed, new.board.ok, old.changed) == (True, True, False)
    assert old.board.id in old.board.error and "`ssf flash` on it once, by cable" in old.board.error


def test_an_old_host_can_read_and_replace_the_settings_of_a_later_protocol(first):
    def get():
        return bytes.fromhex((yield "get 0").words[1] + (yield "get 64").words[1])

    with ssf.connect("virtual:1") as fleet:
        give(fleet, "majority", lambda *_: stored(100, led=2))
        (seen,) = fleet.each(lambda _: get()).values()
    assert first("settings").decode(seen).pins[0] == 2 and seen != stored(100, led=2)


def conversation():
    """All that early 0.1.0's host says, with the fields of each reply that it reads."""
    heard = []
    for command in (
        *commands.staging(stored(7)),
        *("commit", "get 0", "get 64", "get 81", "state 1 0 1 2 0 3", "events 0", "events 9"),
        *("tally 0", "start 4 5 0", "stop", "calibrate 5 0 100", "tally 0", "stop", "status"),
    ):
        try:
            words = (yield command).words
        except ssf.BoardError as refusal:
            words = [str(refusal)]
        if command == "status":
            assert all(word.lstrip("-").isdigit() for word in words)
        # Without the boot number and the ticks.
        heard.append(words[2:18] if command.startswith(("events", "status")) else words)
    return heard


def test_an_old_host_gets_the_replies_that_it_always_got(downgrade):
    def replies():
        with ssf.connect("virtual:1") as fleet:
            (heard,) = fleet.each(lambda _: conversation()).values()
            return heard

    ours = replies()
    downgrade(1)
    assert ours == replies()


def test_events_that_an_old_board_overwrote_are_counted_as_missed(old_boards):
    swarm, table = ssf.VirtualSwarm(8), Timetable([AgentState(0, 0)], 4)
    with ssf.connect(swarm) as fleet:
        give(fleet, "ssf", partial(stored, 1))
        at = fleet.clock.now() + 1
        sent = fleet.each(lambda board: batches.send(board, table, 1, at, BoardClock()))
        fleet.wait(6)
        fleet.each(lambda board: sent[board].fetch())
    (trial,) = sent[fleet.boards[0]].trials
    assert len(trial.updates) == 64 and trial.missed == swarm.boards[0].node.events.count - 64 > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "words"),
    [(study.inverts_value, "reads the value bit inverted"), (study.source_silent, "gone silent")],
)
def test_a_fault_is_found_in_a_record_without_link_counts(old_boards, plant, words):
    swarm = ssf.VirtualSwarm(6, ssf.Scene(loss=0.1))
    with ssf.connect(swarm) as fleet:
        plan = ssf.plan(ssf.calibrate(fleet))
        culprit = plant(swarm, 2)
        record = ssf.run(fleet, plan, trials=10, start="wrong")
    verdict = ssf.compare(record)
    assert not record.stretches and (verdict.verdict, verdict.boards) == ("inconsistent", [culprit])
    assert words in verdict.sentence


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["virtual", "virtual-ble"])
def test_a_whole_run_with_boards_of_6360e81_among_new_ones(kind, monkeypatch):
    swarm = ssf.VirtualSwarm(6, ssf.Scene(loss=0.1), key=bytes(32))
    flash_release(monkeypatch, "6360e81", swarm.boards[:3])
    with ssf.connect(swarm) if kind == "virtual" else connect_by_air(swarm, bytes(32)) as fleet:
        assert {board.identity.firmware for board in fleet.boards} == {"0.2.0", ssf.__version__}
        with pytest.warns(ssf.SwarmWarning, match="2 different builds"):
            record = ssf.run(fleet, ssf.plan(ssf.calibrate(fleet), target=0.999), trials=10)
    assert record.converged == 10 and ssf.compare(record).verdict != "inconsistent"
