"""The job on virtual boards, from calibration to convergence."""

import numpy as np
import pytest
from helpers import ROOT, split_noise, ssf_json

import ssf_swarm as ssf
from ssf_node import settings
from ssf_swarm.experiment.job import prepare
from ssf_swarm.fleet.cable.fleet import SerialFleet
from ssf_swarm.fleet.control import commands
from ssf_swarm.reference import radio

pytestmark = pytest.mark.slow


def test_calibration_finds_the_formula():
    found = ssf_json("calibrate --boards virtual:16 --loss 0.2 --out channel")
    assert (
        np.abs(found["N"] - split_noise(0.2)).max()
        < 0.015
        < np.abs(found["N"] - split_noise(0.25)).max()
    )
    assert (found["kind"], len(found["boards"])) == ("virtual", 16)
    low, high = np.array([board["N_interval"] for board in found["boards"]]).swapaxes(0, 1)
    assert ((low <= split_noise(0.2)) & (split_noise(0.2) <= high)).mean() > 0.88
    rates = [rate for board in found["boards"] for rate in board["link_rates"].values()]
    assert np.mean(rates) == pytest.approx(0.96 / (2 * found["slot_ms"] / 1000), rel=0.02)


@pytest.mark.parametrize(("artificial", "low", "high"), [("tight", 28, 30), ("none", 0, 1)])
def test_thirty_trials_from_all_wrong(artificial, low, high):
    """At the target of 99%, three failures have a chance of 0.3%."""
    asked = ssf.Experiment(loss=0.3, start="wrong", trials=30, artificial=artificial)
    record = ssf.run_experiment(asked)
    assert low <= record.converged <= high and record.plan.m <= 450


def test_the_direct_code_has_no_noise_but_what_is_injected():
    injected = [[0.7, 0.1, 0.2, 0], [0, 1, 0, 0], [0.05, 0, 0.9, 0.05], [0, 0.1, 0.1, 0.8]]
    for inject in (None, injected):
        asked = ssf.Experiment(
            boards="virtual:6", loss=0.3, code="direct", inject=inject, start="wrong"
        )
        record = ssf.run_experiment(asked)
        np.testing.assert_allclose(
            record.summary()["N"], inject or np.eye(4), atol=0.02 if inject else 0
        )
        assert record.summary()["injected"] == bool(inject) and record.converged >= 9
        assert ssf.compare(record).verdict != "inconsistent"


@pytest.mark.parametrize("start", ["clean", "random", "adversarial"])
def test_every_start_with_conflicting_sources(start, channel):
    with ssf.connect("virtual:8", loss=0.2) as fleet:
        record = ssf.run(fleet, ssf.plan(channel, ssf.Sources(1, 2)), trials=15, start=start)
    assert record.converged >= 14 and record.history.correct == 0
    assert (0 in record.events["window"]) == (start != "clean")
    assert ssf.compare(record).verdict == "consistent"


