"""A mixed swarm of ESP32s and Picos, under each thing that real boards do."""

import numpy as np
import pytest

import ssf_swarm as ssf
from ssf_node import framing, timetable
from ssf_swarm.experiment.job import prepare
from ssf_swarm.fleet.control import commands

pytestmark = pytest.mark.filterwarnings("ignore::ssf_swarm.SwarmWarning")

FAULTS = {
    "old controllers": {"old_controller": True},
    "first packet at once": {"first_packet_late": False},
    "first packet late": {"first_packet_late": True},
    "advertising fails": {"advertise_fails": 0.2},
    "scans die": {"scan_dies_every_s": 40},
    "200 strangers": {"strangers": 200},
    "ticks wrap while calibrating": {"ticks_wrap_after_s": 8},
    "opening the port resets": {"opening_port": "resets"},
    "opening the port holds in reset": {"opening_port": "holds in reset"},
    "waits end on a tick": {"coarse_waits": True},
    "damaged lines": {"line_damage": 0.05},
}


def swarm_of(count=6, loss=None, **faults):
    return ssf.VirtualSwarm(count, ssf.Scene(loss=loss, faults=faults), seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_a_mixed_swarm_converges(name):
    swarm = swarm_of(**FAULTS[name])
    with ssf.connect(swarm) as fleet:
        # A dead scan costs a board 1.5 s, so its windows must be longer than that.
        planned = ssf.plan(ssf.calibrate(fleet), m=200)
        record = ssf.run(fleet, planned, trials=5, start="wrong")
    assert (record.converged, len(planned.boards), record.incidents) == (5, 6, [])
    assert [board.ble.handler_error for board in swarm.boards] == [None] * 6
    assert (planned.calibration.options.slot_ms == 125) == (name == "old controllers")
    restarts, errors = (
        sum(h[k] for h in record.health.values()) for k in ("radio_restarts", "radio_errors")
    )
    assert (restarts > 0) == (name in ("scans die", "200 strangers", "old controllers"))
    assert (errors > 0) == (name in ("advertising fails", "old controllers"))


def test_ticks_wrap_in_the_middle_of_a_trial(channel):
    swarm = swarm_of(8, 0.2, ticks_wrap_after_s=6)
    with ssf.connect(swarm) as fleet:
        assert swarm.boards[0].ticks_ms() > 2**29
        record = ssf.run(fleet, ssf.plan(channel, m=150), start="wrong")
    times = record.events["time_s"].reshape(8, -1)
    assert record.converged == 1 and np.allclose(np.diff(times), 150 / 74.7, atol=0.3)


def test_the_watchdog_brings_back_a_pico_whose_radio_hangs(channel):
    swarm = swarm_of(8, 0.2, activation_hangs=0.5)
    swarm.clock.sleep(1)
    assert any(board.node is None for board in swarm.boards)
    swarm.clock.sleep(120)
    with ssf.connect(swarm) as fleet:
        assert ssf.run(fleet, ssf.plan(channel), trials=3, start="wrong").converged == 3


def test_with_5_percent_of_lines_damaged_every_event_arrives_once(channel):
    swarm, made = swarm_of(8, 0.2, line_damage=0.05), {}
    with ssf.connect(swarm) as fleet:
        for board in swarm.boards:
            events, made[board.id] = board.node.events, []

            def add(counts, bits, add=events.add, log=made[board.id], node=board.node):
                log.append((node.batch, (*counts, bits >> 1, bits & 1)))
                add(counts, bits)

            events.add = add
        record = ssf.run(fleet, ssf.plan(channel), trials=20, start="wrong")
    for i, board in enumerate(record.plan.boards):
        own = record.events[record.events["board"] == i]
        # A batch that some board heard of too late is cancelled, and sent again.
        kept = [event for batch, event in made[board] if batch.state == timetable.DONE]
        assert [(*e["counts"], e["weak"], e["opinion"]) for e in own] == kept
        assert len(own) >= 80


@pytest.mark.parametrize("profile", [0, 1], ids=["esp32", "pico"])
def test_a_board_keeps_its_pace_when_nobody_reads_or_its_input_overflows(profile, channel):
    swarm = swarm_of(8, 0.2)
    with ssf.connect(swarm) as fleet:
        ssf.upload(fleet, ssf.plan(channel), start=True)
        board = swarm.boards[profile]
        for _ in range(100):
            board.port.write(framing.encode(framing.COMMAND, 1, "status") * 40)
            fleet.wait(0.1)
        assert board.node.samples == pytest.approx(swarm.boards[4].node.samples, rel=0.05)
        assert len(fleet.each(lambda _: commands.status())) == 8


def test_stalled_writes_cost_a_board_no_frames_once_the_host_stops_asking(channel):
    swarm = swarm_of(8, 0.2, write_stalls=True)
    with ssf.connect(swarm) as fleet:
        planned = ssf.plan(channel, target=0.999)
        ssf.upload(fleet, planned, start=True)
        board, other = swarm.boards[2], swarm.boards[4]

        def frames_behind(asked):
            before = other.node._frame - board.node._frame
            for left in range(asked, asked - 50, -1):
                if left > 0:
                    board.port.write(framing.encode(framing.COMMAND, 1, "status"))
                swarm.clock.sleep(0.1)
            return (other.node._frame - board.node._frame - before + 128) % 256 - 128

        assert frames_behind(asked=20) > 5
        assert abs(frames_behind(asked=0)) <= 2
        assert ssf.run(fleet, planned, trials=3, start="wrong").converged == 3


def test_a_named_source_that_is_mute_is_given_as_the_cause():
    swarm = swarm_of(6, 0.1)
    swarm.boards[2].ble.mute = True
    asked = ssf.Experiment(sources={swarm.boards[2].id: 1})
    with (
        ssf.connect(swarm) as fleet,
        pytest.warns(ssf.SwarmWarning, match="is mute"),
        pytest.raises(ssf.BoardError, match=r"(?s)lost its plurality.*is mute"),
    ):
        prepare(fleet, asked)


def test_calibration_names_deaf_and_mute_boards():
    swarm = swarm_of(6, 0.1)
    swarm.boards[2].ble.mute = True
    swarm.boards[4].ble.tamper(lambda data: None)
    with ssf.connect(swarm) as fleet:
        channel = ssf.calibrate(fleet)
    errors = [board.error for board in fleet.boards]
    assert f"board {swarm.boards[2].id} (virtual:2) is mute" in errors[2] and "is deaf" in errors[4]
    assert len(channel.boards) == errors.count(None) == 4


def running_while(swarm, channel, *happenings, **sources):
    with ssf.connect(swarm) as fleet:
        for delay_s, action in happenings:
            swarm.clock.after(delay_s, action)
        planned = ssf.plan(channel, ssf.Sources(**sources), m=150)
        return ssf.run(fleet, planned, trials=5, start="wrong", out="out")


def test_a_board_that_reboots_or_is_replugged_rejoins_and_the_record_says_so(channel):
    swarm = swarm_of(8, 0.2)
    first, second = swarm.boards[3], swarm.boards[4]
    happenings = (3, first.reboot), (12, second.port.unplug), (25, second.port.plug_in)
    record = running_while(swarm, channel, *happenings)
    told = {}
    for incident in record.incidents:
        told.setdefault(incident.board, []).append(incident.what)
    assert told == {first.id: ["rebooted"], second.id: ["lost", "rejoined", "rebooted"]}
    assert record.history.present[-1].all() and record.history.converged[-1]
    assert all(board["ok"] for board in record.boards())


def test_boards_are_known_by_id_when_their_ports_swap(channel):
    swarm = swarm_of(8, 0.2)
    one, other = swarm.boards[3], swarm.boards[4]

    def swap():
        one.port, other.port = other.port, one.port
        for board in (one, other):
            board.port._board = board
            board.read, board.write = board.port.board_read, board.port.board_write
            board.port.plug_in()

    with ssf.connect(swarm) as fleet:
        swap()
        fleet.each(lambda _: commands.status())
        fleet.wait(8)
        assert [(b.id, b.port) for b in fleet.working[3:5]] == [
            (one.id, "virtual:4"),
            (other.id, "virtual:3"),
        ]


def test_the_run_goes_on_while_the_sources_have_their_plurality(channel):
    swarm = swarm_of(8, 0.2)
    record = running_while(swarm, channel, (3, swarm.boards[0].power_off), ones=2)
    assert record.complete and record.converged == 5
    assert "gave no answer" in record.boards()[0]["error"]


def test_the_run_stops_when_they_lose_it(channel):
    swarm = swarm_of(8, 0.2)
    with pytest.raises(ssf.BoardError, match="lost its plurality"):
        running_while(swarm, channel, (3, swarm.boards[0].port.unplug))
    record = ssf.load_record("out")
    assert record.ending.startswith("failed") and record.history.trials == 1
    assert {board.node.mode for board in swarm.boards[1:]} == {0}


@pytest.mark.parametrize("back_after_s", [1, 50])
def test_a_board_that_misses_the_calibration_is_stopped_when_it_returns(back_after_s, channel):
    swarm = swarm_of(8, 0.2)
    stray = swarm.boards[7]
    with ssf.connect(swarm) as fleet:
        ssf.upload(fleet, ssf.plan(channel, {stray.id: 0}))
        swarm.clock.after(7, stray.port.unplug)
        swarm.clock.after(7 + 8 + back_after_s, stray.port.plug_in)
        record = ssf.run(fleet, ssf.plan(ssf.calibrate(fleet), m=150), trials=6, start="wrong")
    assert stray.node.mode == 0 and "Calibrate again" in record.boards()[7]["error"]
    assert record.converged >= 5


def test_a_calibration_is_kept_when_the_run_cannot_begin():
    with pytest.raises(ssf.InputError, match="limit"):
        ssf.run_experiment(ssf.Experiment(boards="virtual:4", m=10**7, out="out"))
    assert len(ssf.load_calibration("out").boards) == 4
