"""Packets that are lost to all receivers together: measured, modelled and planned for."""

import numpy as np
import pytest

import ssf_swarm as ssf
from ssf_swarm.channel import erasures
from ssf_swarm.planning.check import simulated_chance
from ssf_swarm.planning.search import Planner
from ssf_swarm.reference.shared_losses import SharedLosses

pytestmark = pytest.mark.filterwarnings("ignore::ssf_swarm.SwarmWarning")

OTHERS = 1 - np.eye(24)


@pytest.mark.parametrize(("together", "shared"), [(True, 0.2 / 0.8), (False, 0)])
def test_rounds_tell_shared_losses_from_others(together, shared):
    lost = np.random.default_rng(0).random((40, 100, 1 if together else 24, 24)) < 0.2
    rounds = [((~each).sum(axis=0) * OTHERS, 100 * OTHERS) for each in lost]
    found = erasures.shared_after(None, erasures.shared_between(rounds))
    assert found == pytest.approx(shared, rel=0.15, abs=0.005)


@pytest.mark.parametrize(("to_all", "to_each"), [(0.15, 0), (0.1, 0.2), (0, 0.3)])
def test_so_does_a_single_round(to_all, to_each):
    """The estimate has 168 degrees of freedom, so 30% is nearly three standard errors."""
    rng, frames = np.random.default_rng(0), 400
    got = (rng.random((2, frames, 1, 24)) > to_all) & (rng.random((2, frames, 24, 24)) > to_each)
    sent = np.broadcast_to(rng.integers(4, size=(frames, 1, 24)), got.shape[1:])
    wrong = ~got & (rng.random(got.shape) < 0.5)
    counts = np.zeros((24, 24, 4, 4))
    _, receiver, sender = np.indices(sent.shape)
    np.add.at(counts, (receiver, sender, sent, sent ^ 2 * wrong[0] ^ wrong[1]), got.any(0) * OTHERS)
    found = erasures.shared_within(counts, got.mean(axis=(0, 1)) * OTHERS, frames * OTHERS)
    assert found == pytest.approx(to_all / (1 - to_all), rel=0.3, abs=0.01)


def test_an_estimate_moves_only_on_evidence_and_moves_back():
    noisy, firm, calm = np.array([[0.2 * 8, 8, 8], [0.2 * 800, 800, 800], [0.1 * 800, 800, 800]])
    assert erasures.shared_after(0.1, noisy) == erasures.shared_after(0.1, calm) == 0.1
    assert 0.17 < erasures.shared_after(0.1, firm) < 0.2


@pytest.mark.parametrize("split", [True, False])
@pytest.mark.parametrize("d", [2, 4])
@pytest.mark.parametrize("chance", [0.05, 0.4])
def test_each_state_is_a_channel_and_their_mean_is_the_measured_one(split, d, chance):
    rng = np.random.default_rng(0)
    channels = rng.dirichlet(np.ones(d + 1), (3, 5, 5, d))[..., :d]
    losses = SharedLosses(chance, 1, split)
    by_state = losses.by_state(channels)
    shares = np.bincount(losses.draw(rng, (1_000_000,))) / 1e6
    assert by_state.min() > -1e-5 and by_state.sum(axis=-1).max() < 1 + 1e-5
    assert np.einsum("z,...zsr->...sr", shares, by_state) == pytest.approx(channels, abs=0.002)
    assert np.abs(by_state[..., 0, :, :] - by_state[..., 1, :, :]).max() > 0.05


@pytest.mark.parametrize(("shared", "loss"), [(0.1, 0.3), (2, 0.3)])
def test_the_states_have_the_measured_variance(shared, loss):
    rng, losses = np.random.default_rng(0), SharedLosses.measured(shared, loss, split=False)
    states, arrived = losses.draw(rng, (4000,)), 0
    for _ in range(500):
        arrived += states == 0
        losses.renew(rng, states)
    assert 500 * arrived.var() / arrived.mean() ** 2 == pytest.approx(shared, rel=0.1)


@pytest.mark.slow
def test_the_formula_and_the_reference_agree_on_what_they_cost():
    with ssf.connect("virtual:24", loss=0.2) as fleet:
        channel = ssf.calibrate(fleet, ssf.NodeOptions(slot_ms=45))

    def chances(shared):
        plan = ssf.plan(channel.model_copy(update={"shared": shared}), m=150)
        planner = Planner(plan.calibration, plan.request(plan.m))
        by_formula = planner.attempt(plan.artificial_noise).converges(plan.m)
        return by_formula, simulated_chance(plan, planner.channels(None))

    plain, shared = chances(0), chances(0.2)
    assert min(plain) > 0.98 and max(shared) < 0.96
    assert shared[0] == pytest.approx(shared[1], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("code", ["split", "direct"])
def test_the_first_plan_by_air_allows_for_them(code):
    with ssf.connect("virtual-ble:12") as fleet:
        assert 0.02 < ssf.calibrate(fleet, ssf.NodeOptions(code=code), max_seconds=4).shared < 0.2


def test_a_plan_says_whether_the_reference_checked_it(channel):
    assert [ssf.plan(channel, m=m).checked for m in (100, 100_000)] == [True, False]
