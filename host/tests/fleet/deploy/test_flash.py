"""Flashing real MicroPython through the real mpremote."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import (
    ROOT,
    SSF,
    files_on,
    install,
    kill_group,
    ssf_here,
    ssf_json,
    started,
    wait_for,
)

import ssf_swarm as ssf
from ssf_swarm.fleet.deploy.bundle import firmware, write_files
from ssf_swarm.fleet.deploy.key import load_key

pytestmark = pytest.mark.slow

QUICK = ssf.Scene(slowness=0.1)  # For the tests that are not about a board's pace.
NEW = firmware()
OLD = {
    name.replace(NEW.build, "01d01d01"): data.replace(NEW.build.encode(), b"01d01d01")
    for name, data in NEW.files.items()
}


def test_from_blank_boards_to_a_result():
    with started(
        [*SSF, *["virtual", "4", "--blank", "--loss", "0.1", "--json"]], stdout=-1
    ) as served:
        ports = ",".join(json.loads(served.stdout.readline())["ports"])
        blank = ssf_json("devices --boards", ports)["boards"]
        assert all(board["micropython"] and not board["firmware"] for board in blank)
        assert "Add --yes" in ssf_here("flash --boards", ports, status=2).stderr
        for changed in (True, False):
            done = ssf_here("flash --yes --json --boards", ports)
            assert [board["changed"] for board in json.loads(done.stdout)["boards"]] == [
                changed
            ] * 4
            assert load_key().hex() not in done.stdout + done.stderr
        found = ssf_json("run --start wrong --code direct --m 60 --trials 2 --boards", ports)
        assert (found["converged"], {board["build"] for board in found["boards"]}) == (
            2,
            {NEW.build},
        )
        assert all(
            row["free_heap"] > 100_000 for row in ssf_json("status --boards", ports)["boards"]
        )
        assert "4 hold 1" in ssf_here("watch --seconds 0 --boards", ports).stdout


def copied(count):
    return lambda folder: len(list(folder.glob(f"ssf/{NEW.build}/**/*.mpy"))) >= count


POINTS = [
    lambda folder: (folder / "ssf" / NEW.build).exists(),
    *map(copied, (1, 5, 9, 14, len(NEW.modules) - 1)),
    lambda folder: list(folder.rglob("ssf_key*")),
    lambda folder: list(folder.rglob("main.py.new")) or (folder / "ssf_key").exists(),
    lambda folder: NEW.main == (folder / "main.py").read_bytes(),
    lambda folder: not (folder / "ssf" / "01d01d01").exists(),
]


@pytest.mark.parametrize("point", range(len(POINTS)))
def test_a_flash_that_is_killed_leaves_a_whole_build_and_can_be_mended(point):
    with ssf.MicroPythonSwarm(1, QUICK, blank=True) as swarm:
        (board,) = swarm.boards
        install(swarm, board, OLD)
        with started([*SSF, "flash", "--yes", "--boards", board.port_name]) as flashing:
            wait_for(lambda: POINTS[point](board.folder))
            kill_group(flashing)
        held = files_on(board).items()
        assert OLD.items() <= held or NEW.files.items() <= held
        (outcome,) = ssf.flash([ssf.Board(board.port_name)])
        assert outcome.board.error is None
        held = {name: data for name, data in files_on(board).items() if name != "ssf/resets"}
        assert held == NEW.files | {"ssf_key": load_key()}


def test_boards_in_every_other_state():
    theirs = b"import machine\nwdt = machine.WDT(timeout=1500)\nwhile True:\n    wdt.feed()\n"
    damaged = NEW.files | {next(iter(NEW.modules)): b"rot", "ssf_settings": b"kept"}
    damaged |= {"main.py": NEW.main + b"# mine", "ssf_hook.py": b"# mine"}
    near, far = os.openpty()
    with ssf.MicroPythonSwarm(3, blank=True) as swarm:
        foreign, rotten, radioless = swarm.boards
        radioless.has_bluetooth = False
        for board, files in (
            (foreign, {"main.py": theirs, "main.py.1.bak": b"older"}),
            (rotten, damaged),
            (radioless, {}),
        ):
            install(swarm, board, files)
        boards = [ssf.Board(port) for port in (*swarm.ports, os.ttyname(far), "missing")]
        outcomes = ssf.flash(boards, hook=ROOT / "examples" / "hook.py")
        assert [board.ok for board in boards] == [True, True, False, False, False]
        assert (
            outcomes[0].backups == ["main.py.2.bak"]
            and files_on(foreign)["main.py.2.bak"] == theirs
        )
        assert files_on(rotten).items() >= (NEW.files | {"ssf_settings": b"kept"}).items()
        assert outcomes[1].backups == ["ssf_hook.py.1.bak", "main.py.1.bak"]
        assert "no `bluetooth`" in boards[2].error and files_on(radioless) == {}
        assert "does not answer as MicroPython" in boards[3].error and "install" in boards[3].error
        assert "does not exist" in boards[4].error
        with ssf.connect(rotten.port_name) as fleet:
            assert not ssf.status(fleet)[0]["hook_failed"] and rotten.pins == {14: 1, 15: 0}
    os.close(near)
    os.close(far)


@pytest.mark.parametrize("place", [0, -1])
def test_a_file_that_arrives_damaged_is_never_switched_to(place, monkeypatch):
    def damaging(folder, files):
        write_files(folder, files | {list(files)[place]: b"rot"})

    monkeypatch.setattr("ssf_swarm.fleet.deploy.flash.write_files", damaging)
    with ssf.MicroPythonSwarm(1, QUICK, blank=True) as swarm:
        (outcome,) = ssf.flash([ssf.Board(swarm.ports[0])])
        assert outcome.board.reason is ssf.Reason.DIGEST_DIFFERS
        assert "main.py" not in files_on(swarm.boards[0])


def test_ctrl_c_ends_a_flash():
    with ssf.MicroPythonSwarm(1, blank=True) as swarm:
        (board,) = swarm.boards
        with started([*SSF, "flash", "--yes", "--boards", board.port_name]) as flashing:
            wait_for(lambda: list(board.folder.glob("ssf/*/*/*")))
            os.killpg(flashing.pid, signal.SIGINT)
            assert flashing.wait(60) == 130
        assert not files_on(board).keys() & {"main.py", "ssf_key"}


def test_a_hook_that_does_not_compile_is_refused_before_any_board_changes():
    Path("hook.py").write_text("def preference(:\n")
    with pytest.raises(ssf.InputError, match=r"(?s)line 1.*SyntaxError"):
        ssf.flash([ssf.Board("missing")], hook="hook.py")


def test_the_wheel_carries_the_firmware(tmp_path):
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "--target", "site", ROOT], check=True, capture_output=True)
    script = "import ssf_swarm.fleet.deploy.bundle as b; print(b.__file__, b.firmware().build)"
    environment = os.environ | {"PYTHONPATH": "site"}
    where, build = subprocess.check_output(
        [sys.executable, "-c", script], env=environment, text=True
    ).split()
    assert Path(where).is_relative_to(tmp_path) and build == NEW.build
    small_run = ["run", "--boards", "virtual:4", "--trials", "1", "--out", "out"]
    subprocess.run([*SSF, *small_run], env=environment, check=True, capture_output=True)
    assert Path("out/report.html").exists()
    with ssf.MicroPythonSwarm(1, QUICK, blank=True) as swarm:
        flash = ["flash", "--yes", "--boards", *swarm.ports]
        subprocess.run([*SSF, *flash], env=environment, check=True, capture_output=True)
        assert files_on(swarm.boards[0]).items() >= NEW.files.items()
