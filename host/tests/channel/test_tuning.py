"""Radios that starve their own advertising, as some are reported to."""

import pytest

import ssf_swarm as ssf
from ssf_node import settings
from ssf_swarm.channel import tuning
from ssf_swarm.experiment.connect import connect_by_air

pytestmark = pytest.mark.filterwarnings("ignore::ssf_swarm.SwarmWarning")

KEY = bytes(32)
FAULTS = {
    "a full-time scan starves": {"scan_starves_advertising": True},
    "picos stall": {"scan_stalls_pico": True},
    "long connectable intervals stretch": {"connectable_stretches_from_ms": 100},
    "all connectable intervals stretch": {"connectable_stretches_from_ms": 20},
    "esp32s miss more": {"scan_switch_ms": 4, "advertising_deafens": 0.04},
}


def run(count, trials, faults, link=ssf.connect, **options):
    with link(ssf.VirtualSwarm(count, ssf.Scene(faults=faults), key=KEY)) as fleet:
        channel = ssf.calibrate(fleet, ssf.NodeOptions(**options))
        return ssf.run(fleet, ssf.plan(channel), trials=trials, start="wrong")


@pytest.fixture(scope="module")
def healthy():
    return run(12, 20, {})


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_the_swarm_converges_nearly_as_soon_with_no_setting_by_hand(name, healthy):
    """At the target of 99%, two failures in 20 have a chance of 2%."""
    record = run(12, 20, FAULTS[name])
    print(name, record.seconds_median / healthy.seconds_median, record.plan.calibration.tuning)
    assert len(record.plan.boards) == 12 and record.converged >= 19
    assert record.seconds_median <= 3 * healthy.seconds_median
    tuned = name not in ("long connectable intervals stretch", "esp32s miss more")
    assert bool(record.header.warnings) == tuned == (record.plan.calibration.tuning is not None)
    assert healthy.plan.calibration.options.radio == settings.USUAL_RADIO


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a full-time scan starves", "all connectable intervals stretch"])
def test_so_it_does_by_air(name):
    record = run(5, 3, FAULTS[name], lambda swarm: connect_by_air(swarm, KEY))
    assert record.converged == 3 and record.history.present.all()


def test_a_scan_that_is_set_by_hand_reaches_the_boards_and_is_not_tuned(tmp_path):
    swarm = ssf.VirtualSwarm(4, ssf.Scene(faults=FAULTS["a full-time scan starves"]))
    with ssf.connect(swarm) as fleet:
        options = ssf.NodeOptions(scan_interval_ms=40, scan_window_ms=36)
        ssf.calibrate(fleet, options, max_seconds=5).save(tmp_path)
        ssf.upload(fleet, ssf.plan(ssf.load_calibration(tmp_path), m=50))
    assert {board.node.settings.radio() for board in swarm.boards} == {(40, 36, 1)}


def test_a_window_longer_than_its_interval_is_refused():
    with pytest.raises(ssf.InputError, match="cannot be longer"):
        ssf.NodeOptions(scan_interval_ms=20, scan_window_ms=30)


def test_the_usual_settings_are_stored_as_earlier_releases_read_them(channel):
    assert channel.options.settings().encode()[0] == 1
    assert set(channel.options.model_dump()) == {
        "code",
        "swarm",
        "slot_ms",
        "inject",
        "led",
        "motors",
    }


@pytest.mark.parametrize(("count", "slots_ms"), [(8, [45]), (16, [45]), (44, [75, 125])])
def test_a_small_swarm_tries_one_slot_and_a_crowd_takes_a_longer_one(count, slots_ms, monkeypatch):
    tried, probe = [], tuning.probe
    monkeypatch.setattr(tuning, "probe", lambda *it: tried.append(it[1].slot_ms) or probe(*it))
    with ssf.connect(f"virtual:{count}") as fleet:
        chosen = ssf.calibrate(fleet, max_seconds=1).options.slot_ms
    assert tried[:2] == slots_ms and chosen in (slots_ms[-1], 200)
