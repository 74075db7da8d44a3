"""The real BleakScanner and BleakClient, on the virtual air."""

import os
from collections import Counter
from pathlib import Path

import pytest
from bleak.exc import BleakBluetoothNotAvailableError, BleakBluetoothNotAvailableReason, BleakError

import ssf_swarm as ssf
from ssf_node import framing, gatt
from ssf_node.auth import AuthSession
from ssf_node.batch_log import BatchLog
from ssf_swarm.experiment.connect import connect_by_air
from ssf_swarm.fleet.ble import fleet as ble_fleet
from ssf_swarm.fleet.control import commands
from ssf_swarm.fleet.deploy.key import ensure_key, key_path, load_key
from ssf_swarm.records.journal import BatchEntry, read_entries
from ssf_swarm.virtual.ble.bleak_backend import VirtualAdapter
from ssf_swarm.virtual.ble.gatt import Central

KEY = bytes(range(100, 132))


def robots(count, key=KEY, **faults):
    swarm = ssf.VirtualSwarm(count, ssf.Scene(faults=faults), key=key)
    for board in swarm.boards:
        board.port.problem = ssf.BoardError("has no cable.")
    return swarm


def test_the_whole_job_with_no_cable_and_connections_that_break(monkeypatch):
    updates, update = Counter(), BatchLog.update  # By batch, since a late start is made again.

    def counting(log, *arguments):
        updates[log._runner.batch.number] += 1
        update(log, *arguments)

    monkeypatch.setattr(BatchLog, "update", counting)
    swarm, seen = robots(8, connection_breaks=0.02, notify_fails=0.1), []
    with connect_by_air(swarm, KEY) as fleet:
        planned = ssf.plan(ssf.calibrate(fleet), target=0.999)
        record = ssf.run(fleet, planned, trials=10, start="wrong", out="out", watch=seen.append)
    assert (record.complete, record.incidents, record.converged) == (True, [], 10)
    assert updates.total() == sum(board.node.events.count for board in swarm.boards)
    assert len(record.events) == sum(
        updates[it.number] for it in read_entries(Path("out"), BatchEntry)
    )
    assert ssf.compare(record).verdict == "consistent"
    followed = [[set(it.opinions.values()) for it in seen if it.trial == k] for k in range(10)]
    heard = [[it - {None} for it in trial] for trial in followed]  # None is a board not heard yet.
    assert all(trial[0] <= {0} for trial in heard) and any({0} in trial for trial in heard)
    assert any(trial[-1] == {1} for trial in followed)
    stored = b"".join(path.read_bytes() for path in Path("out").iterdir())
    assert KEY not in stored and KEY.hex().encode() not in stored


@pytest.mark.slow
def test_a_trial_may_have_more_updates_than_the_first_release_could_keep():
    scene = ssf.Scene(loss=0.1, links=[{"receivers": [3], "loss": 0.6}])
    with ssf.connect("virtual-ble:4", scene=scene) as fleet:
        record = ssf.run(fleet, ssf.plan(ssf.calibrate(fleet), windows=50))
    assert record.complete and record.incidents == []
    assert record.history.events["window"].max() > 64


def test_driving_robots_are_stopped_over_the_air():
    swarm = robots(4)
    with connect_by_air(swarm, KEY) as fleet:
        channel = ssf.calibrate(fleet, ssf.NodeOptions(motors=(4, 5)))
        ssf.upload(fleet, ssf.plan(channel), start=True)
        fleet.wait(5)
        assert swarm.air.room.motors.any(axis=1).all()
        assert ssf.stop(fleet) == fleet.boards and not swarm.air.room.motors.any()
        assert {row["mode"] for row in ssf.status(fleet)} == {"idle"}


@pytest.mark.slow
def test_sf_with_no_cable():
    asked = ssf.Experiment(boards="virtual-ble:6", loss=0.2, protocol="sf", target=0.999, trials=3)
    record = ssf.run_experiment(asked)
    assert (record.converged, record.incidents) == (3, [])
    assert "SF on 6 virtual boards" in ssf.report(record, "out").page.read_text()


def test_boards_ble_finds_the_robots_for_every_command(monkeypatch):
    swarm = robots(4, ensure_key())
    monkeypatch.setattr(ble_fleet, "Adapter", lambda: VirtualAdapter(swarm, mtu=185))
    ids = sorted(board.id for board in swarm.boards)
    assert [board.id for board in ssf.devices("ble") if board.ok] == ids
    assert [board.id for board in ssf.devices(f"ble,{ids[2]}")] == [ids[2]]
    with ssf.connect("ble") as fleet:
        ssf.upload(fleet, ssf.plan(ssf.calibrate(fleet), target=0.9999), start=True)
        *_, last = ssf.watch(fleet, 10)
        assert last.opinions == dict.fromkeys(ids, 1)
        assert {row["mode"] for row in ssf.status(fleet)} == {"running"}


@pytest.mark.slow
def test_real_micropython_serves_the_real_bleak():
    with ssf.connect("micropython-ble:2", loss=0.1) as fleet:
        fleet.each(lambda _: commands.set_state(1, 0, [1, 2, 3, 4]))
        counts = [status.counts for status in fleet.each(lambda _: commands.status()).values()]
    assert (fleet.kind, counts) == ("micropython", [(1, 2, 3, 4)] * 2)


