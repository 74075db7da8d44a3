"""Stopping robots over the air: soon, for any number of them, and only for the key's holder."""

import asyncio
import json
import os
import signal

import pytest
from helpers import wait_for

import ssf_swarm as ssf
from ssf_node import advert, encoding, stop_relay
from ssf_node.modes import IDLE, RUNNING
from ssf_swarm.cli import app
from ssf_swarm.experiment.connect import connect_by_air
from ssf_swarm.fleet.ble import fleet as ble_fleet
from ssf_swarm.fleet.control import batches, commands, configuration
from ssf_swarm.fleet.control.clock_sync import BoardClock
from ssf_swarm.fleet.control.timetable import AgentState, Timetable, TimetableStep
from ssf_swarm.fleet.deploy.key import ensure_key
from ssf_swarm.fleet.stop import stop_all
from ssf_swarm.virtual.ble.bleak_backend import VirtualAdapter

DELAY_S, WORST_DELAY_S = 10, 30  # As docs/robots.md promises.
WORST = {"connection_interval_ms": 150, "faults": {"connection_breaks": 0.02}}
DRIVING = ssf.NodeOptions(slot_ms=125, motors=(4, 5))
LONG = Timetable([AgentState(0, 0)] * 3, 500, 20)


@pytest.fixture
def robots(monkeypatch):
    """Makes the swarm that `--boards ble` finds."""

    def make(count, **scene):
        swarm = ssf.VirtualSwarm(count, ssf.Scene(**{"loss": 0.3} | scene), key=ensure_key())
        monkeypatch.setattr(ble_fleet, "Adapter", lambda: VirtualAdapter(swarm))
        return swarm

    return make


def begin_batch(fleet, table_for=lambda _: LONG, after_s=1):
    def send(board, moment):
        yield from configuration.commit(DRIVING.settings().encode())
        return (yield from batches.send(board, table_for(board), 5, moment, BoardClock()))

    moment, sent = fleet.together(send, fleet.working, 0)
    fleet.wait(moment + after_s - fleet.clock.now())
    return sent


def stop_times(swarm):
    """Fills with the seconds from now at which each board's motors or batch stopped."""
    times, began = {}, swarm.clock.now()

    def look():
        for board, motors in zip(swarm.boards, swarm.air.room.motors, strict=True):
            if board.node and board.node.mode == IDLE and not motors.any():
                times.setdefault(board.id, swarm.clock.now() - began)
        if len(times) < len(swarm.boards):
            swarm.clock.after(0.05, look)

    look()
    return times


def drives(swarm):
    return swarm.air.room.motors.any(axis=1).tolist()


def ids_of(boards):
    return ",".join(["ble", *(board.id for board in boards)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "scene", "delay_s"), [(4, {}, 4), (32, {}, 4), (8, WORST, WORST_DELAY_S)]
)
def test_one_connection_stops_any_number_of_robots(robots, count, scene, delay_s):
    swarm = robots(count, **scene)
    with ssf.connect("ble") as fleet:
        sent = begin_batch(fleet)
        assert all(drives(swarm))
        times, began = stop_times(swarm), fleet.clock.now()
        stop_all(fleet)
        assert len(times) == count and max(times.values()) < delay_s
        assert fleet.clock.now() - began < delay_s + 4
        fleet.each(lambda board: sent[board].fetch(), fleet.boards[:2])
    assert sent[fleet.boards[0]].trials[0].ended == "stopped"


@pytest.mark.slow
def test_ctrl_c_in_a_batch_stops_the_motors_and_closes_the_record(robots):
    swarm, times = robots(6), []
    with ssf.connect("ble") as fleet:
        planned = ssf.plan(ssf.calibrate(fleet, DRIVING), m=400)

        def press_once_all_drive():
            if all(drives(swarm)):
                times.append(stop_times(swarm))
                os.kill(os.getpid(), signal.SIGINT)
                # Virtual time flies, so hold it until the main thread has passed the word.
                wait_for(lambda: asyncio.get_running_loop()._ready)
            else:
                swarm.clock.after(2, press_once_all_drive)

        press_once_all_drive()
        with pytest.raises(KeyboardInterrupt):
            ssf.run(fleet, planned, trials=5, out="out")
    assert len(times[0]) == 6 and max(times[0].values()) < DELAY_S
    assert not any(drives(swarm)) and not ssf.load_record("out").complete


@pytest.mark.slow
@pytest.mark.parametrize("how", ["batch", "calibration", "run without end", "begun by cable"])
def test_ssf_stop_from_another_process_does_not_first_meet_every_robot(robots, how, capsys):
    swarm, data = robots(12), DRIVING.settings().encode()

    def start(_):
        yield from configuration.commit(data)
        yield from commands.start(swarm.clock.now(), 0)

    with ssf.connect(swarm if "cable" in how else "ble") as fleet:
        if how == "batch":
            begin_batch(fleet)
        elif how == "calibration":
            fleet.together(lambda _, at: commands.start(at, 900, data), fleet.boards, 900)
        else:
            fleet.starting(start, fleet.boards)
        fleet.wait(10)
    assert all(drives(swarm))
    times = stop_times(swarm)
    app(["stop", "--boards", "ble", "--json"], standalone_mode=False)
    assert len(times) == 12 and max(times.values()) < 4
    assert [row["ok"] for row in json.loads(capsys.readouterr().out)["boards"]] == [True] * 12


