"""The simulated adapter is as slow as BlueZ, and a round of visits as quick as that allows."""

import asyncio

import pytest
from bleak import BleakClient, BleakScanner
from bleak.exc import BleakError

import ssf_swarm as ssf
from ssf_node import gatt
from ssf_node.compat import ticks_diff
from ssf_swarm.experiment.connect import connect_by_air
from ssf_swarm.fleet.ble.pace import Pace
from ssf_swarm.fleet.control import batches, commands, configuration
from ssf_swarm.fleet.control.clock_sync import BoardClock
from ssf_swarm.fleet.control.timetable import AgentState, Timetable
from ssf_swarm.fleet.conversation import pipeline
from ssf_swarm.virtual.ble.bleak_backend import VirtualAdapter

KEY = bytes(range(32))
HOSTS = {
    "usual": {},
    "large MTU": {"mtu": 247},
    "slow": {"connection_interval_ms": 150},
    "slowest": {"connection_interval_ms": 300},
    "breaking": {"faults": {"connection_breaks": 0.02}},
    "worst": {
        "connection_interval_ms": 150,
        "faults": {"connection_breaks": 0.02, "link_lingers": True, "notify_fails": 0.1},
    },
    "dropping": {"faults": {"notifications_lost": 0.01}},
    "instant": {"adapter": "instant"},
}


def swarm_of(count, **scene):
    return ssf.VirtualSwarm(count, ssf.Scene(loss=0.1, **scene), key=KEY)


def with_bleak(swarm, script):
    """Runs `script(clients, timed)` with plain bleak, and nothing of ours in between."""
    swarm.wait_for_boot()
    adapter = VirtualAdapter(swarm)

    async def timed(awaitable):
        began = swarm.clock.now()
        await awaitable
        return swarm.clock.now() - began

    async def main():
        devices = await BleakScanner.discover(3, backend=adapter.scanner_backend)
        clients = [BleakClient(device, backend=adapter.client_backend) for device in devices]
        return await script(clients, timed)

    with asyncio.Runner(loop_factory=adapter.new_loop) as runner:
        return runner.run(main())


@pytest.mark.parametrize(
    ("host", "interval_s", "discovery_s", "disconnect_s"),
    [("usual", 0.045, 1, 2), ("slow", 0.15, 3.33, 2), ("instant", 0.0075, 0, 0)],
)
def test_each_step_takes_its_time(host, interval_s, discovery_s, disconnect_s):
    async def script(clients, timed):
        client = clients[0]
        assert discovery_s <= await timed(client.connect()) < discovery_s + 0.7
        await client.read_gatt_char(gatt.CHALLENGE)
        write = client.write_gatt_char(gatt.COMMANDS, bytes(16), response=True)
        assert await timed(write) == pytest.approx(2 * interval_s)
        client = clients[1]  # The first board would soon hang up by itself.
        await client.connect()
        return await timed(client.disconnect())

    took_s = with_bleak(swarm_of(2, **HOSTS[host]), script)
    assert took_s == pytest.approx(disconnect_s, abs=max(0.05, 2.5 * interval_s))


def test_connections_open_one_at_a_time_and_three_are_held():
    async def script(clients, timed):
        assert await timed(asyncio.gather(*(client.connect() for client in clients[:3]))) > 2
        with pytest.raises(TimeoutError):  # bleak hides BlueZ's refusal.
            await asyncio.wait_for(clients[3].connect(), 2)
        return clients[2].is_connected, clients[3].is_connected

    assert with_bleak(swarm_of(4), script) == (True, False)


@pytest.mark.parametrize(("mtu", "most"), [(23, 20), (185, 182)])
def test_a_write_without_response_is_limited_by_an_mtu_that_is_not_reported(mtu, most):
    async def script(clients, timed):
        await clients[0].connect()
        await clients[0].write_gatt_char(gatt.COMMANDS, bytes(most), response=False)
        with pytest.raises(BleakError, match="Failed to initiate"):
            await clients[0].write_gatt_char(gatt.COMMANDS, bytes(most + 1), response=False)
        return clients[0].mtu_size

    assert with_bleak(swarm_of(1, mtu=mtu), script) == 23