def test_a_wrong_key_is_named_and_a_board_with_no_key_is_out_of_reach():
    with connect_by_air(robots(1), bytes(32)) as fleet:
        assert "another swarm key" in fleet.boards[0].error
    with connect_by_air(robots(1, None), KEY) as fleet:
        assert "cannot be reached" in fleet.boards[0].error


def test_a_recorded_connection_played_again_changes_nothing():
    swarm, writes = robots(1), []
    (board,) = swarm.boards
    with connect_by_air(swarm, KEY) as fleet:
        receive = board.ble.receive_write
        board.ble.receive_write = lambda *write: (writes.append(write), receive(*write))
        fleet.each(lambda _: commands.set_state(1, 1, [5, 5, 5, 5]))
        assert board.node.protocol.window.counts == [5] * 4
        board.node.protocol.window.counts = [0] * 4
        fleet.wait(1)
        board.ble.accept(Central(23, print, lambda: None))
        for write in writes:
            receive(*write)
            fleet.wait(0.03)
    assert board.node.protocol.window.counts == [0] * 4 and not board.ble.connected


def test_the_host_refuses_a_reply_that_is_not_authentic():
    swarm = robots(1)
    with connect_by_air(swarm, KEY) as fleet:
        forged = AuthSession(bytes(32), 0, bytes(16), bytes(16), False).sign(
            framing.encode(framing.REPLY, 0, "ok")
        )
        ble = swarm.boards[0].ble
        ble.gatts_notify = lambda _, handle, data: ble._central.on_notify(handle, forged)
        assert fleet.each(lambda _: commands.stop()) == {}


def test_an_idle_connection_is_dropped():
    swarm = robots(2)
    swarm.clock.sleep(2)
    for board in swarm.boards:
        board.ble.accept(Central(23, print, lambda: None))
    swarm.clock.sleep(gatt.IDLE_TIMEOUT_MS / 1000 + 0.6)
    assert all(board.ble.on_air() and board.ble.connectable for board in swarm.boards)


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (
            BleakBluetoothNotAvailableError(
                "Bluetooth is turned off", BleakBluetoothNotAvailableReason.POWERED_OFF
            ),
            "Bluetooth is turned off",
        ),
        (
            BleakBluetoothNotAvailableError(
                "No Bluetooth adapters found.", BleakBluetoothNotAvailableReason.NO_BLUETOOTH
            ),
            "No Bluetooth adapters",
        ),
        (FileNotFoundError(2, "No such file or directory"), "no Bluetooth adapter can be reached"),
    ],
)
def test_no_adapter_or_bluetooth_off(error, message):
    adapter = VirtualAdapter(robots(1))

    async def start(self):
        raise error

    adapter.scanner_backend.start = start
    with pytest.raises(ssf.BoardError, match=message):
        ble_fleet.BleFleet(adapter, load_key, [])


def test_the_key_is_private_and_stays_the_same():
    with pytest.raises(ssf.InputError, match="no swarm key"):
        load_key()
    key = ensure_key()
    assert (ensure_key(), len(key), key_path().stat().st_mode & 0o777) == (key, 32, 0o600)
    assert os.listdir(key_path().parent) == [key_path().name]
    key_path().chmod(0o644)
    with pytest.raises(ssf.InputError, match="chmod 600"):
        load_key()


@pytest.mark.filterwarnings("ignore::ssf_swarm.SwarmWarning")
def test_a_dead_robot_or_a_failed_scan_does_not_end_the_run(monkeypatch):
    swarm = robots(5)
    with connect_by_air(swarm, KEY) as fleet:
        planned = ssf.plan(ssf.calibrate(fleet), {swarm.boards[4].id: 1}, m=2000)

        start, until = fleet._adapter.scanner_backend.start, fleet.clock.now() + 60

        async def refuse(scanner):  # Not for ever: BlueZ connects only to what it has lately heard.
            if fleet.clock.now() < until:
                raise BleakError("org.bluez.Error.InProgress")
            await start(scanner)

        def sabotage(task, done, total):
            swarm.boards[0].power_off()
            monkeypatch.setattr(fleet._adapter.scanner_backend, "start", refuse)

        record = ssf.run(fleet, planned, start="wrong", progress=sabotage)
    assert (record.converged, record.history.present.sum()) == (1, 4)


def test_robots_in_a_trial_can_be_watched_and_one_that_dies_shows_as_unknown(monkeypatch):
    swarm = robots(3, ensure_key())
    monkeypatch.setattr(ble_fleet, "Adapter", lambda: VirtualAdapter(swarm))
    with ssf.connect("ble") as fleet:
        ssf.upload(fleet, ssf.plan(ssf.calibrate(fleet)))
        fleet.wait(
            fleet.together(lambda _, at: commands.start(at, 99), fleet.boards, 99)[0]
            - swarm.clock.now()
        )
    with ssf.connect("ble") as fleet:
        assert all("until its trial" in board.error for board in fleet.boards)
        swarm.boards[2].power_off()
        *_, last = ssf.watch(fleet, 10)
    assert [id for id, opinion in last.opinions.items() if opinion is None] == [swarm.boards[2].id]
