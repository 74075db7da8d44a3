"""What NimBLE (`esp32`) and BTstack (`pico`) do: the stand-in acts it out, and we survive it."""

import errno

import pytest
from helpers import radios

import ssf_swarm as ssf
from ssf_node import modes, settings
from ssf_swarm.channel.options import SLOTS_MS
from ssf_swarm.experiment.connect import connect_by_air
from ssf_swarm.fleet.control import commands, configuration
from ssf_swarm.fleet.stop import restart
from ssf_swarm.virtual.ble.gatt import Central
from ssf_swarm.virtual.ble.stack import Hang

KEY = bytes(range(32))
SERVICES = [("service", [("characteristic", 8)])]
by_profile = pytest.mark.parametrize("profile", ["esp32", "pico"])


def errno_of(call, *arguments):
    try:
        call(*arguments)
    except OSError as error:
        return error.errno
    return None


def swarm_of(count, profile, **faults):
    return ssf.VirtualSwarm(count, ssf.Scene(loss=0.1, profile=profile, faults=faults), key=KEY)


def settings_for(slot_ms=125, m=1000):
    wanted = ssf.NodeOptions(slot_ms=slot_ms).settings()
    wanted.m = m
    return wanted.encode()


def set_running(fleet, seconds=0, **options):
    def begin(_):
        yield from configuration.store(settings_for(**options))
        yield from commands.start(fleet.clock.now(), 0)
        if seconds:
            yield from commands.start(fleet.clock.now() + 1, seconds)

    assert len(fleet.starting(begin, fleet.boards)) == len(fleet.boards)


def health(swarm):
    return [(board.node.radio.restarts, board.node.radio.errors) for board in swarm.boards]


def test_nimble_refuses_to_advertise_over_a_connection_that_it_has_not_reported():
    time, *both = radios("esp32", "pico")
    events = [], []
    for radio, seen in zip(both, events, strict=True):
        radio.irq(lambda event, _, seen=seen: seen.append(event))
        radio.accept(Central(23, print, lambda: None, interval_s=0.045))
    assert events == ([], [1])
    assert [errno_of(radio.gap_advertise, 100_000, b"x") for radio in both] == [errno.ENOMEM, None]
    time.sleep(0.14)
    assert events == ([1], [1])


@pytest.mark.parametrize(
    ("profile", "count", "rounds", "scene"),
    [("esp32", 4, 50, {}), ("pico", 4, 50, {}), ("esp32", 2, 8, {"connection_interval_ms": 150})],
)
def test_200_connections_to_running_boards_restart_no_radio(profile, count, rounds, scene):
    swarm = ssf.VirtualSwarm(count, ssf.Scene(loss=0.1, profile=profile, **scene), key=KEY)
    activations = []
    with connect_by_air(swarm, KEY) as fleet:
        set_running(fleet)
        for ble in (board.ble for board in swarm.boards):
            ble.active = lambda on, active=ble.active: (activations.append(on), active(on))
        for _ in range(rounds):
            found = [status.mode for status in fleet.each(lambda _: commands.status()).values()]
            assert found == [modes.RUNNING] * count
    assert (activations, health(swarm)) == ([], [(0, 0)] * count)


def test_btstack_fails_to_advertise_without_a_word():
    _, esp32, pico = radios("esp32", "pico", faults={"advertise_fails": 1})
    assert errno_of(esp32.gap_advertise, 100_000, b"x") == errno.EIO
    assert (errno_of(pico.gap_advertise, 100_000, b"x"), pico.on_air()) == (None, None)


def test_only_btstack_falls_mute_and_only_a_restart_cures_it():
    _, esp32, pico = radios("esp32", "pico", faults={"falls_mute": 0.1})
    for _ in range(100):
        for radio in (esp32, pico):
            radio.gap_advertise(100_000, b"x")
    assert (esp32.on_air(), pico.on_air()) == (b"x", None)
    pico.active(False)
    pico.active(True)
    pico.gap_advertise(100_000, b"x")
    assert pico.on_air() == b"x"


def test_by_cable_a_mute_board_counts_no_error_and_is_cured_by_a_restart():
    swarm = swarm_of(3, "pico")
    with ssf.connect(swarm) as fleet:
        set_running(fleet)
        swarm.boards[1].ble.fall_mute()
        fleet.wait(5)
        assert swarm.boards[1].ble.on_air() is None and health(swarm)[1] == (0, 0)
        assert restart(fleet, fleet.boards[1:2]) == fleet.boards[1:2]
        fleet.wait(1)
    assert swarm.boards[1].ble.on_air() and swarm.boards[1].node.mode == modes.IDLE


def test_by_air_a_board_that_fell_mute_is_restarted_through_another_and_loses_nothing():
    swarm = swarm_of(4, "pico")
    mute = swarm.boards[2]
    with connect_by_air(swarm, KEY) as fleet:
        set_running(fleet, seconds=20, m=20)
        fleet.wait(10)
        mute.ble.fall_mute()
        fleet.wait(15)
        boot, began = mute.node.boot, fleet.clock.now()
        statuses = fleet.each(lambda _: commands.status())
        assert list(statuses) == fleet.boards and fleet.clock.now() - began < 25
    assert [status.radio_restarts for status in statuses.values()] == [0, 0, 1, 0]
    assert (mute.node.boot, statuses[fleet.boards[2]].events > 5) == (boot, True)


