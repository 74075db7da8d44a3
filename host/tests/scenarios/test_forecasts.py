"""Forecasts against what then happens, and verdicts where no board is to blame."""

import errno
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import binom

import ssf_swarm as ssf
from ssf_swarm.files.output import Journal
from ssf_swarm.planning import search
from ssf_swarm.planning.advice import percent
from ssf_swarm.planning.plan import seconds_for

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ssf_swarm.SwarmWarning")]

BY_CHANCE = 1e-3


def run(**keys):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        record = ssf.run_experiment(ssf.Experiment(**{"start": "wrong"} | keys))
    return record, " ".join(str(each.message) for each in caught)


def is_kept(record):
    return binom.cdf(record.converged, record.history.trials, record.forecast) > BY_CHANCE


def trace(*changes):
    rows = [f"0,{a},{b},0.95" for a in range(5) for b in range(5) if a != b]
    Path("trace.csv").write_text("\n".join(["time_s,src,dst,pdr", *rows, *changes]))
    return "trace.csv"


def test_a_later_plan_fits_the_trial_and_its_warning_is_told_everywhere():
    fade = trace(*(f"40,0,{b},0.45" for b in range(1, 5)))
    record, said = run(boards="virtual:5", trace=fade, seconds=8, trials=20, out="run")
    last = record.plans[-1]
    assert record.later_plans and last.p_converged < 0.99 and is_kept(record)
    assert record.history.converged[10:].sum() >= 3
    (warning,) = last.warnings
    assert "Allow more time" in warning and warning in record.summary()["warnings"]
    assert warning in said and "Allow more time" in ssf.report(record).page.read_text()


def test_sf_is_not_forecast_to_recover():
    flip = [{"at_s": 35, "do": "flip"}]
    keys = {"protocol": "sf", "code": "direct", "seconds": 70, "disturbances": flip}
    record, said = run(boards="virtual:4", trials=2, **keys)
    assert (record.converged, record.forecast) == (0, 0) and "does not recover" in said


@pytest.mark.parametrize("checked", [True, False])
def test_two_boards_meet_the_target_only_with_the_check(checked, monkeypatch):
    if not checked:
        monkeypatch.setattr(search, "simulated_chance", lambda *_: 1)
    record, said = run(boards="virtual:2", trials=300)
    assert (record.forecast >= 0.99, is_kept(record), said[:4] == "m = ") == (True, checked, False)


@pytest.mark.parametrize("allowed_for", [True, False])
def test_sf_allows_for_samples_that_all_boards_misread_together(allowed_for, monkeypatch):
    """Every sender's shared losses forge SF's votes, and not only a source's."""
    if not allowed_for:
        monkeypatch.setattr(ssf.Calibration, "shared_misreads", 0)
        monkeypatch.setattr(search, "simulated_chance", lambda *_: 1)
    with ssf.connect("virtual:12", loss=0.1) as fleet:
        channel = ssf.calibrate(fleet).model_copy(update={"shared": 0.25})
    plan = ssf.plan(channel, protocol="sf")
    # With a shared variance of 1/4, a fifth of each sender's packets are lost to all, and half of
    # those are misread. A trial is lost if chance gives the wrong side more than the source's lead.
    frames = round(seconds_for(plan.m, channel, plan.artificial_noise) / channel.frame_s)
    lost = np.random.default_rng(0).binomial(12 * frames, 0.2, (2, 10_000))
    outvoted = (lost[0] - lost[1]) / 2 > 0.8 * frames
    assert (outvoted.mean() < 0.01) == allowed_for, outvoted.mean()


def test_shared_losses_raise_m(channel):
    plain, shared = (ssf.plan(channel.model_copy(update={"shared": it})) for it in (0, 2))
    assert shared.m > 1.1 * plain.m


def test_sources_that_hear_a_tie_are_told_so_and_not_kept_waiting():
    record, said = run(boards="virtual:3", s1=2, s0=1, loss=0.2, trials=2)
    assert "does not hear itself" in said and record.header.duration_s < 10


def test_a_forecast_has_enough_digits():
    assert [percent(it) for it in (0.9894, 0.98999, 0.9989, 0.15)] == [
        "98.9%",
        "98.9%",
        "99.89%",
        "15%",
    ]