def test_a_scan_misses_half_of_the_advertisements_and_drops_repeats():
    swarm = swarm_of(2, adapter="macos")  # BlueZ also drops changes: see test_real_parts.py.
    with connect_by_air(swarm, KEY) as fleet:
        wanted = ssf.NodeOptions(slot_ms=125).settings().encode()
        at = fleet.clock.now() + 10
        fleet.each(lambda _: commands.start(at, 100, wanted), fleet.boards[:1])
        fleet.wait(at + 1 - fleet.clock.now())
    adapter, heard = VirtualAdapter(swarm), []

    async def scan():
        def note(_, advertisement):
            heard.append(advertisement.manufacturer_data[0xFFFF][3:6].hex())

        async with BleakScanner(note, backend=adapter.scanner_backend):
            await asyncio.sleep(50)

    with asyncio.Runner(loop_factory=adapter.new_loop) as runner:
        runner.run(scan())
    changing, idle = (heard.count(board.id) for board in swarm.boards)
    assert 0.4 < changing / 400 < 0.8 and idle == 1  # A slot holds one packet or two.


@pytest.mark.slow
@pytest.mark.parametrize("host", [host for host in HOSTS if host != "slowest"])
def test_round_s_foretells_a_round(host):
    with connect_by_air(swarm_of(12, **HOSTS[host]), KEY) as fleet:
        foretold, began = 3 * fleet.round_s(), fleet.clock.now()
        for _ in range(3):
            assert len(fleet.each(lambda _: commands.status())) == 12
        assert fleet.clock.now() - began == pytest.approx(foretold, rel=0.25)


def test_a_round_takes_little_more_than_opening_the_connections():
    with connect_by_air(swarm_of(12), KEY) as fleet:
        began = fleet.clock.now()
        fleet.each(lambda _: pipeline(commands.staging(bytes(600))))
        assert fleet.clock.now() - began < 12 * 1.2 + 4


@pytest.mark.slow
@pytest.mark.parametrize("host", HOSTS)
def test_a_long_conversation_arrives_whole_on_every_host(host):
    wanted = ssf.NodeOptions(slot_ms=125).settings()
    wanted.links = dict.fromkeys(range(60), (*wanted.artificial, 30000))
    swarm = swarm_of(4, **HOSTS[host])
    with connect_by_air(swarm, KEY) as fleet:
        assert len(fleet.each(lambda _: configuration.store(wanted.encode()))) == 4
    assert {board.node.stored for board in swarm.boards} == {wanted.encode()}


def test_a_dead_board_keeps_no_other_waiting():
    swarm = swarm_of(5)
    with connect_by_air(swarm, KEY) as fleet:
        swarm.boards[0].power_off()
        began = fleet.clock.now()
        statuses = fleet.each(lambda _: commands.status())
        assert max(status.at for status in statuses.values()) - began < fleet.lead_s()
    assert len(statuses) == 4 and "cannot be reached" in fleet.boards[0].error


@pytest.mark.parametrize("host", ["usual", "slow", "breaking"])
def test_boards_start_within_the_skew_that_the_fleet_allows_for(host):
    swarm = swarm_of(6, **HOSTS[host])
    table = Timetable([AgentState(0, 0)], 1)

    def send(board, moment):
        yield from configuration.commit(ssf.NodeOptions().settings().encode())
        yield from batches.send(board, table, 1, moment, BoardClock())

    with connect_by_air(swarm, KEY) as fleet:
        fleet.together(send, fleet.boards, 0)
        due_ms = [ticks_diff(it.node.batch.first_at, it.ticks_ms()) for it in swarm.boards]
        interval_s = HOSTS[host].get("connection_interval_ms", 45) / 1000
        assert (max(due_ms) - min(due_ms)) / 1000 < fleet.skew_s(0) < 4 * interval_s


def test_a_lead_follows_the_starts_of_its_own_kind():
    pace = Pace()
    pace.note_start(11, 0, 11.0, was_late=False)
    pace.note_start(11, 10, 31.0, was_late=False)
    leads_s = [pace.lead_s(11, long) for long in (0, 5, 10)]
    assert leads_s == pytest.approx([1.1 * took_s + 1 for took_s in (11, 21, 31)])
    pace.note_start(11, 0, 22.0, was_late=True)
    assert pace.lead_s(11, 0) == pytest.approx(1.2 * 22 + 1)
