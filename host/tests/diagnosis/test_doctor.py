"""The doctor on healthy rooms, and on each fault that would harm a run."""

import json
import zipfile

import pytest
from helpers import ssf_json

import ssf_swarm as ssf
from ssf_swarm.experiment.connect import connect_by_air

KEY = bytes(range(32))


def examined(count=8, seed=0, by_air=False, **scene):
    swarm = ssf.VirtualSwarm(count, ssf.Scene(**scene), seed, key=KEY)
    with connect_by_air(swarm, KEY) if by_air else ssf.connect(swarm) as fleet:
        return swarm, ssf.doctor(fleet)


@pytest.mark.parametrize("by_air", [False, True])
def test_a_healthy_room_passes(by_air):
    _, found = examined(16, by_air=by_air)
    assert found.failures == [] and len(found.grid()) == 17
    assert by_air or found.seconds < 120


def test_settings_files_and_modes_are_as_they_were(channel):
    swarm = ssf.VirtualSwarm(8, ssf.Scene(loss=0.2))
    with ssf.connect(swarm) as fleet:
        ssf.upload(fleet, ssf.plan(channel), start=True)
        ssf.stop(fleet, fleet.boards[:2])
        before = [(dict(board.files), board.node.mode) for board in swarm.boards]
        assert ssf.doctor(fleet).ok
    assert [(board.files, board.node.mode) for board in swarm.boards] == before


@pytest.mark.parametrize(
    ("faults", "by_air", "check", "cause"),
    [
        ({"advertise_fails": 0.2}, False, "radio", "refuses to advertise"),
        ({"falls_mute": 0.02}, False, "is heard", "mute|faint"),
        ({"scan_dies_every_s": 20}, False, "radio", "scan dies"),
        ({"strangers": 250}, False, "radio", "other advertisers"),
        ({"activation_hangs": 0.6}, False, "reset", "hung as it started"),
        ({"line_damage": 0.1}, False, "link", "another cable"),
        ({"connection_breaks": 0.05}, True, "link", "another Bluetooth adapter"),
        ({"notifications_lost": 0.05}, True, "link", "another Bluetooth adapter"),
        ({"unreported_connections": 0.5}, True, "link", "another Bluetooth adapter"),
        ({"scan_starves_advertising": True}, False, "slot", "scan_window_ms = 25"),
        ({"scan_stalls_pico": True}, False, "slot", "starves"),
        ({"connectable_stretches_from_ms": 20}, False, "slot", "connectable"),
        ({"scan_switch_ms": 20}, False, "hears", "hard of hearing|misses packets"),
        ({"advertising_deafens": 0.7}, False, "hears", "hard of hearing|misses packets"),
    ],
    ids=str,
)
def test_a_fault_fails_a_check_that_names_it(faults, by_air, check, cause):
    failures = examined(by_air=by_air, faults=faults)[1].failures
    details = [each.detail for each in failures if each.name == check]
    assert any(word in detail for word in cause.split("|") for detail in details), failures


@pytest.mark.parametrize(
    ("scene", "check", "cause"),
    [
        ({"links": [{"receivers": [3], "loss": 1}]}, "hears", "deaf"),
        ({"links": [{"senders": [3], "loss": 1}]}, "is heard", "mute"),
        ({"links": [{"senders": [3], "loss": 0.7}]}, "is heard", "faint"),
        ({"slowness": [1, 1, 1, 10]}, "flash", "slow"),
    ],
    ids=str,
)
def test_one_bad_board_is_named_and_no_other(scene, check, cause):
    swarm, found = examined(**scene)
    assert {each.board for each in found.failures} == {swarm.boards[3].id}
    assert any(each.name == check and cause in each.detail for each in found.failures)


def test_a_clock_that_is_off_is_named():
    swarm = ssf.VirtualSwarm(4)
    swarm.boards[2]._ms_per_s = 1005
    with ssf.connect(swarm) as fleet:
        (failure,) = ssf.doctor(fleet).failures
    assert (failure.name, failure.board) == ("clock", swarm.boards[2].id)


@pytest.mark.slow
def test_the_command_packs_a_bundle_also_with_no_board():
    for boards, status in (("virtual:3", 0), ("./missing", 1)):
        said = ssf_json("doctor --boards", boards, status=status)
        with zipfile.ZipFile(said.pop("bundle")) as bundle:
            assert {"versions.json", "host.log"} < set(bundle.namelist())
            assert json.loads(bundle.read("results.json")) == said and said["ok"] != status


def test_an_even_loss_of_a_half_is_only_a_warning():
    _, found = examined(4, loss=0.5)
    assert found.ok and {it.name for it in found.warnings} == {"hears", "is heard"}


def test_boards_are_checked_at_the_slot_that_works():
    _, found = examined(4, profile="pico", faults={"connectable_stretches_from_ms": 100})
    assert found.failures == [] and found.channel.options.slot_ms < 100


@pytest.mark.parametrize("seed", range(4))
def test_a_connection_that_the_stack_lost_is_no_dying_scan(seed):
    faults = {"unreported_connections": 0.06}
    _, found = examined(6, seed, by_air=True, profile="esp32", loss=0.1, faults=faults)
    assert [it for it in found.failures if it.name != "link"] == []


def test_one_slow_write_does_not_fail_the_flash(monkeypatch):
    swarm = ssf.VirtualSwarm(2, ssf.Scene(loss=0.1))
    work, delays_s = swarm.boards[0]._disk._pay, [1.0]

    def slow_once(seconds):
        work(seconds + (delays_s.pop() if delays_s and seconds > 0.04 else 0))

    with ssf.connect(swarm) as fleet:
        monkeypatch.setattr(swarm.boards[0]._disk, "_pay", slow_once)
        assert ssf.doctor(fleet).ok and not delays_s
