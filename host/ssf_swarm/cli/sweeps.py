"""`ssf sweep`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import ssf_swarm as ssf

from . import flags
from .output import emit, say
from .views import views

if TYPE_CHECKING:
    from ssf_swarm.sweeps.folder import SweepResult


def sweep(
    file: Annotated[Path, Argument(help="A sweep file.")],
    out: Annotated[
        Path | None, Option(help="The same folder again resumes. [default: runs/sweep-NAME]")
    ] = None,
    boards: Annotated[
        str | None, Option(help=f'For on = "boards": {flags.BOARDS} [default: auto]')
    ] = None,
    workers: Annotated[int | None, Option(help="Local processes. [default: one a core]")] = None,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    web: flags.Web = None,
    json: flags.Json = False,
) -> None:
    """Run a grid of settings, on boards or the reference, and write tables, figures and a page.

    Example: ssf sweep examples/first-study.toml --boards virtual:24 --out runs/study
    """
    folder = out or Path("runs", f"sweep-{file.stem}")
    try:
        with views(web) as view:
            found = ssf.sweep(
                file,
                folder,
                workers=workers,
                scheduler=scheduler,
                boards=boards,
                progress=view.progress,
                watch=view.show_on_the_page,
            )
    except KeyboardInterrupt:
        if folder.exists():
            say(
                f"Stopped. {folder} has what was finished, and the same command goes on from there."
            )
        raise
    if found.resumed:
        say(f"{found.resumed} points were there already.")
    emit_sweep(found, ssf.plot_sweep(found), folder, json)
    if failed := sum(bool(row.get("failure")) for row in found.rows):
        say(f"error: {failed} points lack a run. The same command tries those again.")
        raise typer.Exit(1)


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
