"""What it costs to resume and report a finished sweep, at ten times the points."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from measuring import Result
from report_cost import growth

import ssf_swarm as ssf


def sweeps() -> Iterator[Result]:
    def resume_and_report(folder: Path) -> None:
        ssf.plot_sweep(ssf.sweep(folder.with_suffix(".toml"), folder, workers=1))

    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch, str(points)) for points in (100, 1000)]
        for folder in folders:
            values = list(range(1, int(folder.name) + 1))
            text = f"[fixed]\nn = 20\ndelta = 0.1\ntrials = 5\n[grid]\nm = {values}"
            folder.with_suffix(".toml").write_text(text)
            resume_and_report(folder)
        yield from growth("resuming a sweep of 1,000 points / of 100", resume_and_report, *folders)
