"""Runs portable/ under CPython, and under real MicroPython on the very files that get flashed.

There are two builds of that: the Unix port, and one whose integers have 31 bits, as a board's do.
"""

import fcntl
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from ssf_swarm.fleet.deploy.bundle import firmware, write_files
from ssf_swarm.trials.layout import log_room
from ssf_swarm.virtual.unix_port.board import micropython_command

pytestmark = pytest.mark.slow

PORTABLE = Path(__file__).with_name("portable")
TOP = PORTABLE.parents[2]
HEAP_KB, PLAIN_SSF_HEAP_KB = 80, 64
CHECKS = sorted(path.stem for path in PORTABLE.glob("check_*.py"))


def execute(command, cwd=PORTABLE, **environment):
    done = subprocess.run(
        command,
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    # This build of MicroPython exits with 0 even after an uncaught exception.
    assert done.returncode == 0 and "Traceback" not in done.stdout, done.stdout + done.stderr
    return done.stdout.split()


def build_with_31_bits():
    with open(TOP / "Makefile") as lock:  # Several workers may come here at once.
        fcntl.flock(lock, fcntl.LOCK_EX)
        execute(["make", "-s", "wasm"], TOP, MAKEFLAGS="")
    return ["node", str(PORTABLE.with_name("micropython31.mjs"))]


@pytest.fixture(scope="module", params=[63, 31], ids="{}-bit".format)
def micropython(request, tmp_path_factory):
    command = build_with_31_bits() if request.param == 31 else micropython_command()
    top = tmp_path_factory.mktemp("top")
    board = shutil.copytree(PORTABLE, top / "firmware" / "tests" / "portable")
    shutil.copytree(TOP / "protocol_spec", top / "protocol_spec")
    write_files(board, firmware().modules)
    # Relative, as on a board: every module keeps its path on the heap.
    path = f"ssf/{firmware().build}"
    return lambda *words: execute([*command, *words], board, MICROPYPATH=path)


def expected(check, python):
    count = (PORTABLE / f"{check}.py").read_text().count("\ndef test_")
    return [str(count), "checks", "under", python]


@pytest.mark.parametrize("check", CHECKS)
def test_on_cpython(check):
    assert execute([sys.executable, "run.py", check]) == expected(check, "cpython")


@pytest.mark.parametrize("check", [*CHECKS, "locked_slots"])
def test_on_micropython(check, micropython):
    assert micropython("run.py", check) == expected(check, "micropython")


@pytest.mark.parametrize(
    ("activity", "per"),
    [
        ("ssf", "board"),
        ("ssf", "link"),
        ("sf", "link"),
        ("calibration", "board"),
        ("timetable", "board"),
        ("timetable", "link"),
    ],
)
@pytest.mark.parametrize("micropython", [31], indirect=True)  # No board has 64-bit pointers.
def test_the_node_fits_its_heap(activity, per, micropython):
    code, data = map(
        int, micropython("heap.py", activity, per, str(log_room(64 * (per == "link"))))
    )
    print(f"{activity}, one P a {per}: {code} + {data} = {code + data} bytes")
    limit_kb = PLAIN_SSF_HEAP_KB if (activity, per) == ("ssf", "board") else HEAP_KB
    assert code + data <= limit_kb * 1024
