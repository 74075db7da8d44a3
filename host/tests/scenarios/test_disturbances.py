"""Disturbing a running swarm, and measuring its recovery."""

import numpy as np
import pandas as pd
import pytest
import verdict_study as study
from helpers import ROOT

import ssf_swarm as ssf
from ssf_node import settings
from ssf_swarm.experiment.job import prepare
from ssf_swarm.verdict import replicas

EXAMPLE = ROOT / "examples" / "disturbances.toml"


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    out = tmp_path_factory.mktemp("example") / "out"
    return ssf.run_experiment(ssf.load_experiment(EXAMPLE, trials=10, out=out, note="=1+1"))


def test_a_silenced_board_takes_none_of_the_packets_that_it_had_queued(channel):
    steps = [{"at_s": 0.5, "do": "silence", "boards": [4, 5, 6, 7]}]
    with ssf.connect("virtual:8", loss=0.2) as fleet:
        record = ssf.run(fleet, ssf.plan(channel, m=20, seconds=1, disturbances=steps), trials=5)
    after = np.array([stretches[-1].read.sum(axis=1) for stretches in record.stretches.values()])
    assert after[:, :4].all() and not after[:, 4:].any()


@pytest.mark.slow
def test_the_example_recovers_from_each_disturbance(example):
    found = example.summary()["disturbances"]
    assert [each["do"] for each in found] == ["corrupt", "flip", "silence", "resume"]
    assert all(each["recovered"] >= 9 for each in found)
    assert all(0.3 < each["seconds_median"] < 3 for each in found[:2])
    assert ssf.compare(example).verdict == "consistent"


def test_recovery_takes_as_long_as_in_the_reference(example):
    """Within 15%: ten trials know a mean to about 4%."""
    _, reference = replicas.on_their_own_channels(example, list(range(10)))
    for ours, theirs in zip(example.history.epochs[1:3], reference.epochs[1:3], strict=True):
        assert np.median(ours.seconds) == pytest.approx(np.median(theirs.seconds), rel=0.15)


def test_silent_boards_are_off_the_air(example):
    for stretch in example.stretches[0]:
        silent = np.flatnonzero(stretch.halves.sum(axis=(0, 2)) < 30).tolist()
        assert silent == ([1, 12, 13, 14, 15] if stretch.from_s == 10.5 else [])


def test_the_table_has_a_row_for_each_trial_and_the_library_the_same(example):
    table, rows = pd.read_csv(example.folder / "trials.csv"), ssf.trial_rows(example)
    assert list(table) == list(rows[0]) and table["trial"].tolist() == list(range(10))
    numbers = table.select_dtypes("number")
    pd.testing.assert_frame_equal(numbers, pd.DataFrame(rows)[list(numbers)])
    assert table["recovery_s_1_flip"].median() == pytest.approx(
        example.disturbances()[1]["seconds_median"], abs=0.001
    )
    assert rows[0]["note"] == "=1+1" and not table["note"][0].startswith("=")


@pytest.mark.slow
def test_a_source_that_ignores_the_flip_is_named():
    record, culprit = study.one_run(study.disturbed(study.ignores_flip, trials=3), 0)
    verdict = ssf.compare(record)
    assert verdict.boards == [culprit] and "ignored the flip at 7 s" in verdict.sentence


@pytest.mark.slow
@pytest.mark.parametrize(("protocol", "m"), [("ssf", None), ("majority", 20), ("voter", None)])
def test_prefer_turns_the_swarm_and_boards_end_with_their_own_roles(protocol, m, channel):
    script = [{"at_s": 5, "do": "prefer", "boards": [3, channel.boards[4], 5], "value": 0}]
    planned = ssf.plan(channel, protocol=protocol, m=m, seconds=11, disturbances=script)
    swarm = ssf.VirtualSwarm(8, ssf.Scene(loss=0.2))
    with ssf.connect(swarm) as fleet:
        record = ssf.run(fleet, planned, trials=5)
        roles = [row["role"] for row in ssf.status(fleet)]
    assert [epoch.correct for epoch in record.history.epochs] == [1, 0]
    assert ssf.compare(record).verdict != "inconsistent"
    assert protocol != "ssf" or record.disturbances()[0]["recovered"] == 5
    assert roles[0] == "source for 1" and len(set(roles[1:])) == 1
    assert settings.decode(swarm.boards[3].files["ssf_settings"]).role == settings.NOT_SOURCE


