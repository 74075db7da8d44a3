"""Trials measure their own channel, and the plan follows it."""

import warnings

import numpy as np
import pytest
from helpers import split_noise, ssf_command, ssf_json

import ssf_swarm as ssf


def after_loss_grows(replan, factor, trials=12):
    swarm = ssf.VirtualSwarm(8, ssf.Scene(loss=0.1), seed=1)
    with ssf.connect(swarm) as fleet:
        planned = ssf.plan(ssf.calibrate(fleet))
        swarm.air.scale_loss(factor)
        return ssf.run(fleet, planned, trials=trials, start="wrong", replan=replan, out="out")


def test_every_trial_counts_its_links(channel):
    """Each link has some 30 frames a trial, so the mean of all is known to 0.005."""
    with ssf.connect("virtual:8", loss=0.2) as fleet:
        record = ssf.run(fleet, ssf.plan(channel), trials=4)
    assert sorted(record.stretches) == [0, 1, 2, 3]
    rows = ssf.trial_rows(record)
    assert np.mean([row["heard"] for row in rows]) == pytest.approx(1 - 0.2**2, abs=0.015)
    misread = np.mean([row["misread"] for row in rows])
    assert misread == pytest.approx(1 - split_noise(0.2)[0, 0], abs=0.015)


def test_under_direct_the_rate_is_counted_and_nothing_is_misread():
    record = ssf.run_experiment(ssf.Experiment(boards="virtual:6", loss=0.3, code="direct"))
    rows = ssf.trial_rows(record)
    assert np.mean([row["heard"] for row in rows]) == pytest.approx(0.7, abs=0.03)
    assert {row["misread"] for row in rows} == {0}


@pytest.mark.slow
def test_a_plan_that_follows_the_room_is_consistent_and_each_trial_names_its_plan():
    record = after_loss_grows("auto", 4)
    verdict, rows = ssf.compare(record), ssf.trial_rows(record)
    assert (verdict.verdict, verdict.channel, verdict.boards) == ("consistent", "drifted", [])
    assert record.plans[-1].m > 2 * record.plan.m and sum(r["converged"] for r in rows[2:]) >= 9
    for row in rows:
        samples = record.events[record.events["trial"] == row["trial"]]["counts"].sum(axis=1)
        assert set(samples) == {row["m"]} == {record.plans[row["plan"]].m}


def test_a_plan_made_in_a_passing_shadow_is_dropped_once_the_air_clears():
    swarm = ssf.VirtualSwarm(6, ssf.Scene(loss=0.1), seed=1)

    def shade(snapshot):
        swarm.air.scale_loss(8.5 if snapshot.trial == 1 else 1)

    with ssf.connect(swarm) as fleet, warnings.catch_warnings(action="ignore"):
        record = ssf.run(fleet, ssf.plan(ssf.calibrate(fleet)), trials=6, watch=shade)
    first, *_, last = lengths_s = record.history.ends_s
    assert max(lengths_s) > 5 * first and last < 2 * first


def test_dead_air_is_told_and_counts_as_drift():
    swarm = ssf.VirtualSwarm(6, ssf.Scene(loss=0.1))
    with ssf.connect(swarm) as fleet:
        planned = ssf.plan(ssf.calibrate(fleet))
        swarm.air.scale_loss(10)
        with pytest.warns(ssf.SwarmWarning, match="no board heard any other in trial 0"):
            record = ssf.run(fleet, planned, trials=4)
    verdict = ssf.compare(record)
    assert (verdict.channel, verdict.boards, len(record.plans)) == ("drifted", [], 1)


def test_a_plan_held_fixed_is_inconsistent_with_no_board_named():
    record = after_loss_grows("never", 4)
    verdict = ssf.compare(record)
    assert (verdict.verdict, verdict.channel, verdict.boards) == ("inconsistent", "drifted", [])
    assert len(record.plans) == 1 and "--replan auto" in verdict.sentence


def test_replanning_is_the_default_unless_m_or_a_calibration_is_given():
    asked = [{}, {"m": 50}, {"calibration": "c"}, {"m": 50, "replan": "auto"}]
    found = [ssf.Experiment(**keys).replanning() for keys in asked]
    assert found == ["auto", "never", "never", "auto"]


def test_calibration_is_longer_for_more_trials_and_ends_at_max_seconds():
    def seconds(**limits):
        with ssf.connect("virtual:12", loss=0.3) as fleet:
            return ssf.calibrate(fleet, **limits).seconds

    assert seconds(trials=2000) > 3 * seconds(trials=2)
    with pytest.warns(ssf.SwarmWarning, match="Raise --max-seconds"):
        assert seconds(trials=2000, max_seconds=10) == pytest.approx(10, abs=0.2)


def test_the_time_is_told_beforehand_and_accounted_for_afterwards():
    told = {}

    def progress(task, done, total):
        told.setdefault(str(task), getattr(task, "left_s", None))

    asked = ssf.Experiment(boards="virtual:6", loss=0.2, replan="never")
    with asked.connect() as fleet:
        began = fleet.session.began
        channel = ssf.calibrate(fleet, progress=progress)
        calibrated_s = fleet.clock.now() - began
        record = ssf.run(fleet, ssf.plan(channel), trials=10, replan="never", progress=progress)
        ended_s = fleet.clock.now() - began
    spent = record.summary()["time_s"]
    assert spent["total"] == pytest.approx(ended_s, abs=0.01)
    assert calibrated_s - 2 < spent["calibrating"] < calibrated_s  # Less the time to connect.
    assert spent["trials"] == pytest.approx(10 * record.header.duration_s, abs=0.01)
    assert told["trials"] == pytest.approx(spent["trials"] + spent["control"], rel=0.25)
    assert 0 < told["finding the slot"] + told["calibrating"] < 2 * spent["calibrating"]


def test_a_run_of_hours_says_what_would_shorten_it(channel):
    def leave(snapshot):
        raise KeyboardInterrupt

    with (
        ssf.connect("virtual:8", loss=0.2) as fleet,
        pytest.warns(ssf.SwarmWarning, match=r"about [\d.]+ h\. .*--artificial tight"),
        pytest.raises(KeyboardInterrupt),
    ):
        ssf.run(fleet, ssf.plan(channel, artificial="paper"), trials=100, watch=leave)


@pytest.mark.slow
def test_a_run_rehearses_on_the_folder_of_another():
    ssf.run_experiment(ssf.Experiment(boards="virtual:6", loss=0.3, trials=3, out="lab"))
    found = ssf_json("run --boards virtual:6 --trace lab --trials 2 --out desk")
    assert np.abs(found["N"] - split_noise(0.3)).max() < 0.03 and "lab" in str(found["trace"])
    assert "trace" in ssf_command("run --trace lab --loss 0.1", status=2).stderr


@pytest.mark.parametrize("replan", [None, "auto"])
def test_an_m_given_by_hand_holds_even_if_the_planner_would_choose_it(replan):
    swarm = ssf.VirtualSwarm(6, ssf.Scene(loss=0.1), seed=1)
    with ssf.connect(swarm) as fleet:
        channel = ssf.calibrate(fleet)
        m = ssf.plan(channel).m
        swarm.air.scale_loss(4)
        record = ssf.run(fleet, ssf.plan(channel, m=m), trials=6, replan=replan)
    assert {plan.m for plan in record.plans} == {m}
    assert (len(record.plans) > 1) == (replan == "auto")  # P still follows, if asked to.
