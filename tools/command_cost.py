"""Whole commands against those of the third release, in processor time."""

import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from measuring import ROOT, THIRD_RELEASE, Result, environment, released

VOTERS = (
    "run --boards virtual:12 --loss 0 --code direct --slot-ms 45 --protocol voter --s1 0 "
    "--start 0.5,0.5 --correct 1 --seconds 4 --trials 12"
)
COMMANDS = {
    "a run of 12 voters": (VOTERS, 0.33),
    "a run of SSF on 16 boards": ("run --boards virtual:16 --start wrong", 0.65),
    "simulate, on counts": ("simulate --n 1000 --delta 0.1 --m 3000 --trials 400000", 1.05),
    "simulate, by agent": ("simulate --n 1000 --delta 0.1 --start random --trials 2000", 1.05),
}


def _cpu_s(tree: Path, line: str) -> float:
    def so_far() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    with tempfile.TemporaryDirectory() as folder:
        began = so_far()
        command = [sys.executable, "-m", "ssf_swarm", *line.split()]
        subprocess.run(command, cwd=folder, env=environment(tree), check=True, capture_output=True)
        return so_far() - began


def commands() -> Iterator[Result]:
    for what, (line, target) in COMMANDS.items():
        trees = (ROOT, released(THIRD_RELEASE))
        now, then = map(
            min, zip(*([_cpu_s(it, line) for it in trees] for _ in range(2)), strict=True)
        )
        yield f"{what} / at {THIRD_RELEASE}", now / then, "at most", target
