"""MicroPython only. Whole polls of a running node, in a crowd, allocate nothing.

Each run crosses the wrap of the ticks with its counters at their tops, where a 31-bit build would
make a long integer.
"""

import sys
from array import array

import micropython
from bench import Bench, allocated, encoded, scan_result
from check_timetable import give, table

from ssf_node import advert, batch_log, encoding, modes, settings
from ssf_node.compat import TICKS_MAX

BLUR = array("H", (30000, 31000, 32000, 900, 31000, 32000, 900, 1800, 32000, 900, 1800, 2700))
SENDERS = [0xFFFFFF - 976 * at for at in range(64)]  # Eight to a row of the decoder's table.
NOISY = {"m": 50, "artificial": BLUR, "injected": BLUR, "pins": (2, 4, 5)}
STEP_MS = 5
STEPS = 600


class Hook:
    def preference(self):
        return None

    def on_update(self, opinion, weak):
        pass


def bench():
    rig = Bench({"ssf_key": bytes(32)}, Hook(), TICKS_MAX - 1500)
    rig.node.samples = TICKS_MAX - 100
    return rig


def crowd(kind):
    halves = (kind | advert.HAS_TAG | 2, kind | advert.HAS_VALUE | 1)
    events = [
        scan_result(encoding.advertisement(1, sender, frame, halves[half], 0))
        for frame in range(4)
        for half in range(2)
        for sender in SENDERS
        if (sender // 16 + frame + half) % 4  # Some halves are lost.
    ]
    return events + [scan_result(b""), scan_result(bytes(advert.CALL_SIZE))]


def live(rig, events):
    for step in range(STEPS):
        hear(rig, events, 2 * step)
        rig.now = rig.now - TICKS_MAX - 1 + STEP_MS & TICKS_MAX
        rig.node.poll()


def hear(rig, events, at):
    rig.ble.handler(5, events[at % len(events)])
    rig.ble.handler(5, events[(at + 1) % len(events)])


def assert_allocates_nothing(rig, kind):
    node, events = rig.node, crowd(kind)
    rig.wait(300)
    mode, frame = node.mode, rig.ble.advertised[13]
    micropython.heap_lock()
    try:
        live(rig, events)
    finally:
        micropython.heap_unlock()
    # Under the lock a large call frame falls back to the stack, so count allocations too.
    before = allocated()
    live(rig, events)
    assert allocated() == before, allocated() - before
    # A node outlives a MemoryError in an agent or a hook, and tells of it here.
    assert not node.protocol.fault and not node.hook_failed, node.protocol.fault
    assert node.mode == mode >= modes.RUNNING and rig.now < 5000
    assert rig.ble.advertised[13] - frame & 0xFF >= 20
    assert node.tally or (300 < node.samples < 5000 and node.events.count > 0), node.samples


def test_the_lock_catches_a_long_integer():
    def double(number):
        micropython.heap_lock()
        try:
            return 2 * number
        except MemoryError:
            return None
        finally:
            micropython.heap_unlock()

    largest = sys.maxsize >> 1
    assert largest in (TICKS_MAX, (1 << 62) - 1)
    assert double(largest >> 1) == largest - 1 and double(largest) is None


def test_ssf():
    assert_allocates_nothing(bench().run(**NOISY), advert.SSF)


def test_ssf_with_a_p_for_each_link_in_a_timed_run():
    links = {sender: array("H", list(BLUR) + [30000]) for sender in SENDERS}
    assert_allocates_nothing(bench().run(60_000, links=links, **NOISY), advert.SSF)


def test_sf_through_all_its_phases():
    rig = bench().run(protocol=settings.SF, schedule=(1200, 100, 30, 20), **NOISY)
    assert_allocates_nothing(rig, advert.SF)


def test_majority():
    assert_allocates_nothing(bench().run(name="majority", **NOISY), advert.SF)


def test_voter():
    assert_allocates_nothing(bench().run(name="voter", m=1), advert.SF)


def test_ssf_that_draws_h_samples_a_frame():
    rig = bench().run(options={settings.H: bytes([5])}, **NOISY)
    assert_allocates_nothing(rig, advert.SSF)
    assert 4 * rig.node.frames < rig.node.protocol.window.taken <= 5 * rig.node.frames


def test_a_calibration():
    rig = bench()
    rig.stage(encoded(injected=BLUR))
    assert rig.ask("calibrate 1 %d 60000" % rig.now) == ["ok"]
    assert_allocates_nothing(rig, advert.CALIBRATION)
    assert sum(rig.node.tally.fetch(0)[2:]) > 6


def test_a_timetable_s_trial_with_every_kind_of_step():
    kinds = (
        batch_log.PREFER,
        batch_log.OVERWRITE,
        batch_log.SILENCE,
        batch_log.RESUME,
        batch_log.COUNT,
    )
    steps = tuple(number for kind in kinds * 2 for number in (550, kind))
    rig = bench()
    rig.configure(**NOISY)
    data = table(1, steps, (7, 1, 2, 3, 4), log_bytes=4000, duration=9000, period=9000)
    assert give(rig, data, after_ms=0) == ["ok"]
    assert_allocates_nothing(rig, advert.SSF)
    assert int(rig.ask("batch")[6]) > 500