def test_the_plan_meets_its_target_on_the_reference_and_pays_for_a_rough_calibration(channel):
    planned, rng = ssf.plan(channel), np.random.default_rng(1)

    def converged(plan):
        channels = plan.artificial_noise.after(plan.calibration.plausible(100, 4, rng))
        swarm = plan.implementation.swarm(plan.setting("wrong"), 3000, rng)
        return radio.run(swarm, [(0, channels)]).converged.mean()

    assert converged(planned) > 0.985 > converged(planned.model_copy(update={"m": planned.m // 3}))
    one_frame = {name: getattr(channel, name) / 80 for name in ("counts", "whole", "offered")}
    rough = ssf.plan(channel.model_copy(update=one_frame))
    assert rough.m > 1.15 * planned.m
    assert converged(rough) > 0.985 > converged(rough.model_copy(update={"m": planned.m}))


def test_the_papers_p_works_and_costs_far_more(channel):
    paper, tight = ssf.plan(channel, artificial="paper"), ssf.plan(channel)
    assert paper.m > 30 * tight.m and paper.artificial_noise.delta_prime.min() > 0.22
    with ssf.connect("virtual:8", loss=0.2) as fleet:
        assert ssf.run(fleet, paper, start="wrong").converged == 1


def test_far_sources_win_with_a_p_for_each_link():
    asked = ssf.load_experiment(ROOT / "examples" / "uneven-links.toml")
    with asked.connect() as fleet:
        planned = prepare(fleet, asked)
        assert (planned.per, planned.warnings) == ("link", [])
        assert ssf.run(fleet, planned, trials=6, start="wrong").converged == 6
        assert ssf.plan(planned.calibration, planned.sources, artificial="none").m == planned.m
        far = "|".join(planned.boards[:3])
        with pytest.warns(ssf.SwarmWarning, match=f"one P a board, no m reaches.*({far}) to "):
            crude = ssf.plan(planned.calibration, planned.sources, per="board")
        assert ssf.run(fleet, crude, trials=1, start="wrong").converged == 0


def test_a_link_that_no_p_can_mend_is_named():
    cut = {"senders": [0], "receivers": [1, 2, 3, 4], "loss": 1}
    with ssf.connect("virtual:6", scene=ssf.Scene(loss=0.2, links=[cut])) as fleet:
        channel = ssf.calibrate(fleet)
    with pytest.warns(
        ssf.SwarmWarning, match=rf"no m reaches.*{channel.boards[0]} to \w+ \(0% heard"
    ):
        ssf.plan(channel)


def test_the_moving_example_converges_and_its_report_shows_the_paths():
    asked = ssf.load_experiment(ROOT / "examples" / "moving.toml", trials=1, out="out")
    record = ssf.run_experiment(asked)
    track = np.array(record.positions[0])
    apart = np.linalg.norm(track[0][:, None] - track[0], axis=2)
    assert record.converged == 1 and apart.max() > 2 * asked.scene.range_m
    assert np.ptp(track, axis=0).mean() > 1.5 * asked.scene.range_m
    assert "Where the robots went" in ssf.report(record).page.read_text()


def test_sf_on_boards():
    asked = ssf.Experiment(protocol="sf", boards="virtual:16", loss=0.2, trials=25)
    record = ssf.run_experiment(asked)
    listening = record.events[record.events["window"] == 1]["counts"].reshape(-1, 2, 2).sum(axis=2)
    assert (listening == record.plan.m).all() and np.shape(record.summary()["N"]) == (2, 2)
    assert record.converged >= 23 and ssf.compare(record).verdict == "consistent"


def test_two_swarms_share_a_room():
    swarm = ssf.VirtualSwarm(10, ssf.Scene(loss=0.1))
    ports = swarm.open_ports()
    first, second = SerialFleet(ports[:5], swarm.clock), SerialFleet(ports[5:], swarm.clock)
    theirs = ssf.plan(
        ssf.calibrate(first, ssf.NodeOptions(swarm=1)), ssf.Sources(0, 1), target=0.999
    )
    ssf.upload(first, theirs, start=True)
    ours = ssf.plan(ssf.calibrate(second, ssf.NodeOptions(swarm=2)))
    record = ssf.run(second, ours, trials=15, start="wrong")
    assert record.converged == 15 and ssf.compare(record).verdict == "consistent"
    assert set(first.each(lambda _: commands.opinion()).values()) == {0}


def test_a_hook_makes_a_source_from_a_sensor(channel):
    class Sensing:
        def __init__(self, index):
            self.preference = lambda: 0 if index in (5, 6) else None

    with ssf.connect("virtual:8", loss=0.2, hook=Sensing) as fleet:
        ssf.upload(fleet, ssf.plan(channel), start=True)
        fleet.wait(8)
        rows = ssf.status(fleet)
    assert [row["role"] for row in rows].count("source for 0") == 2
    assert {row["opinion"] for row in rows} == {0}
    assert [row["sample_rate"] for row in rows] == pytest.approx([74.7] * 8, rel=0.12)


def test_calibrating_keeps_the_settings_and_uploading_keeps_the_led(channel):
    swarm = ssf.VirtualSwarm(8, ssf.Scene(loss=0.2))
    lit = channel.model_copy(update={"options": channel.options.model_copy(update={"led": 2})})
    with ssf.connect(swarm) as fleet:
        ssf.upload(fleet, ssf.plan(lit))
        stored = dict(swarm.boards[0].files)
        again = ssf.calibrate(fleet)
        assert swarm.boards[0].files == stored
        ssf.upload(fleet, ssf.plan(again, m=500))
    now = settings.decode(swarm.boards[0].files["ssf_settings"])
    assert (now.m, now.pins[0]) == (500, 2)