def test_a_mute_board_that_no_call_reaches_restarts_its_radio_in_the_end():
    swarm = swarm_of(1, "pico")
    swarm.clock.sleep(5)
    swarm.boards[0].ble.fall_mute()
    swarm.clock.sleep(180)
    with connect_by_air(swarm, KEY) as fleet:
        assert fleet.working


def test_nimble_blocks_for_four_round_trips_to_advertise():
    _, *both = radios("esp32", "pico")
    blocked = {}
    for radio in both:
        radio.on_block = lambda seconds, radio=radio: blocked.update({radio.profile: seconds})
        radio.gap_advertise(100_000, b"x")
    assert blocked == {"esp32": 0.004}


@by_profile
def test_boards_keep_the_fastest_slot_though_a_call_blocks(profile):
    swarm = swarm_of(2, profile)
    with ssf.connect(swarm) as fleet:
        set_running(fleet, slot_ms=SLOTS_MS[0])
        fleet.wait(12)
    assert [sum(board.node.shown) for board in swarm.boards] == pytest.approx(
        [12 / 0.09] * 2, abs=4
    )


@by_profile
def test_a_refused_interval_leaves_a_board_able_to_run_at_a_longer_one(profile):
    scene = ssf.Scene(profile=profile, faults={"old_controller": True})
    swarm = ssf.VirtualSwarm(3, scene)
    with ssf.connect(swarm) as fleet:
        set_running(fleet, slot_ms=SLOTS_MS[0])
        fleet.wait(3)
        assert all((errors > 0) == (profile == "esp32") for _, errors in health(swarm))
        set_running(fleet, slot_ms=125)
        fleet.wait(5)
    assert min(sum(board.node.read) for board in swarm.boards) > 30


@by_profile
def test_no_service_is_registered_while_scanning_or_advertising(profile):
    _, radio = radios(profile)
    for begin, end in ((0, None), (100_000, None)):
        call = radio.gap_advertise if begin else radio.gap_scan
        call(begin)
        assert errno_of(radio.gatts_register_services, SERVICES) == errno.EBUSY
        call(end)
        assert errno_of(radio.gatts_register_services, SERVICES) is None


@by_profile
def test_secrets_are_asked_for_inside_activation(profile):
    _, radio = radios(profile)
    radio.active(False)
    seen = []
    radio.irq(lambda event, _: seen.append((event, radio.active())))
    radio.active(True)
    assert seen == [(29, False), (30, False)]


@by_profile
def test_the_service_is_there_after_an_old_programs_scan_and_after_a_restart(profile):
    swarm = swarm_of(2, profile)
    board = swarm.boards[0]
    board.ble.active(True)
    board.ble.gap_scan(0)
    with connect_by_air(swarm, KEY) as fleet:
        set_running(fleet)
        fleet.wait(1)
        board.ble.freeze_scan()
        fleet.wait(15)
        assert len(fleet.each(lambda _: commands.status())) == 2
    assert (health(swarm)[0], board.ble.handler_error) == ((1, 0), None)


def test_calls_on_an_unknown_connection_or_an_inactive_stack():
    _, *both = radios("esp32", "pico")
    notified = [errno_of(radio.gatts_notify, 9, 16, b"x") for radio in both]
    assert notified == [errno.ENOTCONN, errno.EINVAL]
    assert [radio.gap_disconnect(9) for radio in both] == [False, True]
    for radio in both:
        radio.active(False)
        assert errno_of(radio.gatts_write, 16, b"x") == errno.ENODEV


@by_profile
@pytest.mark.parametrize("mishap", ["link", "stack"])
def test_a_link_or_a_stack_that_goes_down_before_the_reply_costs_one_connection(profile, mishap):
    swarm = swarm_of(2, profile)
    with connect_by_air(swarm, KEY) as fleet:
        board = swarm.boards[0]

        def go_down():
            del board.free_heap
            board.ble.break_connection() if mishap == "link" else board.ble.active(False)
            return -1

        board.free_heap = go_down
        assert len(fleet.each(lambda _: commands.status())) == 2
    assert (health(swarm)[0][0], board.ble.handler_error) == (mishap == "stack", None)


def test_a_pico_stops_its_scan_for_a_write_to_flash():
    swarm = swarm_of(3, "pico", flash_write_panics=True)
    board = swarm.boards[0]
    with ssf.connect(swarm) as fleet:
        set_running(fleet)
        fleet.wait(1)
        boot, samples = board.node.boot, board.node.samples
        fleet.each(lambda _: configuration.store(settings_for(m=999)))
        fleet.wait(1)
    assert (board.node.boot, settings.decode(board.node.stored).m) == (boot, 999)
    assert board.node.samples > samples
    with pytest.raises(Hang):
        board.save("anything", b"")
