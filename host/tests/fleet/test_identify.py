"""Names, blinking, LEDs, the battery and a spare robot."""

from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from helpers import wait_for

import ssf_swarm as ssf
from ssf_node import settings
from ssf_node.modes import RUNNING
from ssf_swarm.experiment.connect import connect_by_air
from ssf_swarm.experiment.job import deploy
from ssf_swarm.fleet.ble import fleet as ble_fleet
from ssf_swarm.fleet.cable.fleet import SerialFleet
from ssf_swarm.fleet.control import commands, configuration
from ssf_swarm.fleet.deploy.key import ensure_key
from ssf_swarm.fleet.identify import blink
from ssf_swarm.virtual.ble.bleak_backend import VirtualAdapter

NAMES = ["=1+1", "<b>Zoë $x^$", "7"]


@pytest.mark.slow
@pytest.mark.parametrize("by_air", [False, True])
def test_on_real_micropython(by_air):
    key, scene = ensure_key(), ssf.Scene(adapter="instant", slowness=0.2)
    with ssf.MicroPythonSwarm(2, scene, key=key) as swarm:
        rgb, low = swarm.boards

        def open_fleet():
            return connect_by_air(swarm, key) if by_air else ssf.connect(swarm)

        def shows(opinion, role):
            def script(board):
                wanted = ssf.NodeOptions(led="8:rgb" if board.id == rgb.id else "8:low").settings()
                wanted.role = role
                yield from configuration.store(wanted.encode())
                yield from commands.set_state(opinion, opinion, [0] * 4)

            assert len(fleet.each(script)) == 2

        with open_fleet() as fleet:
            assert ssf.set_name(fleet, rgb.id, NAMES[1]).ok
            shows(1, settings.NOT_SOURCE)
            wait_for(lambda: (rgb.colours.get(8), low.pins.get(8)) == ((0, 0, 40), 0))
            shows(0, 0)
            wait_for(lambda: (rgb.colours[8], low.pins[8]) == ((128, 0, 0), 1))
            assert len(fleet.each(lambda board: blink(board, 4))) == 2
            wait_for(lambda: rgb.colours[8] == (96, 96, 96))
            wait_for(lambda: rgb.colours[8] == (0, 0, 0))
            wait_for(lambda: low.pins[8] == 0)
            wait_for(lambda: (rgb.colours[8], low.pins[8]) == ((128, 0, 0), 1))
        with swarm.air.timeline.lock:
            rgb.reboot()
        with open_fleet() as fleet:
            assert fleet.names == {rgb.id: NAMES[1]}


def test_each_blinks_in_turn_and_one_with_no_led_says_so():
    swarm, told = ssf.VirtualSwarm(2), []
    with ssf.connect(swarm) as fleet:
        esp32, pico = ssf.identify(fleet, progress=lambda task, *_: told.append(task))
    assert "--led 2" in esp32.error and pico.ok and set(told) == {f"blinking {pico.id}"}
    with ssf.connect(swarm) as fleet:
        assert (
            ssf.identify(fleet, [esp32.id.upper()], led="13:rgb")[0].ok and swarm.boards[0].colours
        )


@pytest.mark.parametrize(
    "name", ["a,b", "abcdef", "ble", "/dev/x", "COM3", "x" * 49, "a\x1b", "taken"]
)
def test_a_name_that_could_mislead_is_refused(name):
    with ssf.connect("virtual:2") as fleet:
        ssf.set_name(fleet, fleet.boards[1].id, "taken")
        with pytest.raises(ssf.InputError):
            ssf.set_name(fleet, fleet.boards[0].id, name)


@pytest.mark.slow
def test_a_name_stands_for_an_id_and_stays_text():
    hook = SimpleNamespace(battery_mv=lambda: 3712.5)
    with ssf.connect("virtual:5", loss=0.1, hook=lambda index: hook if index else None) as fleet:
        for board, name in zip(fleet.boards[1:], NAMES, strict=False):
            ssf.set_name(fleet, board.id, name)
        assert [row["battery_mv"] for row in ssf.status(fleet)[:2]] == [None, 3712]
        silence = [{"at_s": 2, "do": "silence", "boards": ["7"]}]
        channel = ssf.calibrate(fleet, ssf.NodeOptions(led="2:low"))
        planned = ssf.plan(channel, {NAMES[1]: 1}, seconds=20, disturbances=silence)
        record = ssf.run(fleet, planned, out="run")
    assert (planned.preferences[2], planned.disturbances[0].boards) == (1, (3,))
    assert record.health[planned.boards[1]]["battery_mv"] == 3712
    page = ssf.report("run").page.read_text()
    assert f"&lt;b&gt;Zoë $x^$ ({planned.boards[2]})" in page and "<b>Zo" not in page
    assert set(pd.read_csv("run/events.csv")["name"].dropna()) == {"'=1+1", *NAMES[1:]}


def test_by_air_boards_are_chosen_and_stopped_by_name(monkeypatch):
    swarm = ssf.VirtualSwarm(3, key=ensure_key())
    monkeypatch.setattr(ble_fleet, "Adapter", lambda: VirtualAdapter(swarm))
    with ssf.connect(swarm) as fleet:
        ssf.set_name(fleet, swarm.boards[2].id, "ada")
        ssf.upload(fleet, ssf.plan(ssf.calibrate(fleet), m=100), start=True)
    ada, missing = ssf.halt("ble,ada,bob")
    assert (ada.id, ada.ok, missing.reason) == (swarm.boards[2].id, True, ssf.Reason.NO_PORT)
    assert [board.node.mode == RUNNING for board in swarm.boards] == [True, True, False]


def test_a_later_upload_keeps_the_kind_of_led(channel):
    with ssf.connect(swarm := ssf.VirtualSwarm(8)) as fleet:
        with_led = channel.model_copy(update={"options": ssf.NodeOptions(led="13:rgb", slot_ms=45)})
        for each in (with_led, channel):
            ssf.upload(fleet, ssf.plan(each))
    assert swarm.boards[0].node.settings.wiring() == (13, 255, 255, settings.WS2812)


@pytest.mark.parametrize("has_run", [True, False])
def test_a_spare_joins_a_deployed_swarm(has_run):
    swarm = ssf.VirtualSwarm(7, ssf.Scene(loss=0.2))
    swarm.wait_for_boot()
    with SerialFleet(swarm.open_ports()[:6], swarm.clock) as fleet:
        planned = ssf.plan(ssf.calibrate(fleet), ssf.Sources(1, 0), m=700 if has_run else None)
        ssf.run(fleet, planned, out="run") if has_run else planned.calibration.save(Path("run"))
        ssf.upload(fleet, planned, start=True)
    with SerialFleet(swarm.open_ports()[6:], swarm.clock) as alone:
        deploy(alone, ssf.Experiment(calibration="run"))
        alone.each(lambda _: commands.set_state(0, 0, [0] * 4))
        alone.wait(2 * planned.duration_s("clean"))
        (row,) = ssf.status(alone)
    assert (row["mode"], row["role"], row["opinion"]) == ("running", "non-source", 1)
    assert swarm.boards[6].node.settings.m == planned.m
