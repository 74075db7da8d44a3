"""What a report costs as its record grows: the `report` part of benchmark.py.

Each cost includes reading the record. Times are processor seconds, and memory is the peak of what
Python and numpy allocate. A long record is a short one's trials written again and again.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from measuring import ROOT, SECOND_RELEASE, Result, environment, released

import ssf_swarm as ssf
from ssf_swarm.records.header import HEADER
from ssf_swarm.records.journal import JOURNAL

MOST_RATIO = 12
MOST_MB = 10


def repeated(run: Path, times: int, folder: Path) -> Path:
    header = json.loads((run / HEADER).read_text())
    entries = [json.loads(line) for line in (run / JOURNAL).read_text().splitlines()]
    trials = header["trials"]
    folder.mkdir()
    (folder / HEADER).write_text(json.dumps(header | {"trials": trials * times}))
    with (folder / JOURNAL).open("w") as journal:
        for first in range(0, trials * times, trials):
            for entry in (entry for entry in entries if "trial" in entry):
                print(json.dumps(entry | {"trial": first + entry["trial"]}), file=journal)
        journal.writelines(json.dumps(entry) + "\n" for entry in entries if "trial" not in entry)
    return folder


def cost(work: Callable[[], object]) -> tuple[float, int]:
    began = time.process_time()
    work()
    seconds = time.process_time() - began
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def growth(what: str, write: Callable[[Path], object], short: Path, long: Path) -> Iterator[Result]:
    costs = [cost(partial(write, folder)) for folder in (short, long)]
    for name, less, more in zip(("time", "memory"), *costs, strict=True):
        yield f"{what}, {name}", more / less, "at most", MOST_RATIO


def report() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as scratch:
        yield against_the_release(Path(scratch))
        yield from results(Path(scratch))


def against_the_release(scratch: Path) -> Result:
    """The whole command, imports included."""
    ssf.run_experiment(ssf.Experiment(start="wrong", out=str(folder := scratch / "sixteen")))

    def command_s(tree: Path) -> float:
        began = os.times().children_user
        command = [sys.executable, "-m", "ssf_swarm", "report", str(folder)]
        subprocess.run(command, env=environment(tree), capture_output=True, check=True)
        return os.times().children_user - began

    then_s, now_s = (min(map(command_s, [tree] * 3)) for tree in (released(SECOND_RELEASE), ROOT))
    return "`ssf report` of 16 boards, over 2b900e3's time", now_s / then_s, "at most", 0.33


def results(scratch: Path) -> Iterator[Result]:
    def side_by_side(folder: Path) -> None:
        ssf.report([folder, scratch / "4"], scratch / "both")

    def megabytes(folder: Path) -> float:
        return ssf.report(folder).page.stat().st_size / 1e6

    with ssf.connect("virtual:8", loss=0.2) as fleet:
        channel = ssf.calibrate(fleet)
        for windows in (4, 40):
            planned = ssf.plan(channel, windows=windows)
            ssf.run(fleet, planned, trials=10, out=scratch / str(windows))
    ssf.report(scratch / "4")  # Imports and fonts are loaded once, and would flatter a ratio.
    many = [repeated(scratch / "4", times, scratch / f"x{times}") for times in (200, 2000)]
    yield from growth("20,000 trials / 2,000", ssf.report, *many)
    yield from growth("the same, beside another run", side_by_side, *many)
    yield from growth("trials of 40 windows / of 4", ssf.report, scratch / "4", scratch / "40")
    yield "MB in the page of 2,000 trials", megabytes(many[0]), "at most", MOST_MB

    scene = {"size_m": (6, 6), "speed_m_s": 0.4}
    moving = ssf.load_experiment(
        boards="virtual:12", motors=[4, 5], scene=scene, m=1500, trials=2, out=str(scratch / "m")
    )
    ssf.run_experiment(moving)
    folder = repeated(scratch / "m", 1000, scratch / "moving")
    yield (
        "MB in the page of 2,000 trials of 12 moving robots",
        megabytes(folder),
        "at most",
        MOST_MB,
    )
