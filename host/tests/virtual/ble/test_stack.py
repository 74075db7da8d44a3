"""The stand-in for `bluetooth.BLE` must be as strict as the real ones, and the air as lossy."""

import errno
import subprocess
import sys

import numpy as np
import pytest
from helpers import radios

import ssf_swarm as ssf
from ssf_swarm.virtual.ble.gatt import Central
from ssf_swarm.virtual.ble.stack import Hang


def listen(radio, *window):
    heard = []
    radio.irq(lambda event, data: heard.append((data[2], bytes(data[4]))))
    radio.gap_scan(0, *window)
    return heard


CLOSE = {"positions": [(0, 0), (0.1, 0)]}
FULL = (30_000, 30_000)


def test_a_default_scan_hears_almost_nothing_and_type_2_means_not_connectable():
    for window, low, high in (((), 0, 30), (FULL, 850, 960)):
        time, sender, receiver = radios("esp32", "pico", **CLOSE)
        heard = listen(receiver, *window)
        sender.gap_advertise(100_000, b"x", connectable=False)
        time.sleep(100)
        assert low <= len(heard) <= high and set(heard) <= {(2, b"x")}


def test_calls_that_raise():
    _, esp32, pico = radios("esp32", "pico", faults={"old_controller": True})
    esp32.gap_scan(0)
    with pytest.raises(OSError) as already:
        esp32.gap_scan(0)
    assert already.value.errno == errno.EALREADY
    with pytest.raises(TypeError):
        pico.gap_scan(duration_ms=0)
    with pytest.raises(ValueError, match="unknown config"):
        pico.config(rxbuf=100)
    with pytest.raises(OSError, match="too long"):
        esp32.gap_advertise(100_000, bytes(32))
    with pytest.raises(Hang):
        pico.gap_advertise(100_000, bytes(32))


def test_a_refused_interval_silences_nimble_and_leaves_btstack_at_its_last_one():
    time, esp32, pico = radios("esp32", "pico", faults={"old_controller": True})
    for radio in (esp32, pico):
        radio.gap_advertise(200_000, b"x", connectable=False)
    with pytest.raises(OSError) as refused:
        esp32.gap_advertise(20_000, b"y", connectable=False)
    pico.gap_advertise(20_000, b"y", connectable=False)
    time.sleep(10)
    assert (refused.value.errno, esp32.packets) == (-530, 0)
    assert (pico.on_air(), pico.packets) == (b"y", 48)


def test_a_second_activation_restarts_only_an_esp32():
    _, *both = radios("esp32", "pico")
    for radio in both:
        radio.gap_advertise(100_000, b"x")
        radio.active(True)
    assert [radio.on_air() for radio in both] == [None, b"x"]


def test_kept_event_data_is_poisoned_and_a_raising_handler_is_dropped():
    time, sender, receiver = radios("esp32", "pico", **CLOSE)
    kept = []

    def careless(event, data):
        kept.append(data[4])
        return kept[0][0]

    receiver.irq(careless)
    receiver.gap_scan(0, *FULL)
    sender.gap_advertise(100_000, b"x")
    time.sleep(5)
    assert len(kept) == 2 and "released" in str(receiver.handler_error)


def test_a_connection_stops_advertising_and_writes_are_cut():
    _, *both = radios("esp32", "pico")
    for radio in both:
        ((handle,),) = radio.gatts_register_services([("s", [("c", 8)])])
        radio.gap_advertise(100_000, b"x")
        radio.accept(Central(100, print, lambda: None))
        assert radio.on_air() is None
        radio.receive_write(handle, bytes(range(50)))
        assert radio.gatts_read(handle) == bytes(range(20))
        radio.gatts_set_buffer(handle, 200)
        radio.receive_write(handle, bytes(range(100)))
        assert radio.gatts_read(handle) == bytes(range(95, 100))
        radio.break_connection()
    assert [radio.on_air() for radio in both] == [None, b"x"]


def share_heard(count, **scene):
    time, *made = radios(*["esp32"] * count, **scene)
    heard = listen(made[0], *FULL)
    for radio in made[1:]:
        radio.gap_advertise(20_000, b"x")
    time.sleep(20)
    return len(heard) / (20 / 0.025 * (count - 1))


def test_loss_emerges_from_distance_and_from_crowding():
    near, at_range = (share_heard(2, positions=[(0, 0), (x, 0)], range_m=4) for x in (0.5, 4))
    ring = [(2, 2), *((2 + np.cos(a) / 2, 2 + np.sin(a) / 2) for a in np.arange(24))]
    assert near > 0.9 and 0.25 < at_range < 0.7
    assert share_heard(25, positions=ring, range_m=4) < near - 0.2


def test_a_radio_is_deaf_while_it_sends():
    shares = []
    for sending in (False, True):
        time, sender, receiver = radios("esp32", "esp32", **CLOSE)
        heard = listen(receiver, *FULL)
        sender.gap_advertise(20_000, b"x")
        if sending:
            receiver.gap_advertise(20_000, b"y")
        time.sleep(200)
        shares.append(len(heard) / 8000)
    assert shares[0] - shares[1] == pytest.approx(0.056, abs=0.02)


CUT_SHORT = """
import bluetooth
host_link = bluetooth.host_link
ble, line = bluetooth.BLE(), host_link.stream
class Interrupted:
    def __init__(self, after):
        self.read, self.write = line.read, line.write
        def step(what):
            getattr(line, after)(5 if after == "read" else what)
            raise KeyboardInterrupt
        setattr(self, after, step)
for after in ("write", "read"):
    host_link.stream = Interrupted(after)
    try:
        ble.active(True)
    except KeyboardInterrupt:
        host_link.stream = line
        print(ble.config("mac")[1][3:].hex())
"""


@pytest.mark.slow
def test_a_ctrl_c_inside_a_driver_does_not_mix_up_its_later_answers():
    with ssf.MicroPythonSwarm(1, blank=True) as swarm:
        (board,) = swarm.boards
        command = [sys.executable, "-m", "mpremote", "connect", board.port_name, "exec"]
        said = subprocess.check_output([*command, CUT_SHORT], text=True, timeout=60)
    assert said.split() == [board.id] * 2
