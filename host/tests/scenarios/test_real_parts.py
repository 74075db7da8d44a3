"""Boards at their real pace, on stacks and adapters that are as awkward as the real ones."""

import random
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import MAJORITY_FILE
from old_firmware import flash_release

import ssf_swarm as ssf
from ssf_node import framing, modes
from ssf_node.commands import Commands
from ssf_swarm.experiment.connect import connect_by_air
from ssf_swarm.fleet.ble import fleet as ble_fleet
from ssf_swarm.fleet.cable import ports
from ssf_swarm.fleet.control import commands, configuration
from ssf_swarm.fleet.conversation import pipeline
from ssf_swarm.fleet.deploy.bundle import firmware
from ssf_swarm.protocols.registry import find
from ssf_swarm.virtual.ble.bleak_backend import VirtualAdapter
from ssf_swarm.virtual.inprocess.board import VirtualBoard

pytestmark = pytest.mark.filterwarnings("ignore::ssf_swarm.SwarmWarning")

KEY = bytes(32)
LARGE_FILE = MAJORITY_FILE + "".join(
    f"\n\ndef unused_{n}(x):\n    return x + {n}\n" for n in range(400)
)
by_link = pytest.mark.parametrize("link", ["cable", "air"])
by_profile = pytest.mark.parametrize("profile", ["esp32", "pico"])


def swarm_of(count, **scene):
    return ssf.VirtualSwarm(count, ssf.Scene(**{"loss": 0.1} | scene), key=KEY)


def connected(swarm, link="air"):
    return connect_by_air(swarm, KEY) if link == "air" else ssf.connect(swarm)


def errors(outcomes):
    return [outcome.board.error for outcome in outcomes]


@pytest.fixture
def executed(monkeypatch):
    """Each command that a board carried out, with its seconds. `delays` makes a verb slower."""
    done, delays, execute = [], {}, Commands._execute

    def timed(self, verb, args):
        cpu = self._node.hardware.cpu
        began = cpu.free_at
        cpu.work(delays.get(verb, 0))
        try:
            return execute(self, verb, args)
        finally:
            done.append((" ".join([verb, *args]), cpu.free_at - began))

    monkeypatch.setattr(Commands, "_execute", timed)
    return SimpleNamespace(done=done, delays=delays)


@by_link
@pytest.mark.parametrize("seconds", [0.3, 3.5, 7])
@pytest.mark.parametrize("command", ["status", "digest main.py"])
def test_a_slow_command_is_done_once_and_answered(link, seconds, command, executed):
    with connected(swarm_of(1), link) as fleet:
        executed.delays[command.split()[0]] = seconds
        assert fleet.each(lambda _: pipeline([command])), fleet.boards[0].error
        fleet.wait(10)
    assert [text for text, _ in executed.done].count(command) == 1


def test_a_command_whose_reply_was_lost_is_answered_again_and_not_done_again(executed):
    swarm = swarm_of(1)
    port = swarm.boards[0].port
    with ssf.connect(swarm):
        for _ in range(2):
            port.write(framing.encode(framing.COMMAND, 77, "digest main.py"))
            swarm.clock.sleep(1)
            assert framing.decode(framing.REPLY, port.read().rstrip()) == (77, ["ok"])
    assert [text for text, _ in executed.done].count("digest main.py") == 1


@by_link
def test_a_command_that_outlasts_the_watchdog_is_named_as_too_slow(link, executed):
    with connected(swarm_of(1), link) as fleet:
        executed.delays["commit"] = 9
        assert not fleet.each(lambda _: configuration.store(ssf.NodeOptions().settings().encode()))
    (board,) = fleet.boards
    assert board.reason is ssf.Reason.TOO_SLOW and "`commit`" in board.error


@pytest.mark.parametrize("command", ["status", "digest main.py"])
def test_a_board_that_is_gone_is_named_within_seconds(command):
    swarm = swarm_of(1)
    with ssf.connect(swarm) as fleet:
        swarm.boards[0].power_off()
        began = fleet.clock.now()
        fleet.each(lambda _: pipeline([command]))
        assert fleet.boards[0].reason is ssf.Reason.NO_ANSWER and fleet.clock.now() - began < 13


@pytest.mark.slow
@by_link
@by_profile
@pytest.mark.parametrize("slowness", [1, 3, 10])
def test_an_update_a_large_protocol_a_run_and_a_stop_at_any_pace(link, profile, slowness):
    Path("large.py").write_text(LARGE_FILE)
    assert 16_000 <= len(LARGE_FILE) <= 16_384
    swarm = swarm_of(3, profile=profile, slowness=slowness)
    with connected(swarm, link) as fleet:
        assert errors(ssf.update(fleet, protocol="large.py")) == [None] * 3
        assert {(it.build, it.node.mode) for it in swarm.boards} == {(firmware().build, 2)}
        channel = ssf.calibrate(fleet)
        for planned in (
            ssf.plan(channel, target=0.999),
            ssf.plan(channel, protocol="large.py", m=20),
        ):
            record = ssf.run(fleet, planned, trials=2, start="wrong")
            assert record.complete and record.history.present.all(), record.incidents
        ssf.upload(fleet, planned, start=True)
        assert ssf.stop(fleet) == fleet.boards
    assert {board.node.mode for board in swarm.boards} == {modes.IDLE}


