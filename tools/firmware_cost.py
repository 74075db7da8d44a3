"""The firmware's time and heap on real MicroPython, and the virtual boards' speed.

    python tools/firmware_cost.py

prints each piece of work against the first release: the ratios in ssf_swarm/virtual/cpu.py.
"""

import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from measuring import ROOT, Result, in_tree, released

from ssf_swarm.virtual.process import micropython_command

PORTABLE = Path("firmware", "tests", "portable")
_HEAP = "400K"  # As many blocks as a Pico W has: they are twice as large on a 64-bit port.
_COMPILE = """
import json, pathlib, sys
from ssf_swarm.fleet.bundle import firmware, write_files
write_files(pathlib.Path(sys.argv[1]), firmware().modules)
print(json.dumps("ssf/" + firmware().build))
"""


def _on_micropython(tree: Path, script: Path, *runs: tuple[str, ...]) -> Iterator[list[str]]:
    """The lines that `script` prints in each run, on that tree's firmware as it gets flashed."""
    keyboard_end = "{keyboard}"
    with tempfile.TemporaryDirectory() as board:
        shutil.copy(tree / PORTABLE / "bench.py", board)
        shutil.copy(script, board)
        environment = os.environ | {"MICROPYPATH": in_tree(tree, _COMPILE, board)}
        for words in runs:
            console, keyboard = os.pipe()
            command = [*micropython_command(), "-X", f"heapsize={_HEAP}", script.name]
            command += [word.replace(keyboard_end, str(keyboard)) for word in words]
            with open(console) as stdin, open(keyboard, "w"), tempfile.TemporaryFile("w+") as out:
                subprocess.run(
                    command,
                    stdin=stdin,
                    stdout=out,
                    cwd=board,
                    env=environment,
                    pass_fds=[keyboard],
                    check=True,
                )
                out.seek(0)
                yield out.read().splitlines()


def _microseconds(repeats: int = 5) -> tuple[dict[str, float], dict[str, float]]:
    """Ours and the first release's, by piece of work. They take turns, and the best counts."""
    script, runs = ROOT / PORTABLE / "timing.py", [("{keyboard}",)] * repeats
    turns = zip(*(_on_micropython(tree, script, *runs) for tree in (ROOT, released())), strict=True)
    best = []
    for outputs in zip(*turns, strict=True):
        if wrong := [line for lines in outputs for line in lines[:-1] if "#<7 ok" not in line]:
            raise RuntimeError("\n".join(wrong))
        times = [json.loads(lines[-1]) for lines in outputs]
        best.append({piece: min(each[piece] for each in times) for piece in times[0]})
    return best[0], best[1]


def console() -> Iterator[Result]:
    ours, first = _microseconds()
    for command in ("status", "events", "put"):
        ratio = ours[f"{command} longest"] / first[f"{command} longest"]
        yield (
            f"the longest poll that serves `{command}` / the first release's",
            ratio,
            "at most",
            0.25,
        )


if __name__ == "__main__":
    now, then = _microseconds()
    for piece in sorted(now):
        print(f"{piece:15} {now[piece]:8.2f} / {then[piece]:8.2f} = {now[piece] / then[piece]:.2f}")
