"""Virtual boards pay for their work as a Pico would."""

import random
import time

import pytest
from helpers import ssf_here
from old_firmware import flash_release

import ssf_swarm as ssf
from ssf_node import advert, encoding, framing
from ssf_swarm.virtual.inprocess import cpu

SLOT_MS = 45


def running(swarm):
    fleet = ssf.connect(swarm)
    settings = ssf.NodeOptions(slot_ms=SLOT_MS).settings().encode()
    for board in swarm.boards:
        board.node.configure(settings)
        board.node.start(1, board.ticks_ms(), 0)
        board.wake()
    fleet.wait(1)
    return fleet


def flood(swarm, per_s, ours=True):
    """Every scanning board hears this many packets a second, from neighbours or from phones."""
    rng, clock, senders = random.Random(1), swarm.clock, round(per_s / 27.4)
    links = [(board.ble, 0) for board in swarm.boards]
    body = advert.SSF | advert.HAS_TAG | advert.HAS_VALUE

    def send(sender):
        frame = int(clock.now() / 0.09 + sender * 0.37) % 256
        packet = encoding.advertisement(1, sender, frame, body, 0) if ours else bytes(31)
        swarm.air._deliver(links, b"", 2, packet)
        clock.after(senders / per_s + rng.uniform(-0.005, 0.005), send, sender)

    for sender in range(senders):
        clock.after(rng.random() * senders / per_s, send, sender)


def flooded(per_s, monkeypatch, release=None, profile="pico", seconds=10):
    """A board's load, its share of late slots, its overflows, and whether it was reset."""
    monkeypatch.setattr(cpu, "_LIGHT_LOAD", 0)  # So that every poll is made, and counted.
    swarm = ssf.VirtualSwarm(1, ssf.Scene(profile=profile))
    (board,), work_s = swarm.boards, []
    if release:
        flash_release(monkeypatch, release, swarm.boards)
    with running(swarm):
        node, interrupted = board.node, board.cpu._interrupted
        board.cpu._interrupted = lambda seconds: work_s.append(seconds) or interrupted(seconds)
        flood(swarm, per_s)
        swarm.clock.sleep(seconds)
    load = sum(work_s) / seconds + per_s * board.ble.irq_s
    late = node.late_slots * SLOT_MS / 1000 / seconds
    return load, late, node.radio.overflows, board.node is not node


@pytest.mark.parametrize(("per_s", "load"), [(340, 0.58), (530, 0.73), (630, 0.82), (970, 0.98)])
def test_the_load_of_6360e81_is_that_of_an_emulated_pico_w(per_s, load, monkeypatch):
    assert min(1, flooded(per_s, monkeypatch, "6360e81")[0]) == pytest.approx(load, abs=0.1)


def test_6360e81_runs_late_overflows_and_is_reset_as_it_was_there(monkeypatch):
    """That was 11% late at 630 a second, overflowed at 970, and was reset at 1,350."""
    assert flooded(630, monkeypatch, "6360e81")[1] > 0.05
    assert flooded(0.8 * 970, monkeypatch, "6360e81")[2:] == (0, False)
    assert flooded(970, monkeypatch, "6360e81")[2] > 100
    assert flooded(1350, monkeypatch, "6360e81")[3]


def test_slots_come_before_decoding(monkeypatch):
    assert flooded(630, monkeypatch)[1] < 0.05


def test_an_esp32_is_charged_too_and_is_quicker(monkeypatch):
    esp32, pico = (flooded(630, monkeypatch, profile=it)[0] for it in ("esp32", "pico"))
    assert 0.7 * pico < esp32 < 0.9 * pico


@pytest.mark.parametrize("ours", [True, False])
def test_in_a_flood_boards_stay_up_answer_and_say_that_they_are_overloaded(ours, monkeypatch):
    swarm = ssf.VirtualSwarm(2)
    with running(swarm) as fleet:
        nodes = [board.node for board in swarm.boards]
        assert [row["overloaded"] for row in ssf.status(fleet)] == [False, False]
        flood(swarm, 1500, ours)
        fleet.wait(60)
        rows = ssf.status(fleet)
        assert [board.node for board in swarm.boards] == nodes
        assert all(row["ok"] and row["overloaded"] and row["sample_rate"] for row in rows)
        monkeypatch.setattr(ssf, "connect", lambda _: fleet)
        assert ssf_here("status").stderr.count("is overloaded") == 2


@pytest.mark.slow
def test_the_doctor_names_overload():
    swarm = ssf.VirtualSwarm(4, ssf.Scene(profile="pico"))
    with ssf.connect(swarm) as fleet:
        flood(swarm, 1500, ours=False)
        failed = [check for check in ssf.doctor(fleet).checks if not check.ok]
    assert failed and all("overloaded" in check.detail for check in failed)


@pytest.mark.slow
def test_among_many_phones_calibration_scans_less_and_the_run_converges():
    swarm = ssf.VirtualSwarm(6, ssf.Scene(profile="pico"))
    with ssf.connect(swarm) as fleet:
        flood(swarm, 1500, ours=False)
        with pytest.warns(ssf.SwarmWarning, match="overloaded"):
            channel = ssf.calibrate(fleet)
        record = ssf.run(fleet, ssf.plan(channel), trials=5, start="wrong")
    interval_ms, window_ms, _ = channel.options.radio
    assert window_ms < interval_ms and record.converged == 5
    assert not any(counts["sheds"] for counts in record.health.values())


def test_a_scan_that_is_not_listening_costs_nothing():
    swarm = ssf.VirtualSwarm(1, ssf.Scene(profile="pico"))
    (board,) = swarm.boards
    with running(swarm):
        board.node.configure(
            ssf.NodeOptions(scan_interval_ms=20, scan_window_ms=5).settings().encode()
        )
        flood(swarm, 1500)
        swarm.clock.sleep(5)
    assert board.node.radio.sheds == 0 < board.node.samples


class Hook:
    def __init__(self, lines=0, sleep_s=0.0):
        self.lines, self.sleep_s = lines, sleep_s

    def preference(self):
        time.sleep(self.sleep_s)
        for _ in range(self.lines // 2):
            pass


def test_a_slow_hook_shows_in_the_status_and_a_stuck_one_meets_the_watchdog():
    hooks = [Hook(), Hook(lines=1000), Hook(lines=6000), Hook(sleep_s=0.1), Hook()]
    swarm, sleep = (
        ssf.VirtualSwarm(5, ssf.Scene(profile="pico"), hook=hooks.__getitem__),
        time.sleep,
    )
    with running(swarm) as fleet:
        rows = ssf.status(fleet)
        assert [row["late_slots"] > 20 for row in rows] == [False, False, True, True, False]
        assert rows[0]["late_slots"] == rows[1]["late_slots"] == 0
        hooks[4].lines = 10**12
        fleet.wait(0.1)
        assert swarm.boards[4].node is None and time.sleep is sleep


def test_a_command_takes_its_time_and_delays_no_slot():
    swarm = ssf.VirtualSwarm(1, ssf.Scene(profile="pico"))
    (board,) = swarm.boards
    with running(swarm):
        for _ in range(30):
            began, reply = swarm.clock.now(), b""
            board.port.write(framing.encode(framing.COMMAND, 1, "status"))
            while not reply:
                swarm.clock.sleep(0.001)
                reply = board.port.read()
            assert 0.02 < swarm.clock.now() - began < 0.06
        assert board.node.late_slots == 0
