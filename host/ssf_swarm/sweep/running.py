"""Running a sweep's points anywhere and in any order, and picking up where a kill left off."""

import csv
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ssf_swarm.errors import InputError, SwarmError, warn
from ssf_swarm.files.output import Journal, check_unused, read_journal, replacing, write_text
from ssf_swarm.files.schema import nearest, read_json, validated
from ssf_swarm.files.text import spreadsheet_safe
from ssf_swarm.progress import Progress, quietly
from ssf_swarm.theory.problem import check_range

from .grid import Point, Sweep, load_sweep, measure_point, point_key

_SPEC, _JOURNAL, _TABLE = "sweep.json", "points.jsonl", "results.csv"
_COLUMNS = {
    "reference": "kind bias gap m success_rate weak_correct trials rounds consensus_round_median "
    "holding_rounds_median held_to_end delta_prime engine exact",
    "virtual": "kind m per trials converged success_rate seconds_median verdict",
}
Work = dict[str, tuple[str, str, Point, str]]
Finished = Iterator[tuple[str, dict[str, Any]]]


@dataclass(frozen=True)
class SweepResult:
    sweep: Sweep
    rows: list[dict[str, Any]]
    folder: Path
    resumed: int
    """How many points an earlier attempt had finished."""

    @property
    def table(self) -> Path:
        return self.folder / _TABLE


def sweep(
    path: str | Path,
    out: str | Path,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = quietly,
) -> SweepResult:
    """Measure every point of a sweep file, on local cores or on a Dask cluster, into a tidy CSV.

    Given the same `out` again, it measures only the points that are missing there.
    """
    if workers is not None:
        check_range("workers", workers, 1, 1024)
        if scheduler:
            raise InputError("--workers is for local cores; a cluster has its own. Give only one.")
    spec, written, points = load_sweep(Path(path))
    columns = list(
        dict.fromkeys([key for point in written for key in point] + _COLUMNS[spec.on].split())
    )
    for name in (name for figure in spec.figures for name in (figure.x, figure.y, *figure.by)):
        if name not in columns:
            raise InputError(f"{path}: a figure names no column `{name}`. {nearest(name, columns)}")
    folder = Path(out)
    _claim(folder, spec)
    keys = [point_key(spec, point) for point in points]
    entries = (entry for entry in read_journal(folder / _JOURNAL) if entry and "row" in entry)
    done = {entry["key"]: entry["row"] for entry in entries if entry.get("key") in keys}
    resumed = len(done)
    work: Work = {
        k: (spec.on, spec.measure, p, k) for k, p in zip(keys, points, strict=True) if k not in done
    }
    journal = Journal(folder / _JOURNAL)
    try:
        progress("points", len(done), resumed + len(work))
        for key, row in _on_cluster(work, scheduler) if scheduler else _on_cores(work, workers):
            journal.append({"key": key, "row": row})
            done[key] = row
            progress("points", len(done), resumed + len(work))
    finally:
        journal.close()
    merged = [point | done[key] for point, key in zip(written, keys, strict=True)]
    rows = [{column: row.get(column) for column in columns} for row in merged]
    with (
        replacing(folder / _TABLE) as scratch,
        scratch.open("w", encoding="utf-8", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerows([columns, *(map(spreadsheet_safe, row.values()) for row in rows)])
    return SweepResult(spec, rows, folder, resumed)


def _claim(folder: Path, spec: Sweep) -> None:
    if (folder / _SPEC).exists():
        earlier = validated(Sweep, read_json(folder / _SPEC), folder / _SPEC)
        if (earlier.on, earlier.measure, earlier.seed) != (spec.on, spec.measure, spec.seed) or any(
            point not in points for points in [spec.points()] for point in earlier.points()
        ):
            raise InputError(f"{folder} holds another sweep's results. Choose another --out.")
    else:
        check_unused(folder)
    write_text(folder / _SPEC, spec.model_dump_json())


def _on_cores(work: Work, workers: int | None) -> Finished:
    workers = min(workers or os.cpu_count() or 1, len(work))
    if workers <= 1:
        yield from ((key, measure_point(*arguments)) for key, arguments in work.items())
        return
    context = multiprocessing.get_context("spawn")
    lifeline, our_end = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(workers, context, _start_worker, (lifeline,))
    try:
        futures = {pool.submit(measure_point, *arguments): key for key, arguments in work.items()}
        for future in as_completed(futures):
            yield futures[future], future.result()
    except BrokenExecutor:
        raise SwarmError(
            "a worker died, perhaps out of memory. Run again with fewer --workers to resume."
        ) from None
    finally:
        our_end.close()
        pool.shutdown(cancel_futures=True)


def _start_worker(lifeline: Any) -> None:
    """A worker ends when the sweep's end of the pipe closes, which even `kill -9` does."""

    def watch() -> None:
        lifeline.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _on_cluster(work: Work, scheduler: str) -> Finished:
    try:
        import distributed
    except ImportError:
        raise SwarmError('--scheduler needs Dask. In the checkout: pip install ".[dask]"') from None
    dask: Any = distributed
    try:
        client = dask.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SwarmError(f"no Dask scheduler answers at {scheduler}: {error}.") from None
    with client:
        if not client.nthreads():
            warn(f"the cluster at {scheduler} has no workers yet. Waiting for one.")
        futures = {client.submit(measure_point, *arguments): key for key, arguments in work.items()}
        for future in dask.as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except (
                dask.KilledWorker,
                dask.client.FutureCancelledError,
                ImportError,
                OSError,
            ) as error:
                raise SwarmError(
                    f"the cluster failed a point ({error}). Check that every worker has ssf-swarm "
                    "installed, and run again with the same --out."
                ) from None
