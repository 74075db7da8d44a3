"""`ssf sweep`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import ssf_swarm as ssf
from ssf_swarm.choices import BOARDS

from . import flags
from .output import emit, live, say
from .views import views

if TYPE_CHECKING:
    from ssf_swarm.sweeps.result import SweepResult


def sweep(
    file: Annotated[
        Path, Argument(help="A sweep file, or the folder of a sweep to go on with or to repeat.")
    ],
    out: Annotated[
        Path | None,
        Option(
            help="The same folder again resumes. [default: runs/sweep-NAME, or the folder given]"
        ),
    ] = None,
    boards: Annotated[
        str | None, Option(help=f'For on = "boards": {BOARDS} [default: auto]')
    ] = None,
    workers: Annotated[int | None, Option(help="Local processes. [default: one a core]")] = None,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    trust: flags.Trust = False,
    web: flags.Web = None,
    json: flags.Json = False,
) -> None:
    """Run a grid of settings, on boards or the reference, and write tables, figures and a page.

    Example: ssf sweep examples/first-study.toml --boards virtual:24 --out runs/study
    """
    if file.name == "sweep.json":
        file = file.parent
    folder = out or (file if file.is_dir() else Path("runs", f"sweep-{file.stem}"))
    try:
        with views(web) as view:
            view.conclude(
                f"{folder} has what was finished, and the same command goes on from there."
            )
            found = ssf.sweep(
                file,
                folder,
                workers=workers,
                scheduler=scheduler,
                boards=boards,
                trust=trust,
                progress=view.progress,
                watch=view.show_on_the_page,
            )
            slopes = ssf.plot_sweep(found)
            failed = sum(bool(row.get("failure")) for row in found.rows)
            whole = f"{len(found.rows) - failed} of {len(found.rows)} points have all their runs."
            view.conclude(whole, f"Report: {folder / 'report.html'}")
    except KeyboardInterrupt:
        if folder.exists():
            say(
                f"Stopped. {folder} has what was finished, and the same command goes on from there."
            )
        raise
    if found.resumed:
        say(f"{found.resumed} runs were there already.")
    emit_sweep(found, slopes, folder, json)
    if failed:
        say(f"error: {failed} points lack a run. The same command tries those again.")
        raise typer.Exit(1)


def report_sweep(folder: Path, out: Path | None, runs: bool, trust: bool, json: bool) -> None:
    from ssf_swarm.sweeps.result import mend_earlier_tables, runs_of

    found = ssf.load_sweep_result(folder)
    if out is None:
        mend_earlier_tables(found)
    if runs:
        folders = [run for row in found.rows for run in runs_of(folder, row) if run.is_dir()]
        with live() as view:
            for done, run in enumerate(folders):
                view.progress("reporting", done, len(folders))
                ssf.report(ssf.load_record(run, trust=trust))
    emit_sweep(found, ssf.plot_sweep(found, out), out or folder, json)


def emit_sweep(found: "SweepResult", slopes: list[dict[str, Any]], out: Path, json: bool) -> None:
    emit(
        json,
        {"points": found.rows, "slopes": slopes},
        *(
            f"{s['y']} against {s['x']}: slope {s['slope']:.3f} ± {s['error']:.3f}  {s['line']}"
            for s in slopes
        ),
        f"{len(found.rows)} points are in {found.table}, with the figures beside it.",
        f"Report: {out / 'report.html'}",
    )
