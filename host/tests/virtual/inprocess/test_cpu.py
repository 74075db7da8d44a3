"""Virtual boards pay for their work as a Pico would."""

import time

import ssf_swarm as ssf
from ssf_node import advert, encoding, framing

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


def flooded(per_s, profile="pico", seconds=4):
    """Late slots and overflows of a board that hears 16 senders, each frame twice."""
    swarm = ssf.VirtualSwarm(1, ssf.Scene(profile=profile))
    (board,), body = swarm.boards, advert.SSF | advert.HAS_TAG | advert.HAS_VALUE
    with running(swarm):
        for count in range(per_s * (seconds + 1)):
            if count == per_s:
                late, lost = board.node.late_slots, board.node.radio.overflows
            packet = encoding.advertisement(1, count % 16, count // 32 % 256, body, 0)
            board.ble.heard += 1
            board.ble.listener(5, [0, b"", 2, -60, packet])
            swarm.clock.sleep(1 / per_s)
    return board.node.late_slots - late, board.node.radio.overflows - lost


def test_a_pico_falls_behind_near_the_rates_of_an_emulated_rp2040():
    """That ran late from 1,800 advertisements a second, and overflowed from 2,500. Within 20%."""
    assert flooded(1440) == (0, 0)
    late, lost = flooded(2000)
    assert late > 20 and lost == 0
    assert flooded(3000)[1] > 1000


def test_an_esp32_is_quicker():
    assert flooded(1700, "esp32")[0] < flooded(1700)[0] / 4


def test_the_air_s_packets_are_charged_and_so_are_strangers():
    swarm = ssf.VirtualSwarm(2, ssf.Scene(loss=0, profile="pico"))
    with running(swarm):
        for _ in range(4000):
            swarm.air.transmit(0, b"", 2, encoding.advertisement(1, 7, 0, advert.SSF, 0))
            swarm.clock.sleep(1 / 4000)
        assert [board.node.late_slots > 5 for board in swarm.boards] == [False, True]
        late = swarm.boards[0].node.late_slots
        for _ in range(32_000):  # Half of them are lost.
            swarm.air.transmit(-1, b"", 2, b"")
            swarm.clock.sleep(1 / 32_000)
        assert swarm.boards[0].node.late_slots > late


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
