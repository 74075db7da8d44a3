"""The engines against the planner and against each other. Tolerances are in standard errors."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import split_noise

import ssf_swarm as ssf
from ssf_swarm.protocols.builtin import ssf as ssf_module
from ssf_swarm.reference.model import Model

TOLERANCE = 4.5
LOPSIDED = [
    [0.9, 0.05, 0.04, 0.01],
    [0.1, 0.8, 0.02, 0.08],
    [0.03, 0.01, 0.91, 0.05],
    [0.02, 0.12, 0.06, 0.8],
]
SETTINGS = {
    "ssf": {"n": 12, "noise": LOPSIDED, "m": 70, "h": 3, "trials": 2500},
    "sf": {"n": 12, "noise": [[0.95, 0.05], [0.2, 0.8]], "m": 40, "h": 24, "trials": 500},
}


def both(protocol, start, **more):
    given = SETTINGS[protocol] | {"protocol": protocol, "start": start} | more
    given["sources"] = ssf.Sources(1, 2)
    return ssf.simulate(**given, engine="plain"), lambda: ssf.simulate(**given, seed=1)


def distance(plain, quick):
    """The worst standardised gap, over all ticks, in mean, spread and chance of consensus."""
    assert list(plain.rounds) == list(quick.rounds)
    worst = 0
    for measure in (
        lambda r: r.correct,
        lambda r: r.weak,
        lambda r: r.weak**2,
        lambda r: r.correct == 1,
    ):
        ours, theirs = measure(plain), measure(quick)
        error = np.sqrt((ours.var(axis=0) + theirs.var(axis=0)) / len(ours)) + 1e-3
        worst = max(worst, (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) / error).max())
    return worst


@pytest.mark.slow
@pytest.mark.parametrize("start", ["clean", "wrong", "random", "adversarial", "worst"])
@pytest.mark.parametrize("protocol", ["ssf", "sf"])
def test_the_engines_agree(protocol, start):
    plain, quick = both(protocol, start)
    assert distance(plain, quick()) < TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["ssf", "sf"])
def test_the_engines_agree_when_the_sources_turn(protocol):
    plain, quick = both(protocol, "wrong", flip_at=1)
    assert distance(plain, quick()) < TOLERANCE


def swapped_tag_bit(monkeypatch):
    update = ssf_module.ssf_update
    monkeypatch.setattr(
        ssf_module, "ssf_update", lambda counts, rng: update(counts[:, [2, 3, 0, 1]], rng)
    )


def p_transposed(monkeypatch):
    reads = Model.reads
    monkeypatch.setattr(Model, "reads", lambda model, x: reads(replace(model, P=model.P.T), x))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("protocol", "start", "bug"),
    [
        ("ssf", "adversarial", swapped_tag_bit),
        ("ssf", "wrong", p_transposed),
        ("sf", "wrong", p_transposed),
    ],
)
def test_a_planted_bug_is_caught(protocol, start, bug, monkeypatch):
    plain, quick = both(protocol, start)
    bug(monkeypatch)
    assert distance(plain, quick()) > TOLERANCE


@pytest.mark.parametrize(
    ("protocol", "n", "delta", "target"),
    [
        ("ssf", 16, 1 / 12, 0.99),
        ("ssf", 1000, 0.1, 0.8),
        ("sf", 100, 0.2, 0.99),
        ("sf", 2000, 0.1, 0.8),
    ],
)
def test_simulation_agrees_with_the_planner(protocol, n, delta, target):
    planned, trials = (
        ssf.predict(n, delta, protocol=protocol, target=target),
        2_000_000 // (n + 200),
    )

    def gap(m):
        found = ssf.simulate(n, delta=delta, protocol=protocol, m=m, trials=trials, start="wrong")
        success = (found.success_rate - planned.p_consensus) / np.sqrt(
            target * (1 - target) / trials
        )
        weak = (found.weak_correct - planned.p_weak) / (0.5 / np.sqrt(n * trials))
        return max(abs(success), abs(weak))

    assert gap(planned.m) < TOLERANCE < gap(planned.m // 2)


def test_without_p_an_all_wrong_swarm_stays_wrong():
    given = {"noise": split_noise(0.3), "start": "wrong", "trials": 500}
    aided, unaided = ssf.simulate(16, **given), ssf.simulate(16, artificial="none", **given)
    assert aided.m == unaided.m and aided.success_rate > 0.97 and unaided.success_rate == 0


def test_the_swarm_follows_sources_that_turn_and_then_holds():
    found = ssf.simulate(50, delta=0.05, m=2000, h=10, windows=8, flip_at=3, trials=20)
    reached, held = found.consensus()
    assert found.correct[:, 3].max() == 0
    assert (set(reached), set(held)) == ({5 * 200}, {3 * 200})
    assert found.summary()["held_to_end"] == 1


def test_the_worst_start_is_slower_to_leave_than_the_adversarial_one_but_is_left():
    def all_right(start):
        found = ssf.simulate(16, delta=0.05, m=400, start=start, windows=4, trials=1000)
        return (found.correct[:, np.isin(found.rounds, (1200, 1600))] == 1).mean(axis=0)

    guessed, worst = all_right("adversarial"), all_right("worst")
    assert worst[0] < 0.05 and guessed[0] > 0.3 and worst[1] > 0.99


def test_holding_time_ends_at_the_first_lapse():
    shares = np.array([[0, 1, 1, 0.5, 1], [0, 0, 0, 0, 0.5]])
    found = ssf.Simulation(1, 0, "fast", None, np.arange(5) * 10, shares, shares, 0)
    np.testing.assert_equal(found.consensus(), ([10, np.nan], [20, np.nan]))
    assert found.summary()["held_to_end"] == 0


def test_the_result_says_when_it_is_approximate():
    given = {"delta": 0.1, "m": 20, "trials": 2}
    assert ssf.simulate(8, **given).summary()["exact"]
    assert ssf.simulate(8, **given, start="random", engine="plain").summary()["exact"]
    assert "approximate" in ssf.simulate(8, **given, start="random").approximation


def test_one_seed_gives_one_result():
    first, again, other = (ssf.simulate(30, delta=0.1, m=50, seed=seed).weak for seed in (5, 5, 6))
    assert (first == again).all() and (first != other).any()


@pytest.mark.parametrize(
    "asked",
    [
        {"n": 10**9 + 1},
        {"n": 10**9, "start": "random"},
        {"n": 10**7, "trials": 10**4, "start": "random"},
        {"n": 1000, "trials": 10**7},
        {"n": 10**5, "h": 10**5, "engine": "plain"},
        {"n": 10**4, "engine": "plain"},
    ],
)
def test_too_much_is_refused_with_the_limit(asked):
    with pytest.raises(ssf.InputError, match=r"limit of [\d,]+"):
        ssf.simulate(delta=0.1, **asked)