@by_profile
def test_no_step_of_an_update_is_long_and_one_that_changes_nothing_is_quick(
    profile, executed, monkeypatch
):
    swarm = swarm_of(1, profile=profile)
    (board,) = swarm.boards
    old = {
        name.replace(firmware().build, "01d01d01"): it for name, it in firmware().modules.items()
    }
    board.files |= old | {"ssf/01d01d01/ssf_node/kept": b"", "ssf_hook.py": b"# old"}
    board.files["ssf/01d01d01/ssf_node/runner.mpy"] += b"older"
    Path("hook.py").write_text("# new" * 1500)
    with ssf.connect(swarm) as fleet:
        assert errors(ssf.update(fleet, hook="hook.py")) == [None]
        assert max(executed.done, key=lambda step: step[1])[1] <= 0.5
        assert not [name for name in board.files if "01d01d01" in name]
        began = fleet.clock.now()
        (outcome,) = ssf.update(fleet)
        assert outcome.board.ok and not outcome.changed and fleet.clock.now() - began < 2


@by_link
@by_profile
@pytest.mark.parametrize(("commit", "version"), [("2b900e3", "0.1.0"), ("6360e81", "0.2.0")])
def test_boards_of_earlier_releases_take_this_build(commit, version, link, profile, monkeypatch):
    swarm = swarm_of(1, profile=profile)
    flash_release(monkeypatch, commit, swarm.boards)
    with connected(swarm, link) as fleet:
        assert fleet.boards[0].identity.firmware == version
        assert errors(ssf.update(fleet)) == [None]
        assert fleet.boards[0].identity.firmware == ssf.__version__


def test_one_that_is_too_slow_for_that_by_air_is_sent_to_a_cable(monkeypatch):
    swarm = swarm_of(1, profile="esp32", slowness=3)
    flash_release(monkeypatch, "2b900e3", swarm.boards)
    with connected(swarm) as fleet:
        (outcome,) = ssf.update(fleet)
    assert outcome.board.reason is ssf.Reason.TOO_SLOW and "by cable" in outcome.board.error


@pytest.mark.slow
@by_profile
@pytest.mark.parametrize("mtu", [23, 247])
def test_500_broken_connections_leak_no_heap(profile, mtu):
    swarm, rng, broken = swarm_of(1, profile=profile, mtu=mtu), random.Random(0), []
    (board,) = swarm.boards
    accept = board.ble.accept

    def lose(central):
        if board.ble._central is central and len(broken) < 500:
            broken.append(central)
            board.ble.lose_link()

    def doomed(central):
        accept(central)
        swarm.clock.after(rng.uniform(0.9, 2.5), lose, central)

    with connected(swarm) as fleet:
        board.ble.accept, boot = doomed, board.node.boot
        while len(broken) < 500:
            fleet.each(lambda _: pipeline(["status"] * 60))
        assert fleet.each(lambda _: commands.status())
    assert board.ble.leaked < 4096 and board.node.boot == boot


def test_a_connection_that_nimble_never_reports_ends_within_12_s():
    swarm, lasted = swarm_of(1, profile="esp32", faults={"unreported_connections": 0.25}), []
    ble = swarm.boards[0].ble
    accept = ble.accept

    def timed(central):
        began, on_disconnect = swarm.clock.now(), central.on_disconnect
        central.on_disconnect = lambda: (lasted.append(swarm.clock.now() - began), on_disconnect())
        accept(central)

    # Windows keeps the link up, so only the board can end it.
    ble._faults = swarm.air.scene.faults.model_copy(update={"link_lingers": True})
    swarm.air.scene = swarm.air.scene.model_copy(update={"faults": ble._faults})
    ble.accept = timed
    with connected(swarm) as fleet:
        assert all(fleet.each(lambda _: commands.status()) for _ in range(20))
        fleet.wait(12)
    assert not ble.connected and len(lasted) > 24 and max(lasted) < 12


@by_link
def test_a_board_that_ends_its_timetable_late_keeps_its_trial(link, channel):
    swarm = swarm_of(8, loss=0.2)
    late, due = swarm.boards[0], []

    def fall_behind(task, done, total):
        if done > 0.5 and not due:
            due.append(done)
            late._first_tick -= 500 if link == "cable" else 1800

    with connected(swarm, link) as fleet:
        record = ssf.run(fleet, ssf.plan(channel), progress=fall_behind)
    assert record.history.present.all() and record.incidents == []


