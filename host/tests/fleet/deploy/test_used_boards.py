"""Boards that held another project, on real MicroPython, and hosts that are not as ours is."""

import os
import re
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import files_on, install, started, wait_for

import ssf_swarm as ssf
from ssf_swarm.fleet.board import check_pins
from ssf_swarm.fleet.cable import ports
from ssf_swarm.fleet.control import commands, configuration
from ssf_swarm.fleet.control.files import put_file
from ssf_swarm.fleet.conversation import Conversation, Reply
from ssf_swarm.fleet.deploy import flash, hook, raw_repl
from ssf_swarm.fleet.deploy.bundle import firmware

pytestmark = pytest.mark.slow

BROKEN = b"raise RuntimeError('not the built-in')\n"
SHADOWED = "random os time select struct hashlib binascii array machine bluetooth ssf_node"
USED = {
    "changes folder": {
        "main.py": b"import os, time\nos.chdir('data')\nwhile True:\n    time.sleep(1)\n",
        "data/log.csv": b"1,2\n",
    },
    "catches Ctrl-C": {
        "main.py": b"import time\nwhile True:\n    try:\n        time.sleep(1)\n"
        b"    except KeyboardInterrupt:\n        print('no')\n"
        b"        time.sleep(0.05)\n"  # A board's print takes time, in which the next one comes.
    },
    "shadows modules": {f"{name}.py": BROKEN for name in SHADOWED.split()}
    | {"lib/errno.py": BROKEN, "random.py": b"", "boot.py": b"import random\n"},
    "prints from a timer, has a short watchdog, and wrecks the interpreter": {
        "main.py": b"import builtins, machine, sys, time\n"
        b"dog = machine.WDT(timeout=1500)\n"
        b"machine.Timer(period=20, callback=lambda _: print('OK>\\x04 21.5 C'))\n"
        b"builtins.open = builtins.repr = None\nsys.path.clear()\n"
        b"while True:\n    dog.feed()\n    time.sleep(0.1)\n"
    },
    "never leaves boot.py": {
        "boot.py": b"import time\nwhile True:\n    print('no Wi-Fi')\n    time.sleep(0.2)\n"
    },
    "changes folder in boot.py": {
        "boot.py": b"import os\nos.chdir('app')\n",
        "app/main.py": b"print('mine')\n",
    },
    "has taken our names": {
        "ssf": b"a file",
        "main.py/notes": b"a folder",
        "main.py.new": b"next version",
        "ssf_key": b"no key",
        "ssf_settings/wifi": b"secret",
    },
    "has files that look like ours": {
        "ssf/trial": b"first try",
        "ssf/myrobots/ssf_node/notes": b"eight letters",
        "ssf_key": bytes(32),
        "ssf_settings": b"gain = 3",
        "ssf_protocol.py": b"# mine",
    },
}
MOVED = {
    "shadows modules": [],
    "never leaves boot.py": ["boot.py.1.bak"],
    "changes folder in boot.py": ["boot.py.1.bak"],
    "has taken our names": ["main.py.1.bak", "ssf_settings.1.bak", "ssf.1.bak", "ssf_key.1.bak"],
    "has files that look like ours": [
        f"{name}.1.bak" for name in ("ssf_settings", "ssf_protocol.py", "ssf/trial", "ssf_key")
    ],
}


def test_used_boards_flash_and_run_with_all_their_files_kept():
    with ssf.MicroPythonSwarm(len(USED), blank=True) as swarm:
        for board, files in zip(swarm.boards, USED.values(), strict=True):
            install(swarm, board, files)
        Path("serial.py").write_bytes(BROKEN)
        outcomes = ssf.flash(ssf.devices(",".join(swarm.ports)))
        for name, board, outcome in zip(USED, swarm.boards, outcomes, strict=True):
            assert outcome.board.error is None, name
            assert outcome.backups == MOVED.get(name, ["main.py.1.bak"]), name
            held = {
                path.replace(".1.bak", ""): data for path, data in sorted(files_on(board).items())
            }
            assert USED[name].items() <= held.items(), name
        with ssf.connect(swarm) as fleet:
            options = ssf.NodeOptions().settings().encode()
            fleet.each(lambda _: configuration.store(options))
            fleet.each(lambda _: commands.start(fleet.clock.now(), 0))
            assert wait_for(lambda: all(row["sample_rate"] for row in ssf.status(fleet)))


