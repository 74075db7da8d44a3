"""Configuration, storage, timing, motors and the user hook."""

from bench import Bench, encoded, raises

from ssf_node import advert, modes, settings, store
from ssf_node.compat import TICKS_MAX, ticks_add, ticks_diff

MOTORS = (2, 4, 5)


def test_ticks_wrap():
    assert ticks_add(TICKS_MAX, 2) == 1
    assert (ticks_diff(1, TICKS_MAX), ticks_diff(TICKS_MAX, 1)) == (2, -2)


def test_a_timed_run_begins_and_ends_across_a_wrap():
    rig = Bench(now=TICKS_MAX - 600)
    rig.configure()
    rig.ask("start 1 %d 1000" % (TICKS_MAX - 100))
    seen = []
    for _ in range(4):
        rig.wait(450)
        seen.append(rig.node.mode)
    assert seen == [modes.WAITING, modes.RUNNING, modes.RUNNING, modes.IDLE]
    assert rig.ble.advertised is None


def test_a_repeated_start_is_harmless():
    rig = Bench().run(duration_ms=1000)
    rig.wait(1100)
    assert rig.ask("start 1 %d 1000" % rig.now) == ["ok"]
    assert rig.node.mode == modes.IDLE


def test_a_bad_configuration_changes_nothing():
    rig = Bench().run(m=33)
    before = dict(rig.files)
    falling = (9, 5, 9) * 4
    for values in (
        {"m": 0},
        {"role": 3},
        {"slot_ms": 100},
        {"artificial": falling},
        {"pins": (99, 255, 255)},
        {"pins": (255, 4, 255)},
        {"protocol": settings.SF},
    ):
        assert rig.configure(**values)[0] == "no", values
    rig.stage(encoded(m=44)[:-1])
    assert rig.ask("commit")[0] == "no"
    assert (rig.files, rig.node.settings.m, rig.node.mode) == (before, 33, modes.RUNNING)


def test_a_configured_board_starts_by_itself_and_stands_still():
    rig = Bench(Bench().run(m=33, role=1, pins=MOTORS).files)
    rig.wait(3000)
    assert (rig.node.mode, rig.node.settings.m) == (modes.RUNNING, 33)
    assert rig.ble.advertised[14] & advert.KIND == advert.SSF
    assert (rig.pins[4], rig.pins[5], rig.printed) == (0, 0, b"")


class PowerCut(Bench):
    bytes_left = 0

    def save(self, name, data):
        self.files[name] = data[: self.bytes_left]
        self.bytes_left -= len(data)
        if self.bytes_left < 0:
            raise OSError(5)


def test_a_power_cut_at_any_byte_leaves_the_last_good_settings():
    old, new = encoded(m=11), encoded(m=22)
    for cut in range(2 * len(new)):
        rig = PowerCut({"ssf_settings": old})
        for rig.bytes_left in (cut, cut // 3):
            assert raises(OSError, store.save, rig, new)
            assert Bench(rig.files).node.settings.m == 11, cut


def test_motors_walk_and_stop():
    for ending in ("stop", "time", "halt"):
        rig, seen = Bench().run(duration_ms=30000, pins=MOTORS), set()
        for _ in range(280):
            rig.wait(100)
            seen.add((rig.pins[4], rig.pins[5]))
        assert seen >= {(1, 1), (1, 0), (0, 1)}
        assert rig.pins[4] or rig.pins[5]
        if ending == "stop":
            rig.ask("stop")
        elif ending == "time":
            rig.wait(2100)
        else:
            rig.node.halt()
        assert (rig.pins[4], rig.pins[5]) == (0, 0), ending


def test_the_led_shows_the_opinion():
    rig = Bench().run(pins=(2, 255, 255))
    for opinion in (1, 0):
        rig.ask("state 0 %d 0 0 0 0" % opinion)
        rig.wait(400)
        assert rig.pins == {2: opinion}


class Hook:
    def __init__(self):
        self.sensed = None
        self.updates = []

    def preference(self):
        return 1 // self.sensed if self.sensed is not None else None

    def on_update(self, opinion, weak):
        self.updates.append((opinion, weak))


def test_a_hook_makes_a_source_and_hears_of_updates():
    rig = Bench(hook=Hook()).run(m=1, code=settings.DIRECT)
    rig.hook.sensed = 1
    rig.hear(9, 1, advert.SSF | advert.HAS_TAG | advert.HAS_VALUE | 2)
    rig.wait(600)
    assert (rig.ble.advertised[14] & 3, rig.hook.updates) == (3, [(0, 0)])


def test_a_hook_that_raises_stops_the_motors_and_not_the_node():
    rig = Bench(hook=Hook()).run(pins=MOTORS)
    rig.wait(1000)
    assert rig.pins[4] or rig.pins[5]
    rig.hook.sensed = 0
    rig.wait(3000)
    assert (rig.pins[4], rig.pins[5], rig.node.mode) == (0, 0, modes.RUNNING)
    assert rig.ask("status")[14] == "1"


def test_a_calibration_cut_short_gives_the_pins_back():
    rig = Bench().run(pins=MOTORS)
    rig.stage(encoded(pins=(12, 13, 14)))
    rig.ask("calibrate 9 %d 9000" % rig.now)
    rig.wait(1000)
    rig.run(pins=MOTORS).wait(1000)
    assert (rig.pins[13], rig.pins[14]) == (0, 0) and (rig.pins[4] or rig.pins[5])


def test_the_state_of_a_running_sf_cannot_be_set():
    rig = Bench().run(protocol=settings.SF, schedule=(2000, 300, 3, 2))
    assert rig.ask("state 0 0 0 0 -1 0")[0] == "no"