@pytest.mark.parametrize("dies_after_s", [1.0, 2.5, 3.4])
def test_a_scan_that_dies_in_the_search_for_a_slot_does_not_slow_the_swarm(dies_after_s):
    swarm = ssf.VirtualSwarm(6)
    with ssf.connect(swarm) as fleet:
        swarm.clock.after(0.6 + dies_after_s, swarm.boards[2].ble.freeze_scan)
        assert ssf.calibrate(fleet).options.slot_ms == 45


def long_conversation(_):
    return pipeline(commands.staging(bytes(3900)) * 2)


def test_the_limit_of_a_full_adapter_is_learned(caplog):
    caplog.set_level("INFO", "ssf_swarm")
    with connected(swarm_of(8, connection_interval_ms=150)) as fleet:
        assert len(fleet.each(long_conversation)) == 8
    assert 0 < caplog.text.count("TimeoutError") <= 2


def test_a_device_that_bluez_has_forgotten_is_scanned_for_and_no_limit_is_inferred():
    with connected(swarm_of(6)) as fleet:
        fleet.clock.sleep(40)
        heard_at = fleet._adapter.heard_at

        def script(board):
            yield "status"
            heard_at.update(dict.fromkeys(heard_at, 0))  # As in a round that takes over 30 s.
            yield from pipeline(["status"] * 20)

        assert len(fleet.each(script)) == 6 and fleet._pool._most_held >= 3


def test_the_view_stays_live_though_linux_filters_changed_advertisements():
    swarm = swarm_of(3)
    with connected(swarm) as fleet:
        still = ssf.NodeOptions().settings()
        still.m = 10**6
        fleet.each(lambda _: configuration.store(still.encode()))
        fleet.each(lambda _: commands.start(fleet.clock.now(), 0))
        for number, snapshot in enumerate(ssf.watch(fleet, 60)):
            held = number // 10 % 2  # It changes every 5 s, and is to show within 3 s.
            assert number % 10 < 6 or set(snapshot.opinions.values()) == {held}
            for board in swarm.boards:
                board.node.protocol.set_opinions(held, held)


def test_a_pico_that_resets_itself_starts_its_protocol_file_at_once():
    swarm = swarm_of(1, profile="pico")
    Path("mine.py").write_text(MAJORITY_FILE)
    with ssf.connect(swarm) as fleet:
        wanted = ssf.NodeOptions().settings().encode()
        fleet.each(lambda it: configuration.configure(it, find("mine.py"), lambda *_: wanted))
        for _ in range(8):
            fleet.each(lambda _: commands.reboot())
            fleet.wait(4)
            assert swarm.boards[0].node.mode == modes.RUNNING


def test_a_bridge_that_macos_shows_twice_is_one_port(monkeypatch):
    found = {"cu.SLAB_USBtoUART": "20-1", "cu.usbserial-0001": "20-1", "cu.usbserial-2": "20-2"}
    listing = [
        SimpleNamespace(device=f"/dev/{name}", vid=0x10C4, pid=0xEA60, location=location)
        for name, location in found.items()
    ]
    monkeypatch.setattr(ports.list_ports, "comports", lambda: listing)
    assert ports.likely_ports() == ["/dev/cu.usbserial-0001", "/dev/cu.usbserial-2"]


def test_a_host_that_drops_writes_when_its_queue_is_full_still_sends_a_file():
    Path("large.py").write_text(LARGE_FILE)
    swarm = swarm_of(2, adapter="macos")
    with ble_fleet.BleFleet(VirtualAdapter(swarm), lambda: KEY, []) as fleet:
        wanted, began = ssf.NodeOptions().settings().encode(), fleet.clock.now()
        fleet.each(lambda it: configuration.configure(it, find("large.py"), lambda *_: wanted))
        assert fleet.clock.now() - began < 60
    assert {board.files["ssf_protocol.py"].decode() for board in swarm.boards} == {LARGE_FILE}


def test_the_test_boot_of_an_old_esp32_c6_lasts_as_long_as_any(monkeypatch):
    def timer_s(version, speed):
        described = f"esp32 {version} ESP32C6_module_with_ESP32C6"
        monkeypatch.setattr(VirtualBoard, "describe", lambda board: f"{board.build} {described}")
        swarm, orders = swarm_of(1, faults={"timer_speed": speed}), []
        save = swarm.boards[0].save
        swarm.boards[0].save = lambda *file: (orders.append(dict([file])), save(*file))
        with ssf.connect(swarm) as fleet:
            assert errors(ssf.update(fleet)) == [None]
        (order,) = (it["ssf/trial"] for it in orders if "ssf/trial" in it)
        return int(order.split()[1]) / speed

    assert timer_s("1.25.0", 2) == timer_s("1.26.0", 1)


def test_boards_that_cost_no_time_run():
    with ssf.connect("virtual:3", scene=ssf.Scene(slowness=0)) as fleet:
        assert ssf.run(fleet, ssf.plan(ssf.calibrate(fleet)), trials=2).converged == 2
