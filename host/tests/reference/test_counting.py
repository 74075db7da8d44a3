"""The engine that follows counts, and the baselines, against exact values and the plain engine.

Tolerances are in standard errors.
"""

import itertools
from pathlib import Path

import numpy as np
import pytest
from helpers import MAJORITY_FILE
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import betainc
from scipy.stats import binom, multinomial

import ssf_swarm as ssf
from ssf_swarm.protocols.builtin import majority, sf
from ssf_swarm.protocols.builtin import ssf as ssf_module
from ssf_swarm.reference import counting, fast
from ssf_swarm.theory import chances, votes

TOLERANCE = 4.5

# Exact, from the Markov chain of an all-wrong swarm:
# n, s1, s0, δ, m, windows, opinion_correct, success_rate.
DYNAMICS = [
    (16, 1, 0, 0.0, 1, 50, 0.9603207, 0.8966419),
    (16, 1, 0, 0.1, 1, 50, 0.5999997, 0.0071942),
    (16, 3, 0, 0.2, 3, 20, 0.7510441, 0.0334276),
    (100, 12, 2, 0.25, 8, 30, 0.8146494, 0.0000003),
]


def gap_from_exact(case, protocol, trials, **more):
    n, s1, s0, delta, m, windows, share, success = case
    given = {"delta": delta, "m": m, "windows": windows, "start": "wrong", "trials": trials}
    found = ssf.simulate(n, sources=ssf.Sources(s1, s0), protocol=protocol, **given, **more)
    assert found.summary()["exact"] and found.weak_correct is None
    return max(
        abs(found.opinion_correct - share) / found.correct[:, -1].std() * trials**0.5,
        abs(found.success_rate - success) / (success * (1 - success) / trials) ** 0.5,
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", DYNAMICS)
def test_the_baselines_match_their_exact_values(case):
    assert gap_from_exact(case, "majority", 20_000) < TOLERANCE
    assert gap_from_exact(case, "majority", 300, engine="plain") < TOLERANCE
    if case[4] == 1:
        assert gap_from_exact(case, "voter", 20_000, seed=1) < TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize("case", DYNAMICS)
def test_majority_as_a_file_matches_them_too(case):
    Path("mine.py").write_text(MAJORITY_FILE)
    assert gap_from_exact(case, "mine.py", 10_000 // case[0]) < TOLERANCE


def test_a_file_that_settles_ties_unfairly_is_caught():
    Path("mine.py").write_text(MAJORITY_FILE.replace("self._random_bits(1) if", "0 if"))
    assert gap_from_exact(DYNAMICS[3], "mine.py", 30) > TOLERANCE


def test_a_file_is_called_no_more_often_for_a_larger_m():
    counted = (
        "        self.calls = getattr(self, 'calls', 0) + 1\n        assert self.calls < 200\n"
    )
    Path("mine.py").write_text(MAJORITY_FILE.replace("a frame\n", "a frame\n" + counted))
    found = ssf.simulate(8, delta=0.1, protocol="mine.py", m=10**12, start="wrong", trials=2)
    assert found.opinion_correct == 0 and "approximate" in found.approximation


def test_voter_takes_no_other_m():
    assert ssf.simulate(8, delta=0.1, protocol="voter").m == 1
    with pytest.raises(ssf.InputError, match="its m is 1"):
        ssf.simulate(8, delta=0.1, protocol="voter", m=2)


SMALL = {
    "ssf": {"delta": 0.1, "m": 10, "h": 4},
    "sf": {"delta": 0.1, "m": 10, "h": 80},
    "majority": {"noise": [[0.9, 0.1], [0.3, 0.7]], "artificial": "none", "m": 3, "h": 2},
    "voter": {"delta": 0.05, "h": 2},
}


def distance_from_plain(protocol, start, plant=lambda: None):
    """The worst gap over all ticks, in the laws of both counts and in how they go together."""
    trials = 300 if protocol == "sf" else 6000
    given = SMALL[protocol] | {"protocol": protocol, "start": start, "trials": trials}
    given |= {"sources": ssf.Sources(1, 2), "flip_at": 2}
    plain = ssf.simulate(9, **given, engine="plain")
    plant()
    quick = ssf.simulate(9, **given, seed=1)

    def measures(found):
        right, weak = found.correct, found.correct if found.weak is None else found.weak
        together = (right - right.mean(axis=0)) * (weak - weak.mean(axis=0))
        return np.stack([right, right**2, right == 1, weak, weak**2, together], axis=1)

    ours, theirs = measures(plain), measures(quick)
    error = np.sqrt((ours.var(axis=0) + theirs.var(axis=0)) / trials) + 1e-9
    return (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) / error).max()


@pytest.mark.parametrize("start", ["clean", "wrong"])
@pytest.mark.parametrize("protocol", SMALL)
def test_counts_agree_with_the_plain_engine(protocol, start, monkeypatch):
    monkeypatch.delattr(fast, "run")  # It must not be what is chosen.
    assert distance_from_plain(protocol, start) < TOLERANCE


def votes_taken_apart(monkeypatch):
    monkeypatch.setattr(votes.Covariance, "__call__", lambda _, along: 0 * along)


def h_forgotten(monkeypatch):
    monkeypatch.setattr(counting.Model, "samples", property(lambda model: model.window))


def a_third_too_few_samples(monkeypatch):
    for module, name in ((ssf_module, "majority_vote"), (sf, "contest_vote")):
        vote = getattr(module, name)
        monkeypatch.setattr(module, name, lambda m, *p, vote=vote: vote(m * 2 // 3, *p))


def votes_without_chance(monkeypatch):
    monkeypatch.setattr(majority, "majority_vote", lambda _, one: votes.Vote(one > 0.5, 0 * one))


@pytest.mark.parametrize(
    ("protocol", "bug"),
    [("ssf", votes_taken_apart), ("ssf", h_forgotten), ("majority", votes_without_chance)],
)
def test_a_planted_bug_is_caught_at_small_n(protocol, bug, monkeypatch):
    assert distance_from_plain(protocol, "clean", lambda: bug(monkeypatch)) > TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize(
    ("protocol", "sources", "h"),
    [("ssf", ssf.Sources(), 1), ("ssf", ssf.Sources(9, 12), 10**6), ("sf", ssf.Sources(2, 1), 7)],
)
def test_a_billion_agents_do_as_planned(protocol, sources, h, monkeypatch):
    n, trials = 10**9, 20_000
    planned = ssf.predict(n, 0.1, sources, protocol=protocol, target=0.6, h=h)
    assert planned.p_consensus == pytest.approx(0.6, abs=0.01)

    def gap():
        given = {"protocol": protocol, "m": planned.m, "h": h, "trials": trials}
        found = ssf.simulate(n, delta=0.1, sources=sources, start="wrong", **given)
        return max(
            abs(found.success_rate - planned.p_consensus) / (0.24 / trials) ** 0.5,
            abs(found.weak_correct - planned.p_weak) / (0.25 / n / trials) ** 0.5,
        )

    assert gap() < TOLERANCE
    a_third_too_few_samples(monkeypatch)
    assert gap() > TOLERANCE


def test_a_billion_voters_follow_the_mean_field():
    given = {"sources": ssf.Sources(10**8), "start": "wrong", "windows": 5}
    found, share = ssf.simulate(10**9, delta=0.1, protocol="voter", **given), 0
    for _ in range(5):
        share = 0.1 + 0.8 * (0.1 + 0.9 * share)
    assert found.opinion_correct == pytest.approx(share, abs=2e-5)


@settings(max_examples=25)
@given(st.integers(1, 14), st.lists(st.integers(0, 9), min_size=4, max_size=4).filter(any))
def test_the_votes_equal_a_sum_over_every_window(samples, weights):
    p = np.array(weights) / sum(weights)
    first, second = np.array([0, 0, -1, 1]), np.array([-1, 1, -1, 1])
    heads = [c for c in itertools.product(range(samples + 1), repeat=3) if sum(c) <= samples]
    counts = np.array([(*c, samples - sum(c)) for c in heads])
    law = multinomial.pmf(counts, samples, p)
    weak, opinion = ((np.sign(counts @ steps) + 1) / 2 for steps in (first, second))
    assert votes.lead_vote(samples, p[2:3], p[3:]).one == pytest.approx(law @ weak, abs=1e-9)
    assert votes.majority_vote(samples, p[1:2] + p[3:]).one == pytest.approx(law @ opinion)
    covariance = votes.Covariance(samples, np.array([p, p]), first, second).exact(0)
    assert covariance == pytest.approx(
        law @ (weak * opinion) - (law @ weak) * (law @ opinion), abs=1e-9
    )


@pytest.mark.parametrize("samples", [4001, 10**5 + 1, 10**7 + 1])
def test_the_series_for_large_numbers_equal_the_sums(samples):
    p, half = 0.5 + np.linspace(-5, 5, 21) / samples**0.5, (samples + 1) // 2
    np.testing.assert_allclose(votes.outvoted(samples, p), betainc(half, half, 1 - p), rtol=1e-9)
    count = np.round(0.2 * samples + np.linspace(-2, 2, 21) * samples**0.5)
    exact = binom.cdf(count, samples, 0.2)
    np.testing.assert_allclose(chances._at_most(count, samples, 0.2), exact, atol=1e-7)


def test_the_contest_of_many_samples_equals_its_sum():
    """SF's planner and its engine both rest on this one function."""
    m, zero, one = 10**6, 0.1, 0.1003
    against = np.arange(97_000, 103_000)
    wins = binom.sf(against, m, one) + binom.pmf(against, m, one) / 2
    exact = binom.pmf(against, m, zero) @ wins
    assert votes.contest_vote(m, zero, one).one[0] == pytest.approx(exact, abs=1e-10)