def test_a_board_that_cannot_be_flashed_is_told_why_and_left_as_it_was(monkeypatch):
    monkeypatch.setattr(raw_repl, "_INSIST_S", 3)
    monkeypatch.setattr(raw_repl, "_AFTER_RESET_S", 1)
    deaf = b"import micropython, time\nmicropython.kbd_intr(-1)\nprint('up')\ntime.sleep(999)\n"
    with ssf.MicroPythonSwarm(2, blank=True) as swarm:
        full, held = swarm.boards
        full.disk_bytes = 256 * 1024
        before = [{"main.py": b"# mine", "log": bytes(200 * 1024)}, {"main.py": deaf}]
        with ports.open_port(held.port_name) as link:
            for board, files in zip(swarm.boards, before, strict=True):
                install(swarm, board, files)
            wait_for(lambda: b"up" in link.readline())
        errors = [it.board.error for it in ssf.flash(list(map(ssf.Board, swarm.ports)))]
        assert "full file system" in errors[0] and "44 KB are free" in errors[0]
        assert "holds its console" in errors[1] and "reset button" in errors[1]
        assert list(map(files_on, swarm.boards)) == before

        # The way past it that the message gives.
        monkeypatch.undo()
        done = threading.Event()

        def press_reset():
            while not done.wait(2):
                with swarm.air.timeline.lock:
                    if not held._console.interruptible:
                        held.reboot()

        (pressing := threading.Thread(target=press_reset)).start()
        try:
            raw_repl.take(held.port_name, threading.Event())
        finally:
            done.set()
            pressing.join()


def test_firmware_that_was_left_at_the_repl_is_started():
    with ssf.MicroPythonSwarm(3) as swarm:
        listed, raw, broken = swarm.boards
        node = next(name for name in firmware().modules if "/node." in name)
        install(swarm, broken, {node: b"rot"})
        with ssf.connect(f"{listed.port_name},{raw.port_name}") as fleet:
            fleet.require(2)
        listing = [sys.executable, "-m", "mpremote", "connect", listed.port_name, "fs", "ls"]
        assert b"main.py" in subprocess.check_output(listing, timeout=60)
        with ports.open_port(raw.port_name) as link:
            wait_for(lambda: link.write(b"\r\x03\r\x01") and b"raw REPL" in link.read(999))
        with ssf.connect(swarm) as fleet:
            assert [board.ok for board in fleet.boards] == [True, True, False]
            assert "stops as it starts (ValueError" in fleet.boards[2].error


def test_a_board_is_found_by_its_id_when_its_port_comes_back_under_another_name(monkeypatch):
    with ssf.MicroPythonSwarm(1) as swarm:
        (board,) = swarm.boards
        os.symlink(board.port_name, "ttyACM0")
        usb = lambda: [  # noqa: E731
            SimpleNamespace(device=str(path), vid=0x2E8A, pid=5, location=None)
            for path in Path().glob("ttyACM*")
        ]
        monkeypatch.setattr(ports.list_ports, "comports", usb)
        reset = flash.Mpremote.reset

        def renaming(remote):
            id = reset(remote)
            os.rename("ttyACM0", "ttyACM1")
            return id

        monkeypatch.setattr(flash.Mpremote, "reset", renaming)
        (outcome,) = ssf.flash([ssf.Board("ttyACM0")])
        assert (outcome.board.ok, outcome.board.id, outcome.board.port) == (
            True,
            board.id,
            "ttyACM1",
        )


def test_a_second_reader_of_the_port_is_named(monkeypatch):
    def too_late(self, port, read=ports.SerialPort._read_some):
        """Which of two readers gets a reply is otherwise up to the scheduler."""
        time.sleep(0.1)
        if port.in_waiting:
            read(self, port)

    with ssf.MicroPythonSwarm(1) as swarm, ssf.connect(swarm) as fleet:
        thief = "import os, select, sys\nport = os.open(sys.argv[1], 0)\nprint(flush=True)\n"
        thief += "while select.select([port], [], []): os.read(port, 9)"
        with started([sys.executable, "-c", thief, *swarm.ports], stdout=-1) as reader:
            reader.stdout.readline()
            assert ssf.status(fleet)[0]["ok"] or "another program" in fleet.boards[0].error
            monkeypatch.setattr(ports.SerialPort, "_read_some", too_late)
            wait_for(lambda: not ssf.status(fleet)[0]["ok"])
            assert "another program" in fleet.boards[0].error
            assert f"process {reader.pid}" in fleet.boards[0].error or sys.platform != "linux"