def test_connecting_leaves_a_batch_alone_and_stop_reaches_it(robots):
    swarm = robots(4)
    with ssf.connect("ble") as fleet:
        begin_batch(fleet)
    with ssf.connect("ble") as fleet:
        assert all("`ssf stop`" in board.error for board in fleet.boards)
        stop_all(fleet)  # They are another job's.
        assert all(drives(swarm))
        assert ssf.stop(fleet) == fleet.working == fleet.boards
    assert not any(drives(swarm))


@pytest.mark.parametrize("after_s", [-2, 5], ids=["waiting", "between trials"])
def test_robots_that_are_not_on_the_air_hear_it_too(robots, after_s):
    swarm = robots(8)
    with ssf.connect("ble") as fleet:
        begin_batch(fleet, lambda _: Timetable([AgentState(0, 0)] * 3, 0.1, 600), after_s)
        times = stop_times(swarm)
        stop_all(fleet)
    assert len(times) == 8 and max(times.values()) < 4


def test_it_spreads_beyond_the_first_robots_range_and_to_silenced_and_mute_ones(robots):
    apart = [
        {"receivers": [i], "senders": [j for j in range(10) if abs(i - j) > 1], "loss": 1}
        for i in range(10)
    ]
    swarm = robots(10, links=apart)
    silenced = Timetable(LONG.starts, 500, steps=[TimetableStep(0.5, "silence")])
    with connect_by_air(swarm, ensure_key()) as fleet:
        begin_batch(fleet, lambda board: silenced if board is fleet.boards[5] else LONG)
        swarm.boards[9].ble.fall_mute()
        times = stop_times(swarm)
        stop_all(fleet)
    first_s, last_s = min(times.values()), max(times.values())
    assert len(times) == 10 and first_s < 4 and last_s - first_s < 9 * 0.6  # Nine hops.


def test_a_robot_that_hears_no_other_is_visited_and_a_dead_one_delays_nobody(robots):
    swarm = robots(10, links=[{"receivers": [7], "loss": 1}])
    with connect_by_air(swarm, ensure_key()) as fleet:
        begin_batch(fleet)
        swarm.boards[0].power_off()
        times = stop_times(swarm)
        assert ssf.stop(fleet) == fleet.boards[1:]
    assert len(times) == 9 and max(times.values()) < DELAY_S
    assert "cannot be reached" in fleet.boards[0].error


def test_a_stop_reaches_no_robot_that_was_not_named(robots):
    swarm = robots(8)
    for half in (swarm.boards[:4], swarm.boards[4:]):
        with ssf.connect(ids_of(half)) as fleet:
            begin_batch(fleet)
    assert [board.ok for board in ssf.halt(ids_of(swarm.boards[:2]))] == [True] * 2
    assert drives(swarm) == [False] * 2 + [True] * 6
    times = stop_times(swarm)
    ssf.halt(ids_of(reversed(swarm.boards[4:])))
    assert drives(swarm) == [False] * 2 + [True] * 2 + [False] * 4 and max(times.values()) < 3


def test_a_wrong_key_stops_nothing(robots):
    swarm = robots(3)
    with ssf.connect("ble") as fleet:
        begin_batch(fleet)
        forged = stop_relay.stop_token(bytes(32), fleet.boards[0].cohort.encode())
    with connect_by_air(swarm, bytes(32)) as fleet:
        assert ssf.stop(fleet) == []
    assert all("another swarm key" in board.error for board in fleet.boards)
    play(swarm, encoding.advertisement(1, 7, 0, advert.BEACON, 0) + forged)
    assert all(drives(swarm))


def test_a_recorded_stop_ends_no_later_batch(robots):
    swarm, recorded = robots(4), []
    with ssf.connect("ble") as fleet:
        begin_batch(fleet)
        for board in swarm.boards:
            board.ble.tamper(lambda data: recorded.append(data) or data)
        stop_all(fleet)
        call = next(data for data in recorded if len(data) == advert.CALL_SIZE)
        begin_batch(fleet)
        play(swarm, call)
        assert all(drives(swarm))
        # The same means do stop them, with this batch's token.
        play(
            swarm,
            call[: advert.SIZE]
            + stop_relay.stop_token(ensure_key(), fleet.boards[0].cohort.encode()),
        )
    assert not any(drives(swarm))


def play(swarm, packet):
    for _ in range(30):
        swarm.air.transmit(-1, bytes(6), 0, packet)
        swarm.clock.sleep(0.1)


def test_a_robot_of_the_first_release_is_named_if_it_is_in_a_trial(robots):
    swarm = robots(3)
    with ssf.connect("ble") as fleet:
        begin_batch(fleet)
    old = swarm.boards[0].node
    old.stop_relay.leave()
    old._status = lambda: RUNNING << 3 | advert.TIMED
    swarm.clock.sleep(1)
    boards = {board.id: board for board in ssf.halt("ble")}
    assert "`ssf flash`" in boards[swarm.boards[0].id].error
    assert drives(swarm) == [True, False, False]
