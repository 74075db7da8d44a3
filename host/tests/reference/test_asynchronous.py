"""Asynchronous updates, against exact values and the plain engine."""

import numpy as np
import pytest
from helpers import MAJORITY_FILE, write

import ssf_swarm as ssf
from ssf_swarm.reference import asynchronous

NO_SOURCES = {"sources": ssf.Sources(0, 0), "correct": 1}
VOTERS = NO_SOURCES | {"n": 10, "start": (0.5, 0.5), "delta": 0.1, "m": 1, "windows": 30}
MAJORITY = NO_SOURCES | {"n": 20, "start": (0.4, 0.6), "delta": 0.05, "m": 3, "windows": 3}
# From the exact Markov chains: the mean share of 1s, the chance of all 1s, and the variance.
EXACT = [
    (VOTERS | {"updates": "synchronous"}, (0.5, 0.0232129, 0.0589623)),
    (VOTERS | {"updates": "asynchronous"}, (0.5, 0.0702221, 0.0892857)),
    (MAJORITY | {"updates": "asynchronous"}, (0.6756251, 0.1353809, 0.088749)),
]


def moments(shares):
    """Three values for each trial, whose means are those of `EXACT`."""
    return np.array([shares, shares == 1, (shares - shares.mean()) ** 2])


def errors(result, exact):
    """In standard errors."""
    values = moments(result.correct[:, -1])
    return abs(values.mean(axis=1) - exact) / values.std(axis=1) * len(result.correct) ** 0.5


def apart(first, second):
    a, b = moments(first), moments(second)
    error = np.sqrt(a.var(axis=1) / len(first) + b.var(axis=1) / len(second))
    return (abs(a.mean(axis=1) - b.mean(axis=1)) / error.clip(1e-9)).max()


@pytest.mark.parametrize("engine", ["fast", "plain"])
@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize(("case", "exact"), EXACT)
def test_exact_values_within_four_standard_errors(case, exact, from_file, engine):
    protocol = write("mine.py", MAJORITY_FILE) if from_file else "majority"
    result = ssf.simulate(
        protocol=protocol, engine=engine, trials=1200 if from_file else 8000, **case
    )
    assert errors(result, exact).max() < 4
    assert result.summary()["exact"] and result.summary()["updates"] == case["updates"]


def test_the_wrong_schedule_is_told_apart():
    result = ssf.simulate(protocol="voter", trials=1200, **VOTERS)
    assert errors(result, EXACT[1][1]).max() > 8


@pytest.mark.parametrize(
    "case",
    [
        {"protocol": "ssf", "m": 30, "h": 7, "start": "wrong", "windows": 4},
        {"protocol": "ssf", "m": 9, "sources": ssf.Sources(3, 1), "flip_at": 2},
        {"protocol": "undecided", "start": (0.2, 0.5), "sources": ssf.Sources(0, 3)},
        {"protocol": "undecided", "start": (0.2, 0.3, 0.5), "correct": 2},
        {"protocol": "majority", "m": 4, "start": "clean", "sources": ssf.Sources(2, 0)},
    ],
)
def test_counts_agree_with_the_plain_engine(case):
    fast, plain = (
        ssf.simulate(12, delta=0.08, updates="asynchronous", trials=6000, engine=engine, **case)
        for engine in ("fast", "plain")
    )
    for tick in (0, 1, -1):
        assert apart(fast.correct[:, tick], plain.correct[:, tick]) < 4
    assert fast.weak is None or apart(fast.weak[:, -1], plain.weak[:, -1]) < 4


def test_leaps_say_so_and_agree_with_single_steps(monkeypatch):
    case = MAJORITY | {"n": 400, "start": (0.47, 0.53), "protocol": "majority", "trials": 3000}
    exact = ssf.simulate(updates="asynchronous", **case)
    monkeypatch.setattr(asynchronous, "EXACT_UP_TO", 100)
    leapt = ssf.simulate(updates="asynchronous", **case)
    assert exact.summary()["exact"] and "leaps" in leapt.approximation
    assert apart(exact.correct[:, -1], leapt.correct[:, -1]) < 4


def test_a_billion_voters_follow_the_mean_field():
    case = {"protocol": "voter", "start": (0.9, 0.1), "delta": 0.1, "windows": 5, "trials": 3}
    result = ssf.simulate(10**9, updates="asynchronous", **case)
    assert result.opinion_correct == pytest.approx(0.5 - 0.4 * np.exp(-2 * 0.1 * 5), abs=1e-4)


@pytest.mark.parametrize(
    ("case", "said"),
    [
        ({"protocol": "sf"}, "clock"),
        ({"start": "adversarial"}, "fills part of each window"),
        ({"n": 10**6, "m": 1, "engine": "plain", "windows": 100}, "past the limit"),
    ],
)
def test_refusals(case, said):
    with pytest.raises(ssf.InputError, match=said):
        ssf.simulate(**{"n": 10} | case, delta=0.1, updates="asynchronous")
