"""A sweep's `report.html`: its figures, its table, and a link to each run's own report."""

import base64
import os
from pathlib import Path
from typing import Any
from urllib.parse import quote

from ssf_swarm.files.output import write_text
from ssf_swarm.reports.html import PAGE, render, write_page
from ssf_swarm.sweeps.intervals import ESTIMATED
from ssf_swarm.sweeps.result import RUNS, SweepResult, runs_of
from ssf_swarm.sweeps.tables import ASKED


def write_sweep_page(result: SweepResult, folder: Path, captions: list[str]) -> Path:
    sweep = result.sweep
    rows = result.rows
    varied = [ASKED + key if rows and ASKED + key in rows[0] else key for key in sweep.varied]
    svgs = (folder / f"figure-{number}.svg" for number in range(1, len(captions) + 1))
    unmade = render("sweeps/report/unmade.html")
    return write_page(
        folder,
        "sweeps/report/page.html",
        sweep=sweep,
        rows=rows,
        kinds=sorted({row["kind"] for row in rows if row.get("kind")}),
        settings=[*varied, *(name for name in ("m",) if name not in varied)],
        results=[name for name in ESTIMATED if any(row.get(name) is not None for row in rows)],
        figures=zip(
            (base64.b64encode(it.read_bytes()).decode() for it in svgs), captions, strict=True
        ),
        runs_done=sum(row.get("repeats") or bool(row.get("kind")) for row in rows),
        points=len(sweep.points()),
        links=[_links(result.folder, folder, row, unmade) for row in rows],
    )


def _links(source: Path, folder: Path, row: dict[str, Any], unmade: str) -> list[str]:
    """Links to the reports of a row's runs.

    A report takes seconds to make, so a run without one gets a placeholder that says how to make
    it. A page that goes to another folder leaves the sweep's own as it is, and links to none.
    """
    pages = [run / PAGE for run in runs_of(source, row) if run.is_dir()]
    if folder.resolve() != source.resolve():
        pages = [page for page in pages if page.exists()]
    for page in (page for page in pages if not page.exists()):
        write_text(page, unmade.replace("RUN_FOLDER", f"SWEEP/{RUNS}/{quote(page.parent.name)}"))
    return [quote(Path(os.path.relpath(page, folder)).as_posix()) for page in pages]
