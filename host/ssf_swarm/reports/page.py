"""The report of a run: one self-contained HTML file, with its figures and tables beside it."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, overload

from ssf_swarm.choices import start_in_words
from ssf_swarm.errors import InputError
from ssf_swarm.fleet.names import with_names
from ssf_swarm.planning.plan import Plan
from ssf_swarm.records.reader import load_record
from ssf_swarm.records.record import Record
from ssf_swarm.records.table import write_table
from ssf_swarm.verdict.compare import Verdict, compare

from . import channel_figures, figures, second_core, tables
from .html import FIGURES, embedded, save_figure, write_page
from .overlay import Overlay, overlay
from .recovery import recoveries
from .replay import replay
from .series import step_action, step_boards, swarm
from .style import default_style
from .trouble import outcomes, troubles

# Listed on the page, to bound its size. The record has all.
_MOST_INCIDENTS = _MOST_PLANS = _MOST_TRIALS = 200
_SWEEP = "sweep.json"  # Marks a sweep's folder, which holds its runs in runs/.


@dataclass(frozen=True)
class Report:
    page: Path
    figure: Path
    """The convergence figure, as PNG."""
    verdict: Verdict


@overload
def report(  # type: ignore[overload-overlap]  # A str is an Iterable[str].
    record: Record | str | Path, out: str | Path | None = None, control: Record | None = None
) -> Report: ...
@overload
def report(record: Iterable[Record | str | Path], out: str | Path | None) -> Overlay: ...
@default_style()
def report(
    record: Record | str | Path | Iterable[Record | str | Path],
    out: str | Path | None = None,
    control: Record | None = None,
) -> Report | Overlay:
    """Write `report.html` and `figures/` into `out`, for one run or for a list of them.

    A run is a record or its folder. One run is judged, and gets its tables as CSV; `out` is by
    default its folder, and `control` is a run of the same swarm without P, to draw beside it.
    The runs of a list are drawn in one figure, in which an inconsistent one is marked.
    """
    if isinstance(record, str | PathLike):
        record = load_record(record)
    if isinstance(record, Record):
        return report_run(record, out, control, may_fork=False)
    if control is not None:
        raise InputError("`control` goes with one run. Put it in the list with the others.")
    if out is None:
        raise InputError("a page of several runs needs a folder of its own. Name one with --out.")
    return overlay(record, Path(out))


@default_style()
def report_run(
    record: Record,
    out: str | Path | None = None,
    control: Record | None = None,
    may_fork: bool = True,
) -> Report:
    """As `report`. With `may_fork` it draws on two cores, which is for our own processes only."""
    import matplotlib.backends.backend_pdf  # noqa: F401  # Before the fork, and so only once.

    folder = record.folder if out is None else Path(out)
    if folder is None:
        raise InputError("this record is only in memory. Give `report` a folder to write to.")
    verdict = compare(record)
    drawings = figures.of_run(record, verdict.reference, control)
    drawings |= channel_figures.of_channel(record)

    def draw(names: list[str]) -> None:
        for name in names:
            save_figure(drawings[name](), folder, name, png=name == "convergence")

    names = list(drawings)
    with ExitStack() as stack:
        if may_fork and second_core.is_available():
            stack.enter_context(second_core.meanwhile(partial(draw, names[1::2])))
            names = names[::2]
        draw(names)
        tables.write_tables(record, folder)
        write_table(record, folder)
        shown = {"replay": replay(record), "recoveries": recoveries(record, verdict.reference)}
    images = {name: embedded(folder, name) for name in drawings}
    page = _write(record, verdict, folder, images=images, **shown)
    return Report(page, folder / FIGURES / "convergence.png", verdict)


def write_brief(record: Record, verdict: Verdict, folder: Path) -> Path:
    """Write the page of a sweep's run without figures or replay, which take seconds to make."""
    return _write(record, verdict, folder, images={}, replay=None, recoveries=[])


def _write(record: Record, verdict: Verdict, folder: Path, **shown: Any) -> Path:
    return write_page(
        folder,
        "page.html",
        scripts=("reports/tiles.js", "reports/replay.js") if shown["replay"] else (),
        record=record,
        header=record.header,
        plan=record.plan,
        swarm=swarm(record),
        start=start_in_words(record.header.start),
        verdict=verdict,
        in_a_sweep=not shown["images"] or (folder.absolute().parent.parent / _SWEEP).exists(),
        troubles=troubles(record, verdict),
        outcomes=outcomes(record),
        most_trials=_MOST_TRIALS,
        disturbances_at=partial(_disturbances_at, record.plan),
        plans=_plans(record),
        incidents=record.incidents[:_MOST_INCIDENTS],
        named=partial(with_names, names=record.plan.calibration.names),
        roles=dict(zip(record.plan.boards, record.plan.preferences, strict=True)),
        **shown,
    )


def _disturbances_at(plan: Plan, at_s: float) -> str:
    steps = (step for step in plan.disturbances if step.at_s == at_s)
    return "; ".join(f"{step_action(step)}: {step_boards(step, plan)}" for step in steps)


def _plans(record: Record) -> list[tuple[Plan, list[int]]]:
    """Each plan, and the trials that ran it."""
    plans: list[tuple[Plan, list[int]]] = [(plan, []) for plan in record.plans]
    for number, trial in enumerate(record.trials):
        plans[trial.plan][1].append(number)
    return plans[:_MOST_PLANS]
