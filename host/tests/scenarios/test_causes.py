"""When something fails, the message or `host.log` shows the true cause, and never the key."""

import logging
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import serial
from bleak.exc import BleakError
from helpers import MAJORITY_FILE, files_on, install, ssf_command, ssf_json, wait_for

import ssf_swarm as ssf
from ssf_swarm import log
from ssf_swarm.experiment.connect import connect_by_air
from ssf_swarm.files import host_log
from ssf_swarm.fleet.ble import fleet as ble_fleet
from ssf_swarm.fleet.cable.ports import SerialPort
from ssf_swarm.fleet.control import commands
from ssf_swarm.fleet.deploy import mpremote
from ssf_swarm.fleet.deploy.key import ensure_key, load_key
from ssf_swarm.virtual.ble.bleak_backend import VirtualAdapter

pytestmark = pytest.mark.filterwarnings("ignore::ssf_swarm.SwarmWarning")

HOOK = b"def preference():\n    return sensor()\n\n\ndef sensor():\n    return 1 // 0\n"


def logged():
    return Path("out/host.log").read_text()


def run_while(swarm, channel, action=lambda: None):
    with ssf.connect(swarm) as fleet:
        swarm.clock.after(3, action)
        return ssf.run(fleet, ssf.plan(channel, m=150), trials=3, out="out")


def eight():
    return ssf.VirtualSwarm(8, ssf.Scene(loss=0.2))


@pytest.mark.slow
def test_a_port_unplugged_in_mid_command(monkeypatch):
    def pulled(*_):
        raise serial.SerialException("read failed: [Errno 6] Device not configured")

    with ssf.connect("micropython:1") as fleet, host_log.host_log("out"):
        (board,) = fleet.boards

        def script(_):
            yield "stop"
            monkeypatch.setattr(SerialPort, "_read_some", pulled)
            while True:
                yield "status"

        assert fleet.each(script) == {}
        assert board.reason is ssf.Reason.UNPLUGGED and "was unplugged" in board.error
        assert isinstance(board.failure.__cause__, serial.SerialException)
        assert "Device not configured" in logged() and f"{board.id} > " in logged()


def test_a_wrong_key_is_named_and_the_error_says_where_the_log_is(monkeypatch):
    swarm = ssf.VirtualSwarm(2, key=bytes(32))
    ensure_key()
    monkeypatch.setattr(ble_fleet, "Adapter", lambda: VirtualAdapter(swarm))
    for _ in range(2):  # The log of a failed attempt does not use the folder up.
        with pytest.raises(ssf.BoardError, match=r"(?s)another swarm key.*log is in out.host.log"):
            ssf.run_experiment(ssf.Experiment(boards="ble", out="out"))
    assert "another swarm key" in logged() and "the connection was closed" in logged()


def test_what_bleak_raised_is_in_the_message_and_is_the_cause():
    adapter = VirtualAdapter(ssf.VirtualSwarm(1, key=bytes(32)))

    async def connect(*_, **__):
        raise BleakError("org.bluez.Error.NotPermitted")

    adapter.client_backend.connect = connect
    with ble_fleet.BleFleet(adapter, lambda: bytes(32), []) as fleet:
        (board,) = fleet.boards
    assert "org.bluez.Error.NotPermitted" in board.error
    assert isinstance(board.failure.__cause__, BleakError)


def test_a_hook_that_raises_is_in_the_status_the_record_and_the_log(channel):
    swarm = eight()
    swarm.boards[3].files["ssf_hook.py"] = HOOK
    record = run_while(swarm, channel)
    told = "its hook raised in ssf_hook.py, line 6: ZeroDivisionError"
    assert told in ssf.load_record("out").boards()[3]["last_exception"] and told in logged()
    assert list(record.exceptions) == [swarm.boards[3].id]


def test_a_run_is_not_blamed_for_the_protocol_of_an_earlier_one(channel):
    Path("good.py").write_text(MAJORITY_FILE)
    # The check before sending tries too few windows to meet this mistake.
    late = "def update(self, counts):\n        SEEN.append(0)\n        1 // (300 - len(SEEN))"
    Path("bad.py").write_text(
        "SEEN = []\n" + MAJORITY_FILE.replace("def update(self, counts):", late)
    )
    with ssf.connect(eight()) as fleet:
        with suppress(ssf.BoardError):
            ssf.run(fleet, ssf.plan(channel, protocol="bad.py", m=1, h="all", seconds=10), trials=1)
        record = ssf.run(fleet, ssf.plan(channel, protocol="good.py", m=20), trials=1)
        told = ssf.status(fleet)[0]["last_exception"]
    assert "ZeroDivisionError" in told and told.endswith("(before its present settings)")
    assert record.exceptions == {}


def test_an_exception_in_the_firmwares_loop_is_the_reason_given_for_a_reboot(channel):
    swarm = ssf.VirtualSwarm(8, ssf.Scene(loss=0.2), key=bytes(32))
    board, boots = swarm.boards[3], []

    def progress(task, done, total):
        if done > 0.5 and not boots:
            boots.append(board.node.boot)
            board.node.decoder.halves = None

    with connect_by_air(swarm, bytes(32)) as fleet:
        record = ssf.run(fleet, ssf.plan(channel, m=150), trials=3, out="out", progress=progress)
    (incident,) = record.incidents
    assert (incident.board, incident.what) == (board.id, "rebooted")
    assert "its firmware raised in linecode.py, line " in incident.detail
    assert "TypeError" in incident.detail and incident.detail in logged()


