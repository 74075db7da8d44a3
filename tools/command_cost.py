"""Whole commands against those of the third release, in processor time and on the wall clock."""

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measuring import ROOT, THIRD_RELEASE, Result, environment, released

VOTERS = (
    "run --boards virtual:12 --loss 0 --code direct --slot-ms 45 --protocol voter --s1 0 "
    "--start 0.5,0.5 --correct 1 --seconds 4 --trials 12"
)
SIXTEEN = "run --boards virtual:16 --start wrong"
COMMANDS = {
    "a run of 12 voters": (VOTERS, 0.33),
    "a run of SSF on 16 boards": (SIXTEEN, 0.65),
    "simulate, on counts": ("simulate --n 1000 --delta 0.1 --m 3000 --trials 400000", 1.05),
    "simulate, by agent": ("simulate --n 1000 --delta 0.1 --start random --trials 2000", 1.05),
}


def _cpu_and_wall_s(tree: Path, line: str) -> tuple[float, float]:
    def so_far() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    with tempfile.TemporaryDirectory() as folder:
        began = so_far(), time.monotonic()
        command = [sys.executable, "-m", "ssf_swarm", *line.split()]
        subprocess.run(command, cwd=folder, env=environment(tree), check=True, capture_output=True)
        return so_far() - began[0], time.monotonic() - began[1]


def commands() -> Iterator[Result]:
    for what, (line, target) in COMMANDS.items():
        trees = (ROOT, released(THIRD_RELEASE))
        now, then = np.min([[_cpu_and_wall_s(it, line) for it in trees] for _ in range(5)], axis=0)
        yield f"{what} / at {THIRD_RELEASE}", now[0] / then[0], "at most", target
        if line == SIXTEEN:
            yield "the same, on the wall clock", now[1] / then[1], "at most", 0.5
