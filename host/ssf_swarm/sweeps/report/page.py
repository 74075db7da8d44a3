"""A sweep's `report.html`: its figures, its table, and a link to each run's own report."""

import base64
from pathlib import Path
from typing import Any
from urllib.parse import quote

from ssf_swarm.records.header import HEADER
from ssf_swarm.records.reader import load_record
from ssf_swarm.reports.html import PAGE, write_page
from ssf_swarm.reports.page import write_brief
from ssf_swarm.sweeps.intervals import ESTIMATED
from ssf_swarm.sweeps.result import RUNS, SweepResult, runs_of
from ssf_swarm.sweeps.tables import ASKED
from ssf_swarm.verdict.compare import compare

_PLACEHOLDER = b"This report is not made yet"  # What version 0.2.0 wrote in place of a page.


def write_sweep_page(result: SweepResult, folder: Path, captions: list[str]) -> Path:
    sweep = result.sweep
    rows = result.rows
    varied = [ASKED + key if rows and ASKED + key in rows[0] else key for key in sweep.varied]
    svgs = (folder / f"figure-{number}.svg" for number in range(1, len(captions) + 1))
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
        links=[_links(result.folder, folder, row) for row in rows],
    )


def _links(source: Path, folder: Path, row: dict[str, Any]) -> list[str]:
    """Links to the pages of a row's runs.

    A page that leads back to this one is written for each run that lacks it. For a page in another
    folder that is every run, since the sweep's own folder is only read.
    """
    elsewhere = folder.resolve() != source.resolve()
    links = []
    for run in (run for run in runs_of(source, row) if (run / HEADER).exists()):
        page = folder / RUNS / run.name / PAGE
        if elsewhere or not page.exists() or _PLACEHOLDER in page.read_bytes():
            record = load_record(run)
            write_brief(record, compare(record), page.parent)
        links.append(quote(f"{RUNS}/{run.name}/{PAGE}"))
    return links