def test_the_plan_allows_for_the_hardest_stretch(channel):
    weaker = [{"at_s": 10, "do": "silence", "boards": [0]}]
    two, one = (ssf.plan(channel, ssf.Sources(2), seconds=20, disturbances=s) for s in ([], weaker))
    assert one.m > 1.25 * two.m


def test_the_plan_knows_that_silence_slows_the_windows(channel):
    def warnings(*script):
        return ssf.plan(channel, m=90, seconds=16, disturbances=script).warnings

    hush, flip = {"at_s": 8, "do": "silence", "boards": [3, 4, 5, 6, 7]}, {"at_s": 8, "do": "flip"}
    assert not warnings(hush) and not warnings(flip)
    with pytest.warns(ssf.SwarmWarning, match="at 8 s is followed by only 8 s"):
        warnings(hush, flip)


@pytest.mark.parametrize("step", [{"do": "flip", "boards": [1]}, {"do": "resume"}])
def test_a_disturbance_that_changes_nothing_is_warned_of(step, channel):
    with pytest.warns(ssf.SwarmWarning, match="changes nothing"):
        ssf.plan(channel, seconds=16, disturbances=[{"at_s": 8} | step])


@pytest.mark.parametrize("script", [{"at_s": 1, "do": "flip"}, ["flip"], "flip"])
def test_a_script_is_a_list(script, channel):
    with pytest.raises(ssf.InputError, match="is a list"):
        ssf.plan(channel, seconds=16, disturbances=script)


@pytest.mark.filterwarnings("ignore:at m =")
def test_the_reference_follows_a_disturbance_at_the_very_end(channel):
    planned = ssf.plan(channel, seconds=6, disturbances=[{"at_s": 5.998, "do": "corrupt"}])
    with ssf.connect("virtual:8", loss=0.2) as fleet:
        verdict = ssf.compare(ssf.run(fleet, planned, trials=2))
    assert not verdict.reference.converged.any()


@pytest.mark.filterwarnings("ignore::ssf_swarm.SwarmWarning")
def test_a_board_that_is_gone_may_not_leave_a_later_tie(channel):
    script = [{"at_s": 5, "do": "prefer", "boards": [3, 4], "value": 0}]
    planned = ssf.plan(channel, seconds=12, disturbances=script)
    swarm = ssf.VirtualSwarm(8, ssf.Scene(loss=0.2))
    with ssf.connect(swarm) as fleet, pytest.raises(ssf.BoardError, match="plurality after the d"):
        swarm.boards[3].power_off()
        ssf.run(fleet, planned)


def test_numbers_that_shift_are_told_and_an_absence_counts_in_every_trial():
    swarm = ssf.VirtualSwarm(6, ssf.Scene(loss=0.1))
    script = [{"at_s": 4, "do": "silence", "boards": [3]}]
    with ssf.connect(swarm) as fleet, pytest.warns(ssf.SwarmWarning) as said:
        swarm.boards[2].power_off()
        planned = prepare(fleet, ssf.Experiment(seconds=5, disturbances=script))
        swarm.boards[5].power_off()
        record = ssf.run(fleet, planned, trials=3)
    assert any(f"3 is {swarm.boards[4].id}" in str(each.message) for each in said)
    assert [row["incidents"] for row in ssf.trial_rows(record)] == [1, 1, 1]


@pytest.mark.parametrize(
    ("keys", "step", "message"),
    [
        ({"s1": 2}, {"do": "flip", "boards": [0]}, "tied at 1 each"),
        ({}, {"do": "silence", "boards": [0]}, "no source is on the air"),
        ({}, {"do": "silence"}, "fewer than two boards"),
        ({}, {"do": "corrupt", "boards": [8]}, "no such board"),
        ({}, {"do": "corrupt", "boards": ["abcdef"]}, "no such board"),
        ({}, {"do": "flip", "at_s": 10}, "past the end"),
        ({}, {"do": "flip", "at_s": 9.9996}, "past the end"),
        ({}, {"do": "prefer"}, "needs a `value`"),
        ({}, {"do": "flop"}, "flip"),
        ({"seconds": None}, {"do": "flip"}, "need `seconds`"),
        ({"protocol": "sf"}, {"do": "corrupt"}, "not self-stabilizing"),
    ],
)
def test_a_bad_script_is_refused_before_anything_runs(keys, step, message):
    def progress(*told):
        raise AssertionError(told)

    keys = {"boards": "virtual:8", "seconds": 10, "disturbances": [{"at_s": 2} | step]} | keys
    with pytest.raises(ssf.InputError, match=message):
        ssf.run_experiment(ssf.load_experiment(**keys), progress=progress)
