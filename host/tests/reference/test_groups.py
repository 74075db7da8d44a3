"""Mixed swarms in `simulate`, against exact values and the plain engine."""

import numpy as np
import pytest
from helpers import MAJORITY_FILE, ROOT, ssf_json, write

import ssf_swarm as ssf

CONTRARIAN = MAJORITY_FILE.replace("lead > 0", "lead < 0")
ALL_RIGHT = {"sources": ssf.Sources(0, 0), "correct": 1, "start": (0, 1), "delta": 0.05}


def zealots(count, symbol):
    return {"count": count, "protocol": "zealot", "parameters": {"symbol": symbol}}


VOTERS = {
    "n": 18,
    "start": (0.5, 0.5),
    "delta": 0,
    "m": 1,
    "windows": 40,
    "updates": "asynchronous",
}
CONTRARIANS = {"count": 2, "protocol": "contrarian.py", "scored": False}
# From the exact Markov chains: the mean scored share of 1s, the chance of all 1s, and the variance.
MIXED = [
    (VOTERS, {"no": zealots(1, 0), "yes": zealots(1, 1)}, (0.5, 0.0588234, 0.0937499)),
    ({"n": 20, "m": 5, "windows": 10}, {"no": zealots(4, 0)}, (0.1368706, 0.0035547, 0.0631798)),
    ({"n": 14, "m": 3, "windows": 5}, {"no": CONTRARIANS}, (0.7653489, 0.1383999, 0.0367666)),
]
# SSF with 3 sources among 16, at δ = 0.05 and m = 80: zealots, their symbol, and the first two.
LIARS = [
    (1, 2, 0.9999852, 0.9998167),
    (2, 2, 0.9717909, 0.857684),
    (3, 2, 0.5, 0.1401139),
    (4, 2, 0.0605114, 0.0017408),
    (4, 0, 0.9998373, 0.9980749),
]


def assert_near(result, share, success):
    """Within four standard errors, and one trial for events that are rare."""
    shares = result.correct[:, -1]
    trials = len(shares)
    assert abs(shares.mean() - share) < 4 * shares.std() / trials**0.5 + 1 / trials
    assert (
        abs(result.success_rate - success)
        < 4 * (success * (1 - success) / trials) ** 0.5 + 1 / trials
    )


@pytest.mark.parametrize("engine", ["fast", "plain"])
@pytest.mark.parametrize(("case", "groups", "exact"), MIXED)
def test_mixed_swarms_have_their_exact_values(case, groups, exact, engine):
    write("contrarian.py", CONTRARIAN)
    result = ssf.simulate(
        protocol="majority", groups=groups, engine=engine, trials=4000, **ALL_RIGHT | case
    )
    assert_near(result, *exact[:2])
    squares = (result.correct[:, -1] - exact[0]) ** 2
    assert abs(squares.mean() - exact[2]) < 4 * squares.std() / 4000**0.5


@pytest.mark.parametrize(("count", "symbol", "share", "success"), LIARS)
def test_ssf_among_zealots(count, symbol, share, success):
    asked = {"sources": ssf.Sources(3), "m": 80, "correct": 1}
    for engine, trials in (("fast", 20_000), ("plain", 1000)):
        groups = {"liars": zealots(count, symbol)}
        result = ssf.simulate(16, delta=0.05, groups=groups, engine=engine, trials=trials, **asked)
        assert_near(result, share, success)
    predicted = ssf.predict(16, 0.05, zealots={symbol: count}, **asked)
    assert predicted.p_consensus == pytest.approx(success, abs=1e-6)


def test_scoring_the_zealots_is_told_apart():
    groups = {"liars": zealots(2, 2) | {"scored": True}}
    result = ssf.simulate(16, delta=0.05, sources=ssf.Sources(3), m=80, groups=groups, trials=2000)
    with pytest.raises(AssertionError):
        assert_near(result, *LIARS[1][2:])
    assert result.opinion_correct == pytest.approx(LIARS[1][2] * 14 / 16, abs=0.005)


@pytest.mark.parametrize(
    ("case", "groups"),
    [
        ({"protocol": "sf", "m": 6, "h": 50, "sources": ssf.Sources(2)}, {"a": zealots(2, 0)}),
        ({"protocol": "undecided", "start": "wrong"}, {"a": zealots(2, 2), "b": {"count": 3}}),
        ({"protocol": "voter", "start": (0.4, 0.6)}, {"a": {"count": 5, "protocol": "majority"}}),
        (
            {"m": 12, "updates": "asynchronous"},
            {"a": zealots(1, 3), "b": {"count": 4, "scored": False}},
        ),
    ],
)
def test_the_engines_agree(case, groups):
    fast, plain = (
        ssf.simulate(12, delta=0.1, groups=groups, trials=1500, engine=engine, **case).correct[
            :, -1
        ]
        for engine in ("fast", "plain")
    )
    assert abs(fast.mean() - plain.mean()) < 4 * np.sqrt((fast.var() + plain.var()) / 1500)


def test_the_planner_allows_for_liars_and_says_when_no_m_can_win():
    def run(liars):
        groups = {"liars": zealots(liars * 10**7, 2)}
        return ssf.simulate(10**9, delta=0.1, sources=ssf.Sources(3 * 10**7), groups=groups)

    assert run(2).m > 2 * run(0).m and run(2).success_rate > 0.95
    with pytest.raises(ssf.InputError, match="no m can win"):
        run(3)


def test_a_given_truth_outranks_the_sources():
    line = "simulate --n 40 --delta 0.05 --m 2000 --s1 3 --correct 1 --s0"
    assert ssf_json(line, 5)["success_rate"] == 0
    assert ssf_json(line, 3, "--trials", 2000)["opinion_correct"] == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize(
    ("group", "said"),
    [
        (zealots(10, 2), "more than the 10"),
        (zealots(1, 4), r"groups.a.*from 0 to 3"),
        ({"count": 1, "protocol": "zealot"}, "one parameter"),
        ({"count": 1, "protocol": "majority"}, "2 symbols and SSF has 4"),
        ({"count": 1, "protocol": "sf"}, "clock"),
        ({"count": 1, "parameters": {"k": 1}}, "no parameters"),
        ({"protocol": "ssf"}, "`count` or `boards`"),
        ({"boards": ["ada"]}, "no boards"),
        ({"cuont": 1}, "cuont"),
    ],
)
def test_a_mistake_in_a_group(group, said):
    with pytest.raises(ssf.InputError, match=said):
        ssf.simulate(10, delta=0.1, groups={"a": group})


@pytest.mark.parametrize("more", [{}, {"engine": "plain"}, {"updates": "asynchronous"}])
def test_groups_do_not_bias_a_start_by_shares(more):
    groups = {name: {"count": 1} for name in "abc"}
    asked = ALL_RIGHT | {"start": (0.5, 0.5), "protocol": "voter", "trials": 5} | more
    assert set(ssf.simulate(6, groups=groups, **asked).correct[:, 0]) == {0.5}


def test_m_is_planned_for_the_harder_side_of_a_flip_and_beside_a_file():
    asked = {"delta": 0.05, "sources": ssf.Sources(3), "flip_at": 4, "windows": 10}
    assert ssf.simulate(12, groups={"z": zealots(2, 3)}, **asked).success_rate > 0.9
    group = {"count": 1, "protocol": str(ROOT / "examples/protocols/sources_only.py")}
    assert ssf.simulate(12, groups={"g": group}, **asked).m == ssf.simulate(12, **asked).m
