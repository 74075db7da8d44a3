"""The firmware's time on real MicroPython, against commit 4247bdf's.

    python tools/firmware_cost.py

prints the microseconds of each piece of work, and so the ratios in virtual/inprocess/cpu.py.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from measuring import ROOT, Result, in_tree, released

from ssf_swarm.virtual.unix_port.board import micropython_command

_RUNS = 5
_EXPECTED = ("#<7 ok", "{")
_PORTABLE = Path("firmware", "tests", "portable")
_HEAP = "400K"  # As many blocks as a Pico W has: they are twice as large on a 64-bit port.
_COMPILE = """
import json, pathlib, sys
try:
    from ssf_swarm.fleet.deploy.bundle import firmware, write_files
except ImportError:  # The baseline's layout.
    from ssf_swarm.fleet.bundle import firmware, write_files
write_files(pathlib.Path(sys.argv[1]), firmware().modules)
print(json.dumps("ssf/" + firmware().build))
"""


def _timings(tree: Path) -> Iterator[dict[str, float]]:
    """One run after another of timing.py, on that tree's firmware as it gets flashed."""
    with tempfile.TemporaryDirectory() as board:
        shutil.copy(tree / _PORTABLE / "bench.py", board)
        shutil.copy(ROOT / _PORTABLE / "timing.py", board)
        path = in_tree(tree, _COMPILE, board)
        for _ in range(_RUNS):
            *replies, timings = _run(board, path)
            if wrong := [line for line in (*replies, timings) if not line.startswith(_EXPECTED)]:
                sys.exit("\n".join(wrong))
            yield json.loads(timings)


def _run(board: str, path: str) -> list[str]:
    stdin, keyboard = os.pipe()
    command = [*micropython_command(), "-X", f"heapsize={_HEAP}", "timing.py", str(keyboard)]
    # A file and not a pipe, which could be full when the console asks.
    with open(stdin), open(keyboard, "w"), tempfile.TemporaryFile("w+") as stdout:
        settings = os.environ | {"MICROPYPATH": path}
        subprocess.check_call(
            command, stdin=stdin, stdout=stdout, cwd=board, env=settings, pass_fds=[keyboard]
        )
        stdout.seek(0)
        return stdout.read().splitlines()


def _best() -> list[dict[str, float]]:
    """Ours and commit 4247bdf's, by piece of work. They take turns."""
    turns = zip(_timings(ROOT), _timings(released()), strict=True)
    return [
        {piece: min(run[piece] for run in runs) for piece in runs[0]}
        for runs in zip(*turns, strict=True)
    ]


def console() -> Iterator[Result]:
    ours, first = _best()
    for command in ("status", "events", "put"):
        ratio = ours[f"{command} longest"] / first[f"{command} longest"]
        yield (
            f"the longest poll that serves `{command}` / commit 4247bdf's",
            ratio,
            "at most",
            0.25,
        )


if __name__ == "__main__":
    now, then = _best()
    for piece in sorted(now):
        print(f"{piece:15} {now[piece]:8.2f} / {then[piece]:8.2f} = {now[piece] / then[piece]:.2f}")
