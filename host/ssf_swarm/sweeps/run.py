"""`sweep`: checks a sweep file, and measures the runs that its folder lacks."""

from contextlib import ExitStack, suppress
from pathlib import Path

from ssf_swarm.arguments import plain_numbers
from ssf_swarm.channel.measure import cancel_early_round
from ssf_swarm.errors import InputError, SwarmError
from ssf_swarm.files.output import claimed
from ssf_swarm.files.schema import nearest
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.progress import Progress, quietly
from ssf_swarm.signals import interruptible, shielded
from ssf_swarm.snapshot import Watch
from ssf_swarm.theory.problem import check_range

from .dispatch import on_workers
from .folder import SweepFolder
from .on_fleet.run import FleetSweep, open_fleet
from .result import SweepResult
from .study import load_study
from .tables import result_names


@plain_numbers
def sweep(
    path: str | Path,
    out: str | Path,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    boards: Fleet | str | None = None,
    trust: bool = False,
    progress: Progress = quietly,
    watch: Watch | None = None,
) -> SweepResult:
    """Measure every point of a sweep, into tidy CSV tables.

    `path` is a sweep file, or the `out` of an earlier sweep, which holds all that it needs. A
    protocol file or a hook in such a folder runs only with `trust`.

    With `on = "boards"`, points run in turn on `boards`: a fleet, or what `connect` takes. Other
    sweeps use local cores or a Dask cluster. Given the same `out` again, it measures only what is
    missing there. A run that boards could not finish has its cause in the column `failure`.
    """
    if workers is not None:
        check_range("workers", workers, 1, 1024)
        if scheduler is not None:
            raise InputError("--workers is for local cores; a cluster has its own. Give only one.")
    study = load_study(Path(path), trust)
    spec = study.sweep
    if spec.on == "boards" and (workers or scheduler):
        raise InputError(f"{path} runs on one fleet, in turn. Leave out --workers and --scheduler.")
    if spec.on != "boards" and boards:
        raise InputError(f'--boards is for a sweep with on = "boards", and {path} has "{spec.on}".')
    columns = result_names(spec, study.points)
    drawn = [name for figure in spec.figures for name in (figure.x, figure.y, *figure.by)]
    for name in (name for name in drawn if name not in columns):
        raise InputError(f"{path}: a figure names no column `{name}`. {nearest(name, columns)}")

    with interruptible(), claimed(Path(out)), ExitStack() as stack:
        folder = SweepFolder(Path(out), study)
        resumed = len(folder.finished)
        try:
            if spec.on != "boards":
                on_workers(folder, workers, scheduler, progress)
            elif folder.waiting():
                fleet = boards if isinstance(boards, Fleet) else open_fleet(folder, boards, stack)
                stack.callback(cancel_early_round, fleet)
                FleetSweep(folder, fleet, progress, watch).run()
        except BaseException:
            with shielded(), suppress(SwarmError):  # The disk may be what failed.
                folder.close()
            raise
        return SweepResult(spec, folder.close(), folder.path, resumed)
