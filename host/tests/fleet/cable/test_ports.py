"""Real MicroPython behind real pseudo-terminals, pyserial and ser2net."""

import errno
import importlib.util
import os
import shlex
import shutil
import signal
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import serial
from helpers import SSF, free_port, listening, ssf_json, started, wait_for

import ssf_swarm as ssf
from ssf_node import settings
from ssf_swarm.channel.measure import measure
from ssf_swarm.fleet.cable import ports
from ssf_swarm.fleet.cable.fleet import SerialFleet
from ssf_swarm.fleet.control import commands, configuration
from ssf_swarm.virtual.unix_port.board import micropython_command

pytestmark = pytest.mark.slow


@pytest.fixture
def silent_port():
    near, far = os.openpty()
    yield os.ttyname(far)
    os.close(near)
    os.close(far)


def test_a_run_names_a_missing_and_a_silent_port_and_finishes_with_six(silent_port):
    with ssf.MicroPythonSwarm(6, ssf.Scene(loss=0.2)) as swarm:
        names = ["./missing", *swarm.ports[:3], silent_port, *swarm.ports[3:]]
        found = ssf_json("run --start wrong --trials 3 --target 0.9995 --boards", ",".join(names))
    errors = [board.get("error") for board in found["boards"]]
    assert errors[0].startswith("port ./missing does not exist")
    assert errors[4].startswith(f"port {silent_port} gave no answer")
    assert (errors.count(None), found["converged"], found["kind"]) == (6, 3, "micropython")


def test_they_cost_at_most_ten_seconds_of_the_fleets_clock():
    def duration(broken):
        swarm = ssf.VirtualSwarm(8, ssf.Scene(loss=0.2))
        lines = swarm.open_ports()
        swarm.boards[6].port.unplug()
        swarm.boards[7].power_off()
        with SerialFleet(lines if broken else lines[:6], swarm.clock) as fleet:
            ssf.run(fleet, ssf.plan(ssf.calibrate(fleet), m=80), trials=5)
        return swarm.clock.now()

    assert 0 < duration(True) - duration(False) <= 10


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_no_process_is_left_behind(how):
    with started([*SSF, *["run", "--boards", "micropython:3", "--loss", "0.2"]], stderr=-1) as run:
        assert b"finding the slot" in run.stderr.readline() + run.stderr.readline()
        children = psutil.Process(run.pid).children(recursive=True)
        assert len(children) == 3
        run.send_signal(how)
        run.wait(30)

    def alive(child):
        return child.is_running() and child.status() != psutil.STATUS_ZOMBIE

    assert wait_for(lambda: not any(map(alive, children)), 10)


def test_a_port_in_use_is_told_from_one_without_permission(silent_port):
    with serial.Serial(silent_port, exclusive=True):
        (board,) = ssf.devices(silent_port)
    assert "in use by another program" in board.error
    denied = serial.SerialException(errno.EACCES, "could not open port")
    assert ports.port_error(silent_port, denied).reason is ssf.Reason.PERMISSION_DENIED


def test_boards_behind_ser2net():
    ser2net = shutil.which("ser2net", path=os.environ["PATH"] + ":/usr/sbin")
    raw, telnet, closed = free_port(), free_port(), free_port()
    with ssf.MicroPythonSwarm(2, ssf.Scene(loss=0.1)) as swarm:
        accepters = (f"tcp,127.0.0.1,{raw}", f"telnet(rfc2217),tcp,127.0.0.1,{telnet}")
        Path("ser2net.yaml").write_text(
            "".join(
                f"connection: &c{i}\n  accepter: {accepter}\n"
                f"  connector: serialdev,{port},115200n81,local\n"
                for i, (accepter, port) in enumerate(zip(accepters, swarm.ports, strict=True))
            )
        )
        with started([ser2net, "-n", "-u", "-c", "ser2net.yaml", "-P", "ser2net.pid"]):
            wait_for(lambda: listening(raw) and listening(telnet))
            # A pseudo-terminal has no DTR or RTS for ser2net to confirm.
            urls = f"socket://127.0.0.1:{raw},rfc2217://127.0.0.1:{telnet}?ign_set_control"
            with ssf.connect(f"{urls},socket://127.0.0.1:{closed}") as fleet:
                assert [board.id for board in fleet.working] == [board.id for board in swarm.boards]
                assert "cannot be reached" in fleet.boards[2].error
                assert measure(fleet, ssf.NodeOptions(), 12).samples.sum() > 15
            flashed = ssf.flash(ssf.devices(urls))
            assert [(f.board.error, f.changed) for f in flashed] == [(None, True)] * 2


