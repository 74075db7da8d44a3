"""Boards take the user's protocol file and the baselines, and outlive a file's mistakes."""

from functools import partial
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
from asking import everyone, reboot, statuses

import ssf_swarm as ssf
from ssf_node.modes import IDLE
from ssf_swarm.fleet.control import batches, configuration, files
from ssf_swarm.fleet.control.clock_sync import BoardClock
from ssf_swarm.fleet.control.timetable import AgentState, Timetable
from ssf_swarm.protocols.registry import find

# Whatever it hears, it has the opinion 1 from its third update on, and not before.
COUNTING = """\
import random
SYMBOLS = const(2)
windows = []

class Agent:
    def __init__(self, random_bits):
        self.opinion = random.getrandbits(1)

    def display(self):
        return self.opinion

    def update(self, counts):
        windows.append(counts)
        zeros, ones = windows[0]
        print("é" * 500)
        self.opinion = int(len(windows) * (zeros + ones) >= 12)
"""


def give(fleet, plan, named, m=4):
    small = plan.model_copy(update={"m": m})
    return everyone(
        fleet, lambda b: configuration.configure(b, find(named), partial(small.settings, b.id))
    )


def run(fleet, table):
    began, sent = fleet.together(
        lambda board, moment: batches.send(board, table, 5, moment, BoardClock()), fleet.working, 0
    )
    fleet.wait(began + table.total_s + 0.5 - fleet.clock.now())
    everyone(fleet, lambda board: sent[board].fetch())
    return list(sent.values())


def test_a_file_is_sent_once_runs_afresh_in_each_trial_and_survives_a_reboot(fleet, plan):
    assert all(give(fleet, plan, ("counting.py", COUNTING)))
    assert not any(give(fleet, plan, ("counting.py", COUNTING)))
    for batch in run(fleet, Timetable([AgentState(0, 0)] * 2, 3, 0.3)):
        assert [[u.opinion for u in t.updates[:3]] for t in batch.trials] == [[0, 0, 1]] * 2
    after = reboot(fleet, fleet.working[0])
    assert after.mode != IDLE and after.fault is None


@pytest.mark.parametrize(
    ("right", "wrong", "line", "what"),
    [
        ("windows[0]", "windows[9]", 14, "IndexError"),
        ("return self.opinion", "return 2", 9, "display() returned 2"),
    ],
)
def test_a_mistake_stops_the_protocol_and_is_told(fleet, plan, right, wrong, line, what):
    give(fleet, plan, ("bad.py", COUNTING.replace(right, wrong)), m=1)
    ran = run(fleet, Timetable([AgentState(0, 0)], 2))
    assert any(batch.fault for batch in ran)
    for batch, status in zip(ran, statuses(fleet), strict=True):
        if batch.fault:  # The last board on the air may have had nobody left to hear.
            assert (batch.progress, batch.trials[0].ended) == ("cancelled", "fault")
            assert (status.mode, status.fault, status.fault.line) == (IDLE, batch.fault, line)
            assert what in str(status.fault)


def test_voter_updates_at_every_sample_and_is_logged_at_a_bounded_rate(fleet, plan):
    give(fleet, plan, "voter", m=1)
    for batch in run(fleet, Timetable([AgentState(0, 0)], 3, update_gap_s=0.5)):
        (trial,) = batch.trials
        assert 2 <= len(trial.updates) <= 8
        assert sum(u.stands_for for u in trial.updates) == sum(trial.stretches[0].counts.read)
        assert all(u.opinion == u.weak == u.counts[1] for u in trial.updates)


def test_a_heap_that_has_been_used_still_has_room_for_the_largest_file(fleet, plan, monkeypatch):
    monkeypatch.setattr(fleet, "boards", fleet.working[:2])
    for name in ("voter", "ssf"):
        give(fleet, plan, name)
        run(fleet, Timetable([AgentState(0, 0)], 1, update_gap_s=0.5))
    give(fleet, plan, ("large.py", COUNTING + "#\n" * 7900))
    assert [status.fault for status in statuses(fleet)] == [None] * 2


def test_a_file_arrives_whole_in_a_new_folder(fleet):
    data, board = bytes(range(256)) * 9, fleet.working[:1]
    for content in (data, b""):
        assert everyone(fleet, lambda _, c=content: files.put_file("ssf_test/a", c), board)[0]
        (found,) = everyone(fleet, lambda _: files.digests(["ssf_test/a", "ssf_test/b"]), board)
        assert found == {"ssf_test/a": sha256(content).hexdigest(), "ssf_test/b": ""}


def test_three_opinions_a_parameter_a_sensor_and_a_logged_variable(fleet, channel):
    file = Path(__file__).parents[1] / "examples/protocols/cross_inhibition.py"
    keys = {"m": 1, "seconds": 2, "sensor": [0, 0, 1], "parameters": {"explore": 0.5}}
    planned = ssf.plan(channel, ssf.Sources(0, 0), protocol=file, **keys)
    record = ssf.run(fleet, planned, trials=3, start=[0.5, 0, 0])
    assert record.incidents == [] and record.opinion_shares[2] > 0.5
    assert record.history.last("logged")[..., 0].min() > 0


def test_voters_update_once_a_frame(fleet, channel):
    nobody = ssf.Sources(0, 0)
    plan = ssf.plan(channel, nobody, protocol="voter", start=(0.5, 0.5), correct=1, seconds=2)
    record = ssf.run(fleet, plan, trials=2, start=plan.start)
    frames = 2 * 2 / channel.frame_s * len(fleet.working)
    assert plan.h == 1 and 0.85 < record.h <= 1
    assert 0.75 * frames < len(record.history.events) <= 1.05 * frames
    heard, doubled = np.sum([(it.heard, it.doubled) for it in record.rounds], axis=0)
    assert heard > frames / 2 and 0 < doubled < heard / 3


def test_zealots_keep_their_symbol_and_are_not_scored(fleet, channel):
    groups = {"g": {"count": 2, "protocol": "zealot", "parameters": {"symbol": 1}}}
    asked = {"protocol": "majority", "m": 6, "start": (1, 0), "correct": 0, "seconds": 2}
    plan = ssf.plan(channel, ssf.Sources(0, 0), groups=groups, **asked)
    record = ssf.run(fleet, plan, trials=1, start=plan.start)
    (stretch,) = record.stretches[0]
    assert stretch.shown[-2:, 1].all() and not stretch.shown[-2:, 0].any()
    assert stretch.shown[:-2, 0].all()
    assert record.opinion_correct == pytest.approx(
        np.mean(record.history.last("opinion")[0, :-2] == 0), abs=1e-6
    )
