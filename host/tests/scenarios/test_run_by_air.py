"""Whole runs by air: what they cost in visits, and what a lost host or board costs them."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import ssf_swarm as ssf
from ssf_node.modes import RUNNING
from ssf_swarm.experiment.connect import connect_by_air
from ssf_swarm.files.output import Journal
from ssf_swarm.fleet.ble.connection import Connection
from ssf_swarm.fleet.ble.pace import Pace
from ssf_swarm.fleet.control import batches
from ssf_swarm.progress import quietly
from ssf_swarm.records.journal import BatchEntry, read_entries
from ssf_swarm.trials.hooks import prepare_hooks
from ssf_swarm.virtual.inprocess.board import VirtualBoard

KEY = bytes(32)
TRIALS = 5

pytestmark = pytest.mark.filterwarnings("ignore::ssf_swarm.SwarmWarning")


def robots():
    return ssf.VirtualSwarm(6, ssf.Scene(loss=0.1), key=KEY)


@pytest.fixture(scope="module")
def plan():
    with connect_by_air(robots(), KEY) as fleet:
        return ssf.plan(ssf.calibrate(fleet), target=0.999, seconds=4)


def after(trials, action):
    """A `progress` that acts once, when that many trials have gone by."""
    waiting = [action]

    def progress(task, done, total):
        if task == "trials" and done >= trials and waiting:
            waiting.pop()()

    return progress


def test_a_whole_run_takes_four_visits_to_each_board(monkeypatch):
    visited, handshake = [], Connection.handshake
    monkeypatch.setattr(
        Connection, "handshake", lambda *args: (visited.append(args[0]._board), handshake(*args))[1]
    )
    record = ssf.run_experiment(ssf.Experiment(boards="virtual-ble:12", trials=10, start="wrong"))
    assert sorted(visited) == sorted(4 * record.plan.boards)
    assert record.complete and record.history.present.all()
    verdict = ssf.compare(record)
    assert (verdict.verdict, verdict.channel) == ("consistent", "steady")


def test_wherever_the_host_is_killed_fetch_loses_nothing(plan):
    """A killed host leaves some first part of its journal, and boards that hold their batch."""
    swarm = robots()
    with connect_by_air(swarm, KEY) as fleet:
        whole = ssf.run(fleet, plan, trials=TRIALS, start="adversarial", out="whole")
    journal = Path("whole/events.jsonl").read_bytes()
    cuts = [
        journal.index(b'{"type":"update"'),  # while the boards run
        journal.index(b'{"type":"update"', len(journal) // 2),  # while it copies their logs
        journal.index(b'{"type":"trial_end","trial":2'),  # between a trial's links and its end
    ]
    with connect_by_air(swarm, KEY) as fleet:
        for cut in cuts:
            folder = shutil.copytree("whole", f"cut at {cut}")
            Path(folder, "events.jsonl").write_bytes(journal[:cut])
            ssf.fetch(fleet, folder)
            fetched = ssf.fetch(fleet, folder)  # Again, which adds nothing.
            assert fetched.complete and fetched.history.present.all()
            assert np.array_equal(fetched.events, whole.events)
            assert [len(parts) for parts in fetched.stretches.values()] == [1] * TRIALS
            assert len(Path(folder, "trials.csv").read_text().splitlines()) == 1 + TRIALS


def press():
    raise KeyboardInterrupt


@pytest.mark.parametrize("share", [0.3, 0.8])
def test_a_stop_keeps_the_trials_that_had_ended_and_none_that_its_visit_spoiled(plan, share):
    swarm = robots()
    with connect_by_air(swarm, KEY) as fleet, pytest.raises(KeyboardInterrupt):
        ssf.run(fleet, plan, trials=TRIALS, out="out", progress=after(2 + share, press))
    record = ssf.load_record("out")
    assert (record.ending, record.damaged_lines, record.history.trials) == ("interrupted", 0, 2)
    assert record.history.present.all()

    # The same, had the host been killed and the boards stopped by `ssf stop`.
    journal = Path("out/events.jsonl")
    journal.write_bytes(journal.read_bytes().partition(b'{"type":"update"')[0])
    with connect_by_air(swarm, KEY) as fleet:
        fetched = ssf.fetch(fleet, "out")
    assert np.array_equal(fetched.events, record.events) and fetched.history.trials in (1, 2)


@pytest.mark.slow
@pytest.mark.parametrize("mishap", ["reboots", "is off when the timetables are sent"])
def test_a_board_costs_its_own_trials_and_is_named(plan, mishap):
    swarm = robots()
    board = swarm.boards[4]
    with connect_by_air(swarm, KEY) as fleet:
        fleet.session.strangers = []
        if mishap != "reboots":
            board.power_off()
        record = ssf.run(fleet, plan, trials=45, start="wrong", progress=after(2, board.reboot))
    present = record.history.present
    assert record.complete and np.delete(present, 4, axis=1).all()
    assert not present[:3, 4].any() and present[-1, 4]
    assert {incident.board for incident in record.incidents} == {board.id}
    assert record.incidents[0].what == ("rebooted" if mishap == "reboots" else "lost")
    assert ssf.compare(record).verdict == "consistent"


@pytest.mark.slow
def test_a_host_that_dies_as_it_gives_the_next_batch_has_stored_the_last(plan, monkeypatch):
    """By then the first boards have dropped their logs for the new batch, and the rest have not."""
    swarm, send, append, given = robots(), batches.send, Journal.append, []

    def dying(*arguments):
        given.append(arguments)
        if len(given) == 6 + 5:
            monkeypatch.setattr(Journal, "append", lambda *_: None)
            raise KeyboardInterrupt
        return (yield from send(*arguments))

    with connect_by_air(swarm, KEY) as fleet, pytest.raises(KeyboardInterrupt):
        monkeypatch.setattr(batches, "send", dying)
        ssf.run(fleet, plan, trials=40, out="out")
    monkeypatch.setattr(Journal, "append", append)
    assert ssf.load_record("out").history.trials == 0
    assert len({board.node.batch.number for board in swarm.boards}) == 2
    with connect_by_air(swarm, KEY) as fleet:
        history = ssf.fetch(fleet, "out").history
    assert history.trials == len(given[0][1].starts) > 1 and history.present.all()


@pytest.mark.slow
def test_every_trial_that_sampled_a_stranger_says_so(plan):
    """The plan that ignores it comes a batch late, since the next was given with the fetch."""
    swarm = ssf.VirtualSwarm(7, ssf.Scene(loss=0.1), key=KEY)
    stranger = swarm.boards[6]
    stranger.files["ssf_settings"] = plan.settings(plan.boards[1])
    stranger.power_off()
    with connect_by_air(swarm, KEY) as fleet:
        record = ssf.run(fleet, plan, trials=36, progress=after(0.2, stranger.reboot))
    heeded = {at for at, it in enumerate(record.trials) if not record.plans[it.plan].ignored}
    named = {incident.trial for incident in record.incidents if incident.what == "stranger"}
    assert named | {0} == heeded and 0 < len(heeded) < 36


def met(monkeypatch, swarm, **keys):
    """A run by air on a swarm that outlives it."""
    monkeypatch.setattr(
        "ssf_swarm.experiment.early.open_boards",
        lambda *_, meet, **room: connect_by_air(swarm, KEY, meet),
    )
    asked = ssf.Experiment(boards=f"virtual-ble:{len(swarm.boards)}", trials=2, **keys)
    return ssf.run_experiment(asked)


@pytest.mark.parametrize("mistake", [{"sources": {"nobody": 1}}, {"led": 6}])
def test_a_run_that_is_refused_on_meeting_starts_nothing_and_erases_no_log(mistake, monkeypatch):
    monkeypatch.setattr(
        VirtualBoard, "describe", lambda it: f"{it.build} esp32 1.24 module_with_ESP32"
    )
    swarm = robots()
    met(monkeypatch, swarm, out="cut")
    journal = Path("cut/events.jsonl")
    journal.write_bytes(journal.read_bytes().partition(b'{"type":"update"')[0])
    with pytest.raises(ssf.InputError, match=r"nobody|pin 6"):
        met(monkeypatch, swarm, **mistake)
    with connect_by_air(swarm, KEY) as fleet:
        assert {row["mode"] for row in ssf.status(fleet)} == {"idle"}
        assert ssf.fetch(fleet, "cut").history.present.sum() == 2 * 6


def test_a_board_with_a_hook_is_read_before_any_calibrates(monkeypatch):
    swarm = robots()
    with ssf.connect(swarm) as fleet:
        fleet.keep(fleet.boards[3:4])
        prepare_hooks(
            fleet,
            "def on_opinion(opinion):\n    pass\n",
            ssf.Experiment().implementation(),
            quietly,
        )
    record = met(monkeypatch, swarm)
    assert record.history.present.all() and len(record.plan.boards) == 6
    channel = record.plan.calibration
    assert (channel.whole.sum(axis=0) / channel.offered.sum(axis=0)).min() > 0.7


@pytest.mark.parametrize("connectable", [None, False])
def test_a_start_that_comes_too_late_is_made_again_and_costs_no_board(
    plan, connectable, monkeypatch
):
    options = plan.calibration.options.model_copy(update={"connectable": connectable})
    plan = plan.model_copy(
        update={"calibration": plan.calibration.model_copy(update={"options": options})}
    )
    visits, handshake = [], Connection.handshake
    monkeypatch.setattr(Connection, "handshake", lambda *it: visits.append(1) or handshake(*it))
    lead_s = Pace.lead_s
    monkeypatch.setattr(Pace, "lead_s", lambda *it: 4.0 if len(visits) == 6 else lead_s(*it))
    with connect_by_air(robots(), KEY) as fleet:
        fleet.session.strangers = []
        record = ssf.run(fleet, plan, trials=8, start="wrong", replan="never")
    assert record.complete and record.history.present.all() and not record.incidents
    assert len(visits) == 6 * 4  # To meet, to give twice, and to fetch.


@pytest.mark.slow
def test_calling_on_a_dead_board_takes_no_other_out_of_a_recorded_trial(plan, monkeypatch):
    swarm, handshake, disturbed = robots(), Connection.handshake, set()

    def noting(connection, *rest):
        (node,) = (it.node for it in swarm.boards if it.id == connection._board)
        if node.mode == RUNNING:
            disturbed.add(node.batch.number)
        return handshake(connection, *rest)

    monkeypatch.setattr(Connection, "handshake", noting)
    with connect_by_air(swarm, KEY) as fleet:
        fleet.session.strangers = []
        dies = after(7, swarm.boards[4].power_off)
        assert ssf.run(fleet, plan, trials=30, out="out", progress=dies).complete
    recorded = {it.number for it in read_entries(Path("out"), BatchEntry)}
    assert disturbed and len(recorded) > 1 and not disturbed & recorded