@pytest.mark.slow
def test_on_real_micropython_an_exception_outlives_the_reset_with_its_line():
    breaks_the_loop = b"import sys\nsys.modules['ssf_node.runner'].ticks_add = None\n"
    with ssf.MicroPythonSwarm(2) as swarm:
        hooked, broken = swarm.boards
        install(swarm, hooked, {"ssf_hook.py": HOOK})
        install(swarm, broken, {"ssf_hook.py": breaks_the_loop})
        wait_for(lambda: files_on(broken).get("ssf_error"))
        install(swarm, broken, {"ssf_hook.py": b""})
        done = ssf_command("status --boards", ",".join(swarm.ports))
    assert "its hook raised in ssf_hook.py, line 6: ZeroDivisionError" in done.stderr
    assert "its firmware raised in runner.py, line " in done.stderr
    assert "isn't callable (before its last reset)" in done.stderr


@pytest.mark.parametrize("boards", ["virtual:3", "virtual-ble:3"])
@pytest.mark.parametrize("bug", [TypeError, IndexError, ValueError, ssf.InputError])
def test_a_bug_in_a_conversation_is_not_blamed_on_a_board(boards, bug):
    def script(_):
        yield from commands.status()
        raise bug("planted")

    with ssf.connect(boards) as fleet:
        with pytest.raises(bug, match="planted"):
            fleet.each(script)
        assert len(fleet.each(lambda _: commands.status())) == len(fleet.working) == 3


def test_a_bug_in_the_host_is_in_the_log_with_its_traceback_and_the_last_frames(monkeypatch):
    def fetch_tally():
        yield "tally 0"
        [].pop()

    monkeypatch.setattr(commands, "fetch_tally", fetch_tally)
    with pytest.raises(IndexError):
        ssf.run_experiment(ssf.Experiment(boards="virtual:3", out="out"))
    assert "[].pop()" in logged() and "tally 0" in logged() and "WARNING" not in logged()


def test_a_bug_in_the_reader_is_not_counted_as_a_damaged_line(channel, monkeypatch):
    run_while(eight(), channel)
    monkeypatch.setattr("ssf_swarm.records.reader._LATE_S", None)
    with pytest.raises(TypeError):
        ssf.load_record("out")


def test_the_log_of_a_run_has_frames_only_before_a_failure(channel, caplog):
    swarm = eight()
    with caplog.at_level(logging.WARNING):
        caplog.handler.setLevel(logging.NOTSET)  # As `logging.basicConfig()` leaves it.
        run_while(swarm, channel, swarm.boards[4].power_off)
    frames = [line for line in logged().splitlines() if " DEBUG " in line]
    assert frames and all(swarm.boards[4].id in line for line in frames)
    assert "trials 0 to" in logged() and {it.levelname for it in caplog.records} == {"WARNING"}


def test_the_log_is_bounded_and_a_full_disk_under_it_ends_no_run(channel, monkeypatch, capsys):
    monkeypatch.setattr(host_log, "MAX_BYTES", 2000)
    with host_log.host_log("long"):
        for _ in range(1000):
            log.Log("ssf_swarm.test").info("a line")
        assert sum(path.stat().st_size for path in Path("long").iterdir()) <= 4000
    Path("out").mkdir()
    Path("out/host.log").symlink_to("/dev/full")
    assert run_while(eight(), channel).complete and capsys.readouterr().err == ""


@pytest.mark.slow
def test_the_library_is_silent_and_the_flags_turn_the_log_on():
    code = "import ssf_swarm as s, ssf_swarm.reports.style; s.connect('missing').close()"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).stderr == b""
    assert "again with -v" in ssf_command("status --boards missing", status=1).stderr
    info, debug = (ssf_command(f"status --boards virtual:1 {v}").stderr for v in ("-v", "-vv"))
    assert "found board" in info and " status" not in info and " status" in debug
    assert ssf_json("calibrate --boards virtual:3 --out out --log all.log")
    assert "tally 0" in Path("all.log").read_text() and "counting frames" in logged()
    assert "cannot write the log" in ssf_command("stop --log no/log", status=2).stderr


def parts_of(key):
    pieces = [key[at : at + 4] for at in range(len(key) - 3)]
    return [form for piece in pieces for form in (piece.hex(), repr(piece)[2:-1])]


@pytest.mark.slow
def test_no_log_holds_a_part_of_the_key():
    with ssf.MicroPythonSwarm(1, blank=True) as swarm:
        ssf_command("flash --yes --log all.log --boards", *swarm.ports)
    said = Path("all.log").read_text()
    assert "mpremote" in said and not [part for part in parts_of(load_key()) if part in said]


def test_nor_does_it_when_a_board_echoes_the_key_or_is_reached_by_air(caplog, monkeypatch):
    key = ensure_key()
    echo = False, f"lost sync\n>>> w({key!r})"
    monkeypatch.setattr(mpremote, "run_until_silent", lambda *_: echo)
    monkeypatch.setattr(mpremote.Mpremote, "take", lambda _: None)
    with caplog.at_level(logging.DEBUG, "ssf_swarm"):
        with pytest.raises(ssf.BoardError, match="lost sync") as failure:
            mpremote.Mpremote("port", mpremote.threading.Event()).ask("None", after=["fs", "cp"])
        with connect_by_air(ssf.VirtualSwarm(1, key=key), key) as fleet:
            ssf.status(fleet)
    said = caplog.text + str(failure.value)
    assert "status" in said and not [part for part in parts_of(key) if part in said]