def test_a_hook_that_takes_the_wrong_arguments_is_refused():
    fits = "def preference(pin=None):\n    pass\ndef on_update(*both):\n    pass\n"
    Path("hook.py").write_text(fits)
    assert hook.read_hook("hook.py") == fits.encode()
    Path("hook.py").write_text(fits.replace("*both", "opinion"))
    with pytest.raises(ssf.InputError, match=r"line 3: a board calls on_update\(opinion, weak\)"):
        hook.read_hook("hook.py")


def test_without_mpy_cross_a_board_gets_source_files(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpy_cross", None)
    monkeypatch.setattr(flash, "firmware", firmware.__wrapped__)
    Path("hook.py").write_text("def preference(:\n")
    with pytest.raises(ssf.InputError, match=r"line 1.*SyntaxError"):
        hook.read_hook("hook.py")
    with ssf.MicroPythonSwarm(1, blank=True) as swarm:
        (outcome,) = ssf.flash(list(map(ssf.Board, swarm.ports)))
        assert outcome.board.ok
        assert {Path(name).suffix for name in files_on(swarm.boards[0])} == {".py", ".txt", ""}


def test_a_board_whose_flash_has_filled_says_how_much_it_needs():
    with ssf.MicroPythonSwarm(1) as swarm:
        (board,) = swarm.boards
        install(swarm, board, {"log": bytes(board.disk_bytes)})
        for script, need in (
            (configuration.store(ssf.NodeOptions().settings().encode()), "settings: {}8 KB"),
            (put_file("mine.py", bytes(9000)), "mine.py: {}12 KB"),
        ):
            with ssf.connect(swarm) as fleet:
                assert not fleet.each(lambda _, script=script: script)
                assert (
                    need.format("its file system is full, and that needs ") in fleet.boards[0].error
                )


@pytest.mark.parametrize("reason", ["28", "[Errno 5] EIO", "-530"])
def test_no_refusal_is_a_bare_error_number(reason):
    talk = Conversation(ssf.Board("port"), commands.stop(), {})
    talk.hear(["no", *reason.split()], 0)
    assert re.search("refused `stop`: its [a-z ]{12}", talk.board.error)


def test_two_builds_in_one_fleet_are_warned_of_and_the_record_keeps_that(channel):
    with ssf.VirtualSwarm(8, ssf.Scene(loss=0.2)) as swarm:
        swarm.boards[3].files["ssf/01d01d01/ssf_node/kept"] = b""
        with (
            ssf.connect(swarm) as fleet,
            pytest.warns(ssf.SwarmWarning, match="2 different builds"),
        ):
            ssf.run(fleet, ssf.plan(channel), trials=1, out="run")
    assert "(01d01d01, source)" in Path("run/run.json").read_text()


@pytest.mark.parametrize(
    ("chip", "refused", "free"),
    [
        *((name, 6, 19) for name in ("ESP32", "ESP32-UNICORE", "ESP32-D2WD", "ESP32-PICO-V3-02")),
        *((name, 19, 6) for name in ("ESP32S3", "ESP32-S3-FN8", "ESP32-C3FH4")),
        *((name, 23, 6) for name in ("RP2040", "RP2350", "RP2350-RISCV")),
    ],
)
def test_a_chip_has_the_reserved_pins_of_its_family(chip, refused, free):
    platform = "rp2" if chip.startswith("RP") else "esp32"
    hello = f"1 4f2a07 0.1.0 1 01d01d01 {platform} 1.26.0 Some_board_with_{chip}"
    board = ssf.Board("port", identity=commands.parse_identity(Reply(hello.split(), 0)))
    check_pins([board], (free,))
    with pytest.raises(ssf.InputError, match=f"pin {refused} belongs"):
        check_pins([board], (free, refused))
    assert board.identity.kind == "hardware"


@pytest.mark.parametrize("who", ["c none my_node", "python 3.12 ESP32", "esp32 1.26.0 STM32F4"])
def test_a_node_that_is_no_known_chip_is_not_called_hardware(who):
    assert (
        commands.parse_identity(Reply(f"1 4f2a07 0.1.0 0 mine {who}".split(), 0)).kind == "unknown"
    )
