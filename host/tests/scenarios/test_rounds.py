"""Boards that draw h samples a frame run the paper's rounds, and the verdict checks that."""

import json
from pathlib import Path

import numpy as np
import pytest
import verdict_study as study
from helpers import QUICK, cut_short, ssf_here, ssf_json, table, write
from old_firmware import boot_first_release

import ssf_swarm as ssf
from ssf_swarm.verdict.measures import paces

VOTER = {"protocol": "voter", "s1": 0, "correct": 1, "code": "direct", "slot_ms": 45}


def run(boards, **settings):
    return ssf.run_experiment(ssf.Experiment(boards=boards, max_seconds=2, out="run", **settings))


@pytest.mark.slow
def test_voters_end_on_each_opinion_in_proportion_to_its_start():
    record = run("virtual:8", loss=0, start=(0.75, 0.25), seconds=1.5, trials=60, **VOTER)
    assert record.opinion_correct == pytest.approx(0.25, abs=3 * (0.25 * 0.75 / 60) ** 0.5)
    assert 2 < record.rounds_median < 8
    assert (record.h, record.header.format) == (1, 4)
    assert ssf.compare(record).verdict == "consistent"


@pytest.mark.slow
@pytest.mark.parametrize("h", [1, "all"])
def test_noisy_voters_vary_as_those_that_update_in_turn(h):
    """That variance is 0.095. Boards that all take the same frames are the planted fault."""
    settings = {"loss": 0.2, "inject": 0.1, "start": (0.5, 0.5), "seconds": 4, "trials": 8, "h": h}
    record = run("virtual:10", **settings, **VOTER)
    shares = record.history.share_correct(np.arange(1, 4, 0.02))
    assert (np.mean((shares - 0.5) ** 2) == pytest.approx(0.095, abs=0.015)) == (h == 1)
    if h == "all":
        verdict = ssf.compare(record)
        assert verdict.verdict == "inconclusive" and "less than a frame" in verdict.sentence


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "name", "verdict"),
    [
        (study.healthy, "undecided", "consistent"),
        (study.healthy, "cross-inhibition", "consistent"),
        (study.all_ignore_h, "voter", "inconsistent"),
        (study.all_at_half_pace, "majority", "inconsistent"),
    ],
)
def test_the_verdict_on_short_windows(plant, name, verdict):
    assert study.judged(study.dynamics(plant, name), seed=1)[verdict] == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("boards", "code", "protocol"),
    [("virtual:5", "split", "ssf"), ("virtual-ble:5", "direct", "sf")],
)
def test_the_papers_protocols_are_planned_and_run_with_an_h(boards, code, protocol):
    record = run(boards, loss=0.1, h=2, s1=2, code=code, protocol=protocol, trials=5, start="wrong")
    assert record.h == pytest.approx(2, abs=0.05)
    assert record.converged == 5 and not ssf.compare(record).causes


@pytest.mark.figures("svg")
def test_a_sweep_draws_rounds_against_h_with_the_theorems_curve():
    fixed = QUICK | {"n": 6, "s1": 3, "m": 24, "loss": 0, "start": "wrong", "trials": 4}
    figure = {"x": "h", "y": "rounds_median", "bound": True}
    spec = {"on": "virtual", "fixed": fixed, "grid": {"h": [1, 2, 4]}, "figures": [figure]}
    (fit,) = ssf.plot_sweep(ssf.sweep(write("s.toml", spec), "out", workers=1))
    assert fit["slope"] == pytest.approx(-1, abs=0.1)
    rows = table("out/results.csv")
    assert [float(row["h"]) for row in rows] == pytest.approx([1, 2, 4], rel=0.01)
    assert "a fitted constant" in Path("out/report.html").read_text()


def test_a_run_resumes_by_the_rule_that_it_began_with():
    """A plan from before 0.3.0 has no `h`, and its boards took every frame."""
    run("virtual:3", start=(0.5, 0.5), seconds=0.5, trials=3, h="all", **VOTER)
    header = json.loads(Path("run/run.json").read_text())
    del header["plan"]["h"], header["plan"]["h_given"], header["experiment"]["h"]
    write("run/run.json", json.dumps(header))
    cut_short("run")
    ssf_here("run --resume run --no-report")
    record = ssf.load_record("run")
    assert record.complete and record.plan.h == "all" and record.h > 1.5


def test_old_boards_refuse_an_h_and_run_as_they_did_without_one(monkeypatch):
    boot_first_release(monkeypatch, 2)
    with ssf.connect("virtual:4", loss=0) as fleet:
        channel = ssf.calibrate(fleet, max_seconds=1)
        with pytest.raises(ssf.BoardError, match=r"draw h samples.*ssf flash"):
            ssf.upload(fleet, ssf.plan(channel, h=2))
        with pytest.warns(ssf.SwarmWarning, match="not the paper's model"):
            ssf.upload(fleet, ssf.plan(channel, m=2))


def test_the_command_says_what_h_came_to():
    said = ssf_json("run --boards virtual:3 --loss 0 --h 1 --m 8 --trials 2 --no-report")
    assert said["h"] == 1 and said["rounds_median"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("air", [{"loss": 0.25}, {"code": "direct", "scene": {"layout": 32}}])
def test_the_reference_keeps_pace_with_boards_that_draw_all_their_neighbours(air, monkeypatch):
    """Within 2%. The planted fault is a reference whose samples are late by jitter alone."""
    record = run("virtual:3", h=2, m=100, slot_ms=45, start="wrong", trials=6, **air)

    def slower():
        seen, expected = (
            np.mean([it[-1] for it in paces(history, record.plan)])
            for history in (record.history, ssf.compare(record).reference)
        )
        return seen / expected - 1

    assert abs(slower()) < 0.02
    assert record.plan.samples_per_frame.mean() == pytest.approx(record.h, rel=0.05)
    monkeypatch.setattr("ssf_swarm.verdict.replicas.measured_slips", lambda *_: 0.035)
    assert slower() > 0.02
