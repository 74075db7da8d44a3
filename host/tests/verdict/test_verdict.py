"""A small version of tools/verdict_study.py, and the verdict's edges."""

import numpy as np
import pytest
import verdict_study as study

import ssf_swarm as ssf
from ssf_swarm.reference.history import EVENT, Goal, History
from ssf_swarm.verdict.statistics import Check, holm

pytestmark = pytest.mark.slow


def judged(plant, boards, air, seed, **more):
    record, culprit = study.one_run(study.Cell(plant, boards, air, **more), seed)
    return ssf.compare(record), culprit


@pytest.mark.parametrize("air", study.AIRS)
def test_healthy_runs_are_consistent_and_the_air_is_told_apart(air):
    """At a false-alarm rate of 5%, more than one in five has a chance of 2%."""
    verdicts = [judged(study.healthy, 6, air, seed, trials=20)[0] for seed in range(5)]
    assert sum(each.verdict == "consistent" for each in verdicts) >= 4, verdicts
    drifted = sum(each.channel == "drifted" for each in verdicts)
    # Half a minute of this slight drift, on so few links, shows in only some runs.
    assert drifted == 0 if air == "still" else drifted >= 2


@pytest.mark.parametrize("air", study.AIRS)
@pytest.mark.parametrize(
    ("plant", "words"),
    [
        (study.skips_p, "does not apply P"),
        (study.inverts_value, "reads the value bit inverted"),
        (study.source_silent, "gone silent"),
    ],
)
def test_a_planted_fault_is_found_and_blamed_rightly(plant, words, air):
    verdict, culprit = judged(plant, 12, air, 3)
    assert verdict.verdict == "inconsistent" and words in verdict.sentence
    assert verdict.boards == [culprit]


def test_loss_that_doubles_is_drift_and_no_boards_fault():
    verdict, _ = judged(study.loss_doubles, 12, "still", 3)
    assert (verdict.verdict, verdict.channel, verdict.boards) == ("consistent", "drifted", [])


def test_a_board_inverted_from_the_start_is_named_though_p_hides_it():
    swarm = ssf.VirtualSwarm(6, ssf.Scene(loss=0.1))
    culprit = study.inverts_value(swarm, 2)
    with ssf.connect(swarm) as fleet:
        record = ssf.run(fleet, ssf.plan(ssf.calibrate(fleet)), trials=5)
    assert record.converged == 5 and ssf.compare(record).boards == [culprit]


def test_too_few_trials_are_inconclusive_with_the_number_needed(channel):
    with ssf.connect("virtual:8", loss=0.2) as fleet:
        few = ssf.compare(ssf.run(fleet, ssf.plan(channel), trials=6))
        assert (few.verdict, few.more_trials) == ("inconclusive", 4)
        assert ssf.compare(ssf.run(fleet, ssf.plan(channel), trials=10)).verdict == "consistent"


def test_bursts_and_uneven_links_are_noticed():
    def held(scene, bursty=False):
        swarm = ssf.VirtualSwarm(6, scene)
        for board in swarm.boards * bursty:
            board.ble.tamper(lambda data: data if swarm.clock.now() % 2 > 0.4 else None)
        with ssf.connect(swarm) as fleet:
            record = ssf.run(fleet, ssf.plan(ssf.calibrate(fleet)), trials=3)
        return [assumption.holds for assumption in ssf.compare(record).assumptions]

    assert held(ssf.Scene(loss=0.2)) == [True, True, True]
    assert held(ssf.Scene(loss=0.05), bursty=True)[1] is False
    assert held(ssf.Scene(loss=0.1, links=[{"senders": [4], "loss": 0.3}])) == [True, True, False]


def test_holm_steps_down_and_stops():
    checks = [Check("x", None, 0, 0, (0, 0), p) for p in (0.03, 0.012, 0.016, 0.026)]
    assert [check.failed for check in holm(checks)] == [False, True, True, False]


def test_converged_means_correct_from_the_third_window_on():
    held = [(0, 0, 1, 1), (1, 0, 1, 1), (0, 0, 0, 1), (1, 1, 1, 0)]
    rows = [
        (t, 0, w + 1, w + 1, [0] * 4, 0, o, False, 0)
        for t, run in enumerate(held)
        for w, o in enumerate(run)
    ]
    first, present = np.zeros((4, 1, 2), np.int8), np.ones((4, 1), bool)
    history = History("ssf", 1, 5, np.array(rows, EVENT), first, present, Goal(from_window=3))
    assert history.converged.tolist() == [True, True, False, False]
    assert history.seconds.tolist() == [3, 3, 4, np.inf]
