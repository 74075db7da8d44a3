"""A timetable and its log, through a whole node."""

import struct
from binascii import a2b_base64, crc32

from bench import Bench

from ssf_node import advert, batch_log, modes, settings, timetable
from ssf_node.compat import TICKS_MAX, ticks_add

MOTORS = (2, 4, 5)
WHOLE = advert.SSF | advert.HAS_TAG | advert.HAS_VALUE


def table(trials=2, steps=(), states=(0,), log_bytes=500, gap=0, duration=2000, period=3000):
    data = bytearray()
    for number in (1, log_bytes, gap, trials, period, 0, duration, len(steps) // 2, steps, states):
        for part in number if isinstance(number, tuple) else (number,):
            while part > 127:
                data.append(part & 127 | 128)
                part >>= 7
            data.append(part)
    return bytes(data) + struct.pack("<I", crc32(data))


def give(rig, data, batch=7, after_ms=500):
    rig.stage(data)
    return rig.ask("timetable %d %d" % (batch, ticks_add(rig.now, after_ms)))


def armed(data, now=0, **values):
    rig = Bench(now=now)
    rig.configure(**values)
    assert give(rig, data) == ["ok"]
    return rig


def held(rig):
    """Batch, progress, size, full."""
    return [int(word) for word in rig.ask("batch")[4:]]


def test_trials_keep_their_times_across_a_wrap_and_motors_rest_between():
    rig, seen = armed(table(), TICKS_MAX - 1500, pins=MOTORS), []
    for ms in (400, 600, 2000, 1000, 2000):
        rig.wait(ms)
        seen.append((rig.node.mode, bool(rig.pins[4] or rig.pins[5])))
    rests, runs = (modes.WAITING, False), (modes.RUNNING, True)
    assert seen == [rests, runs, rests, runs, (modes.IDLE, False)]
    assert held(rig)[:2] == [7, timetable.DONE]


def test_a_repeat_changes_nothing():
    rig = armed(table())
    rig.wait(1000)
    assert rig.ask("timetable 7 500") == ["ok"]
    assert rig.node.mode == modes.RUNNING and held(rig)[2] == 3


def test_a_bad_timetable_leaves_the_one_in_force():
    rig, good = armed(table()), table()
    for data in (
        good[:-1],
        table(log_bytes=1 << 20),
        table(duration=3001),
        table(steps=(2001, batch_log.COUNT)),
        table(steps=(5, batch_log.END)),
        table(states=()),
        table(states=(4, 1, 1)),
        table(states=(4, 1 << 27, 0, 0, 0)),
        table(trials=1 << 30),
    ):
        assert give(rig, data, 8)[0] == "no", data
    assert held(rig)[:2] == [7, timetable.LIVE]


def test_whatever_ends_a_batch_restores_the_role_and_keeps_the_log():
    for ending in ("stop", "commit"):
        rig = armed(table(steps=(100, batch_log.PREFER + 1)), pins=MOTORS, role=0)
        rig.wait(1500)
        assert rig.node.protocol.preference == 1
        rig.ask("stop") if ending == "stop" else rig.configure(pins=MOTORS, role=0)
        rig.wait(3000)
        assert (rig.node.protocol.preference, rig.node.mode) == (0, modes.IDLE)
        assert (rig.pins[4], rig.pins[5], held(rig)[1]) == (0, 0, timetable.CANCELLED)
        assert a2b_base64(rig.ask("log 7 0")[1])[5] >> 3 == batch_log.STOPPED


def test_a_silent_node_neither_sends_nor_hears():
    rig = armed(table(steps=(500, batch_log.SILENCE, 500, batch_log.RESUME)))
    for ms, on_air in ((900, True), (300, False), (700, True)):
        rig.wait(ms)
        before = rig.node.samples
        rig.hear(9, ms, WHOLE)
        assert (bool(rig.ble.advertised), rig.node.samples > before) == (on_air, on_air)


def test_a_full_log_keeps_whole_records_and_the_trials_go_on():
    rig = armed(table(log_bytes=20), m=1)
    rig.wait(500)
    for frame in range(10):
        rig.hear(9, frame, WHOLE)
    rig.wait(3500)
    assert held(rig)[2:] == [3 + 2 * 6, 1] and rig.node.mode == modes.RUNNING


def test_the_last_of_many_updates_is_logged_once_the_gap_has_passed():
    rig = armed(table(gap=200), m=1, name="voter")
    rig.wait(500)
    for frame, symbol in enumerate((0, 1, 0, 1)):
        rig.hear(9, frame, advert.SF | advert.HAS_TAG | advert.HAS_VALUE | symbol)
    rig.wait(250)
    first, rest = (
        [batch_log.UPDATE << 3, 0, 1, 0, 0, 0],
        [batch_log.UPDATES << 3 | 7, 0, 3, 0, 1, 0, 0],
    )
    assert list(a2b_base64(rig.ask("log 7 3")[1])) == first + rest


def test_sf_begins_each_trial_at_its_first_phase():
    rig = armed(table(), protocol=settings.SF, code=1, schedule=(700, 100, 3, 2))
    shown = []
    for ms in (1000, 800, 2200, 800):
        rig.wait(ms)
        shown.append(rig.ble.advertised[14] & 1)
    assert shown == [0, 1, 0, 1]