def test_sf_boosts_for_as_long_as_its_target_needs():
    planned, paper = (
        run(boards="virtual:12", protocol="sf", trials=trials, boosting=boosting)[0]
        for boosting, trials in (("planned", 30), ("paper", 1))
    )
    assert paper.plan.schedule.short_sub_phases == 25
    assert planned.header.duration_s < paper.header.duration_s / 3
    assert planned.forecast >= 0.99 and is_kept(planned)
    assert ssf.compare(planned).verdict == "consistent"


def test_healthy_boards_with_tiny_windows_are_not_blamed():
    keys = {"protocol": "voter", "code": "direct", "loss": 0.1, "seconds": 1, "start": "clean"}
    record, _ = run(boards="virtual:4", trials=60, seed=1, **keys)
    assert ssf.compare(record).verdict == "consistent"


def test_a_shadow_in_the_air_is_not_a_fault_of_the_board():
    pairs = [pair for b in range(4) for pair in (f"4,{b}", f"{b},4")]
    shadow = trace(*(f"{at},{pair},{pdr}" for at, pdr in ((40, 0), (60, 0.95)) for pair in pairs))
    verdict = ssf.compare(run(boards="virtual:5", trace=shadow, trials=20)[0])
    assert verdict.boards == [] and "the air around it was blocked" in verdict.sentence


def test_a_trial_that_only_the_source_ran_does_not_count():
    with ssf.connect(swarm := ssf.VirtualSwarm(5)) as fleet:
        planned = ssf.plan(ssf.calibrate(fleet), seconds=10)
        for board in swarm.boards[1:]:
            swarm.clock.after(6, board.reboot)
        record = ssf.run(fleet, planned)
    assert (record.converged, record.summary()["uncounted"]) == (0, 1)
    assert ssf.trial_rows(record)[0]["converged"] is None


def test_boards_are_judged_by_the_roles_that_their_hooks_gave_them():
    def hook(index):
        return SimpleNamespace(preference=lambda: 1 if index in (2, 3) else None)

    with ssf.connect("virtual:8", loss=0.1, hook=hook) as fleet:
        record = ssf.run(fleet, ssf.plan(ssf.calibrate(fleet)), trials=12, start="wrong")
    verdict = ssf.compare(record)
    assert verdict.verdict == "consistent" and "Hooks gave" in verdict.sentence


def test_moving_robots_with_a_p_for_each_link_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(ssf.Experiment, "connect", lambda _: pytest.fail("boards were opened"))
    with pytest.raises(ssf.InputError, match="stands still"):
        run(motors=(4, 5), per="link")


def test_a_full_disk_by_air_leaves_the_trials_that_were_written(monkeypatch):
    append, updates = Journal.append, []

    def filling(journal, entry):
        updates.extend([entry] * (entry["type"] == "update"))
        if len(updates) > 80:
            raise ssf.SwarmError("cannot write") from OSError(errno.ENOSPC)
        append(journal, entry)

    monkeypatch.setattr(Journal, "append", filling)
    with pytest.raises(ssf.SwarmError):
        run(boards="virtual-ble:4", trials=10, out="run")
    assert ssf.load_record("run").history.trials >= 3


def test_positions_are_recorded_only_where_they_play_a_part():
    assert [
        bool(run(boards="virtual:3", trials=1, loss=it)[0].positions) for it in (0.1, None)
    ] == [
        False,
        True,
    ]


def k7(*rows):
    head = ['{"location": "test"}', "datetime,src,dst,channel,mean_rssi,pdr,tx_count"]
    Path("links.k7").write_text("\n".join([*head, *(f"2020-01-01 {row},100" for row in rows)]))
    return "links.k7"


def test_a_row_with_no_delivery_says_nothing_of_other_links():
    path = k7("10:00:00,a,b,11,-60,1.0", "10:00:00,b,a,11,-60,1.0", "10:01:00,a,c,11,,0.0")
    replay = ssf.VirtualSwarm(2, ssf.Scene(trace=path)).air.replay
    replay.advance(100)
    assert replay.delivery.tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("pdr", "senders", "cause"), [(0.9, "a", "one-way"), (0.0102, "abcd", "more than 1.02%")]
)
def test_a_trace_that_cannot_give_a_swarm_is_named(pdr, senders, cause):
    path = k7(*(f"10:00:00,{a},{b},11,-60,{pdr}" for a in senders for b in "abcd" if a != b))
    with pytest.raises(ssf.InputError, match=f"links.k7 cannot give.*{cause}"):
        run(boards="virtual:4", trace=path)
