import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import ssf_swarm as ssf
from ssf_node import noise as firmware_noise
from ssf_swarm.channel.options import thresholds
from ssf_swarm.theory import chances
from ssf_swarm.theory.noise import is_uniform, lower_bound, upper_bound

VALUES = json.loads(Path(__file__).with_name("theory_values.json").read_text())


@st.composite
def matrices(draw, sizes=(2, 6)):
    d, seed = draw(st.integers(*sizes)), draw(st.integers(0, 10**6))
    mix = draw(st.floats(0, 1))
    matrix = (1 - mix) * np.eye(d) + mix * np.random.default_rng(seed).dirichlet([0.5] * d, d)
    assume(np.linalg.cond(matrix) < 1e4)
    return matrix


@pytest.mark.parametrize("case", VALUES["reduction"])
def test_reduction_values(case):
    tight = ssf.reduce_noise(case["N"])
    assert (tight.delta, tight.delta_prime) == pytest.approx(
        (case["delta"], case["delta_prime_tight"]), abs=1e-8
    )
    np.testing.assert_allclose(tight.P, case["P_tight"], atol=1e-8)
    if case["delta_prime_paper"] is None:
        with pytest.raises(ssf.InputError, match="needs δ < 1/4"):
            ssf.reduce_noise(case["N"], "paper")
    else:
        paper = ssf.reduce_noise(case["N"], "paper")
        assert paper.delta_prime == pytest.approx(case["delta_prime_paper"], abs=1e-8)


@pytest.mark.parametrize("case", VALUES["ssf_plan"])
def test_ssf_plan_values(case):
    found = ssf.predict(case["n"], case["delta"], ssf.Sources(case["s1"], case["s0"]))
    assert found.m == case["m"]
    assert found.p_weak == pytest.approx(case["p_weak"], abs=1e-7)
    assert found.p_consensus == pytest.approx(case["p_consensus"], abs=1e-7)


@pytest.mark.parametrize("case", VALUES["sf_weak"])
def test_sf_weak_values(case):
    given = {"sources": ssf.Sources(case["s1"], case["s0"]), "protocol": "sf", "m": case["m"]}
    planned = ssf.predict(case["n"], case["delta"], **given)
    assert planned.p_weak == pytest.approx(case["p_weak"], abs=1e-7)
    simulated = ssf.simulate(case["n"], delta=case["delta"], trials=1000, **given)
    error = 0.5 / np.sqrt(1000 * case["n"])
    assert simulated.weak_correct == pytest.approx(case["p_weak"], abs=4 * error)


@given(matrices())
def test_p_is_stochastic_and_makes_n_uniform_at_the_least_level(N):
    d = len(N)
    tight = ssf.reduce_noise(N)
    found = [tight] + ([ssf.reduce_noise(N, "paper")] if upper_bound(N) < 1 / d - 1e-6 else [])
    for reduction in found:
        assert reduction.P.min() >= 0 and reduction.delta_prime >= tight.delta_prime - 1e-12
        np.testing.assert_allclose(
            N @ reduction.P, ssf.uniform_noise(reduction.delta_prime, d), atol=1e-8
        )
    if tight.delta_prime > 1e-3:
        assert np.linalg.solve(N, ssf.uniform_noise(tight.delta_prime - 1e-4, d)).min() < 0


@given(matrices((4, 4)))
def test_the_board_holds_p_to_within_one_part_in_32768(P):
    table = thresholds(P)
    firmware_noise.checked(tuple(table))
    held = np.diff(np.reshape(table, (4, 3)), prepend=0, append=32768) / 32768
    assert np.abs(held - P).max() <= 2**-15


def test_noise_classes():
    N = np.array([[0.95, 0.05], [0.2, 0.8]])
    assert (lower_bound(N), upper_bound(N), is_uniform(N)) == (0.05, 0.2, False)
    assert is_uniform(ssf.uniform_noise(0.1))


@pytest.mark.parametrize(
    ("N", "message"),
    [
        ([[0.5, 0.5], [0.5, 0.5]], "singular"),
        ([[0.5, 0.4], [0.1, 0.9]], "row 1 sums to 0.9"),
        ([[1.1, -0.1], [0, 1]], "negative"),
        ([[1, 0], [float("nan"), 1]], "not finite"),
        ([[1, 0, 0], [0, 1, 0]], "square"),
        ([[1, 0], [1]], "one length"),
    ],
)
def test_bad_matrices(N, message):
    with pytest.raises(ssf.InputError, match=message):
        ssf.reduce_noise(N)


def test_sources():
    with pytest.raises(ssf.InputError, match="tied"):
        ssf.predict(16, 0.1, ssf.Sources(2, 2))
    with pytest.raises(ssf.InputError, match="more than the 4"):
        ssf.predict(4, 0.1, ssf.Sources(3, 2))
    with pytest.warns(ssf.SwarmWarning, match="n/4"):
        ssf.predict(16, 0.1, ssf.Sources(0, 5))
    assert ssf.predict(32, 0.05, ssf.Sources(2, 3)).m == 229


@pytest.mark.slow
def test_binning_the_boosting_chain_costs_little(monkeypatch):
    binned = chances.sf_consensus(1500, 0.2, 500, 0.52, 278, 74)
    chances._boosting_chain.cache_clear()
    monkeypatch.setattr(chances, "_STATES", 1500)
    assert 0.9 < binned < 0.99
    assert binned == pytest.approx(chances.sf_consensus(1500, 0.2, 500, 0.52, 278, 74), abs=1e-6)
    chances._boosting_chain.cache_clear()


def test_the_chances_are_for_a_window_of_whole_rounds():
    rounded_up, whole = ssf.predict(100, 0.1, m=100, h=2000), ssf.predict(100, 0.1, m=2000)
    assert (rounded_up.p_weak, rounded_up.p_consensus) == (whole.p_weak, whole.p_consensus)


def test_rounds_and_shapes_follow_h():
    one, hundred = (ssf.predict(1000, 0.1, h=h) for h in (1, 100))
    assert (one.rounds, hundred.rounds) == (3 * 12894, 3 * 129)
    assert one.shapes["theorem_3"] == pytest.approx(1000 * 0.1 / 0.6**2)
    assert one.shapes["theorem_5"] == pytest.approx(100 * np.log(1000) / 0.36 + 1000)
    assert hundred.shapes["theorem_5"] == pytest.approx(one.shapes["theorem_5"] / 100)