def test_auto_and_ids_look_only_at_likely_usb_ports_and_follow_a_replug(monkeypatch, tmp_path):
    with ssf.MicroPythonSwarm(2) as swarm:
        usb = {swarm.ports[0]: (0x2E8A, 0x0005), swarm.ports[1]: (0x10C4, 0xEA60), "modem": (1, 2)}
        listing = [
            SimpleNamespace(device=d, vid=v, pid=p, location=None) for d, (v, p) in usb.items()
        ]
        monkeypatch.setattr(ports.list_ports, "comports", lambda: listing)
        ids = [board.id for board in swarm.boards]
        assert sorted(board.id for board in ssf.devices("auto")) == sorted(ids)
        with ssf.connect(f"{ids[1].upper()},abcdef") as fleet:
            assert [board.ok for board in fleet.boards] == [True, False]
            assert "abcdef" in fleet.boards[1].error
            assert len(fleet.each(lambda _: commands.stop())) == 1

    swarm = ssf.VirtualSwarm(2)
    first, second = swarm.open_ports()
    plugged = []
    with SerialFleet(
        [first, second], swarm.clock, lambda known: [p for p in plugged if p.name not in known]
    ) as fleet:
        second.unplug()
        fleet.each(lambda _: commands.stop())
        board = swarm.boards[1]
        board.port = type(second)(board, ssf.Faults(), board._rng)
        board.read, board.write, board.port.name = (
            board.port.board_read,
            board.port.board_write,
            "renamed",
        )
        board.port.plug_in()
        plugged.append(board.port)
        fleet.wait(4)
        assert [(b.id, b.port) for b in fleet.working][1] == (board.id, "renamed")


def test_ctrl_c_on_the_console_stops_the_motors_and_the_watchdog_restarts_the_board():
    driving = settings.Settings()
    driving.pins = (settings.NO_PIN, 4, 5)
    with ssf.MicroPythonSwarm(1) as swarm:
        (board,) = swarm.boards
        with ssf.connect(swarm) as fleet:
            fleet.each(lambda _: configuration.store(driving.encode()))
            fleet.each(lambda _: commands.start(fleet.clock.now(), 0))
            wait_for(lambda: any(board.pins.values()))
        with serial.Serial(board.port_name, timeout=5) as port:
            port.write(b"\x03")
            assert b"KeyboardInterrupt" in port.read_until(b">>> ")
        assert (board.pins, board.watchdog_resets) == ({4: 0, 5: 0}, 0)
        wait_for(lambda: board.watchdog_resets)
        with ssf.connect(swarm) as fleet:
            assert ssf.status(fleet)[0]["mode"] == "running" and not any(board.pins.values())


def test_the_firmwares_watchdog_is_running_when_the_radio_hangs_at_boot():
    scene = ssf.Scene(profile="pico", faults=ssf.Faults(activation_hangs=1))
    with ssf.MicroPythonSwarm(1, scene) as swarm:
        assert wait_for(lambda: swarm.boards[0].watchdog_resets, 40) == 1


def put_on_path(monkeypatch, folder, script):
    monkeypatch.setenv("PATH", str(folder))
    if script:
        (folder / "micropython").write_text(f"#!/bin/sh\n{script}\n")
        (folder / "micropython").chmod(0o755)


@pytest.mark.parametrize("script", [None, "echo 1 19", "echo Traceback", "exit 127"])
def test_without_a_fit_micropython_the_error_says_what_to_install(script, monkeypatch, tmp_path):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    put_on_path(monkeypatch, tmp_path, script)
    with pytest.raises(ssf.BoardError, match=r"1\.24 or later\. Put a `micropython` on PATH"):
        ssf.connect("micropython:2")


def test_a_micropython_on_the_path_comes_before_the_wheel(monkeypatch, tmp_path):
    script = f'exec {shlex.join(micropython_command())} "$@"'
    monkeypatch.chdir(tmp_path)
    put_on_path(monkeypatch, Path("."), script)
    assert micropython_command() == [str(tmp_path / "micropython")]


@pytest.mark.skipif(not importlib.util.find_spec("micropython_unix"), reason="no wheel here")
def test_past_an_unfit_micropython_the_wheel_runs_the_boards(monkeypatch, tmp_path):
    put_on_path(monkeypatch, tmp_path, "echo 1 19")
    assert micropython_command()[-1] == "micropython_unix"
    with ssf.connect("micropython:2") as fleet:
        assert [row["mode"] for row in ssf.status(fleet)] == ["idle", "idle"]
