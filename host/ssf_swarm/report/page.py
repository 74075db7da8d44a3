"""The report of a run: one HTML file that needs no network, beside its figures and a CSV."""

import base64
import csv
from dataclasses import dataclass
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from ssf_swarm.errors import InputError
from ssf_swarm.files.output import replacing, write_text
from ssf_swarm.files.text import printable, spreadsheet_safe
from ssf_swarm.trials.record import Record
from ssf_swarm.verdict.comparing import Verdict, compare

from . import figures
from .style import save

_MOST_INCIDENTS = 200


@dataclass(frozen=True)
class Report:
    page: Path
    figure: Path
    """The convergence figure, as PNG."""
    verdict: Verdict


def report(record: Record, out: str | Path | None = None, control: Record | None = None) -> Report:
    """Write `report.html`, `events.csv` and `figures/` into `out`, by default the record's folder.

    `control` is a run of the same swarm without P, to draw beside this one.
    """
    folder = record.folder if out is None else Path(out)
    if folder is None:
        raise InputError("this record is only in memory. Give `report` a folder to write to.")
    verdict = compare(record)
    drawn = {
        "convergence": figures.convergence(record, verdict.reference, control),
        "opinions": figures.opinions(record),
        "times": figures.times(record, verdict.reference),
        "noise": figures.matrices(record),
        "links": figures.links(record),
    }
    if record.positions:
        drawn["paths"] = figures.paths(record)
    images = {}
    for name, figure in drawn.items():
        stem = folder / "figures" / name
        save(figure, stem, ("svg", "pdf", "png") if name == "convergence" else ("svg", "pdf"))
        images[name] = base64.b64encode(stem.with_suffix(".svg").read_bytes()).decode()
    _write_events(record, folder / "events.csv")
    templates = Environment(
        loader=PackageLoader(__package__, ""), autoescape=True, undefined=StrictUndefined
    )
    templates.filters["printable"] = printable
    html = templates.get_template("page.html").render(
        record=record,
        header=record.header,
        plan=record.plan,
        verdict=verdict,
        images=images,
        incidents=record.incidents[:_MOST_INCIDENTS],
        roles=dict(zip(record.plan.boards, record.plan.preferences, strict=True)),
    )
    write_text(folder / "report.html", html)
    return Report(folder / "report.html", folder / "figures" / "convergence.png", verdict)


def _write_events(record: Record, path: Path) -> None:
    counts = [f"count_{name}" for name in ("00", "01", "10", "11")]
    if record.plan.protocol == "sf":
        counts = ["zeros", "ones", "zeros_phase_1", "ones_phase_1"]
    kind = spreadsheet_safe(record.header.kind)
    # An id such as 12e345 would be read as a number.
    ids = [f"id:{board}" for board in record.plan.boards]
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["kind", "trial", "board", "window", "time_s", *counts, "weak", "opinion"])
        for event in record.events:
            trial, board, window, time_s, seen, weak, opinion = event.item()
            writer.writerow([kind, trial, ids[board], window, time_s, *seen, weak, opinion])
