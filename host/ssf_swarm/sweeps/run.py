"""Runs a sweep, locally or on a cluster, and journals each point so that it can be resumed."""

import csv
import json
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from queue import Empty
from typing import Any

from ssf_swarm.arguments import plain_numbers
from ssf_swarm.errors import InputError, SwarmError, warn
from ssf_swarm.files.output import (
    Journal,
    check_unused,
    claimed,
    read_journal,
    replacing,
    write_text,
)
from ssf_swarm.files.schema import nearest, read_json, validated
from ssf_swarm.files.text import spreadsheet_safe
from ssf_swarm.progress import Progress, quietly
from ssf_swarm.signals import interruptible, shielded
from ssf_swarm.theory.problem import check_range

from .cluster import on_cluster
from .cores import on_cores, usable_cores
from .grid import Sweep, load_sweep, point_key
from .inputs import hashes
from .worker import CODE, RESUME, News, answer

_SPEC, _JOURNAL, _TABLE = "sweep.json", "points.jsonl", "results.csv"
_COLUMNS = {
    "reference": "kind bias gap m success_rate weak_correct trials rounds consensus_round_median "
    "holding_rounds_median held_to_end delta_prime engine exact opinion_correct code_id",
    "virtual": "kind m per trials converged success_rate seconds_median verdict opinion_correct "
    "channel code_id",
}
Row = dict[str, Any]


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


@plain_numbers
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
        if scheduler is not None:
            raise InputError("--workers is for local cores; a cluster has its own. Give only one.")
    spec, written, points = load_sweep(Path(path))
    settings = [key for point in written for key in point]
    of_files = [column for point in points for column in hashes(point)]
    columns = list(dict.fromkeys([*settings, *_COLUMNS[spec.on].split(), *of_files]))
    for name in (name for figure in spec.figures for name in (figure.x, figure.y, *figure.by)):
        if name not in columns:
            raise InputError(f"{path}: a figure names no column `{name}`. {nearest(name, columns)}")
    keys = [point_key(spec, point) for point in points]
    with interruptible(), claimed(Path(out)) as folder:
        with closing(_Store(folder, spec, dict(zip(keys, written, strict=True)))) as store:
            resumed = len(store.rows)
            jobs = [
                json.dumps({"on": spec.on, "measure": spec.measure, "point": point, "key": key})
                for key, point in dict(zip(keys, points, strict=True)).items()
                if key not in store.rows
            ]
            total = resumed + len(jobs)
            progress("points", resumed, total)
            _measure(
                jobs, workers, scheduler, store, lambda: progress("points", len(store.rows), total)
            )
        merged = [point | store.rows[key] for point, key in zip(written, keys, strict=True)]
        rows = [{column: row.get(column) for column in columns} for row in merged]
        write_text(folder / _SPEC, spec.model_dump_json())
        with (
            replacing(folder / _TABLE) as scratch,
            scratch.open("w", encoding="utf-8", newline="") as file,
        ):
            writer = csv.writer(file)
            writer.writerows([columns, *(map(spreadsheet_safe, row.values()) for row in rows)])
    return SweepResult(spec, rows, folder, resumed)


class _Store:
    """The journal of finished points in a folder. It writes nothing until a new point finishes."""

    def __init__(self, folder: Path, spec: Sweep, written: dict[str, Row]) -> None:
        self._folder, self._spec, self._written = folder, spec, written
        self._journal: Journal | None = None
        if (folder / _SPEC).exists():
            earlier = validated(Sweep, read_json(folder / _SPEC), folder / _SPEC)
            if not spec.extends(earlier):
                raise InputError(f"{folder} holds another sweep's results. Choose another --out.")
        else:
            check_unused(folder)
        self.rows = {
            entry["key"]: entry["row"] | {"code_id": entry.get("code")}
            for entry in read_journal(folder / _JOURNAL)
            if entry and str(entry.get("key")) in written and _is_row(entry.get("row"))
        }
        if others := sum(row["code_id"] != CODE for row in self.rows.values()):
            warn(
                f"{others} points in {folder} were measured by other code than this ({CODE}), "
                "as the column `code_id` shows. They are kept; another --out measures them again."
            )

    def keep(self, answered: dict[str, Any]) -> None:
        key = answered["key"]
        if answered["code"] != CODE:
            raise SwarmError(
                f"a worker has other code ({answered['code']}) than the sweep began with ({CODE}). "
                f"{RESUME}"
            )
        if "error" in answered:
            varied = (
                f"{k} = {v}" for k, v in self._written[key].items() if k not in self._spec.fixed
            )
            where = ", ".join(varied) or "the only point"
            kind = InputError if answered["bad_input"] else SwarmError
            raise kind(f"at {where}: {answered['error']}")
        if not self._journal:
            write_text(self._folder / _SPEC, self._spec.model_dump_json())
            self._journal = Journal(self._folder / _JOURNAL)
        self._journal.append(answered)
        self.rows[key] = answered["row"] | {"code_id": CODE}

    def close(self) -> None:
        if self._journal:
            self._journal.close()


def _is_row(row: Any) -> bool:
    """Whether a journalled row is plausible. If not, its point is measured again."""
    if not isinstance(row, dict) or not row:
        return False
    shares = [row.get(name) or 0 for name in ("success_rate", "weak_correct", "opinion_correct")]
    return all(isinstance(share, int | float) and 0 <= share <= 1 for share in shares)


def _measure(
    jobs: list[str],
    workers: int | None,
    scheduler: str | None,
    store: _Store,
    tell: Callable[[], None],
) -> None:
    workers = min(workers or usable_cores(), len(jobs))
    news = News()
    elsewhere: AbstractContextManager[None]
    if scheduler is not None and jobs:
        elsewhere = on_cluster(jobs, scheduler, news)
    elif workers > 1:
        elsewhere = on_cores(jobs, workers, news)
    else:
        for job in jobs:
            store.keep(json.loads(answer(job)))
            tell()
        return
    try:
        with elsewhere:
            for _, answered in zip(jobs, _answers(news), strict=False):
                store.keep(answered)
                tell()
    finally:
        with shielded():  # However the sweep ended, keep the answers that had already arrived.
            while not news.empty():
                if isinstance(item := news.get(), dict) and "row" in item and item["code"] == CODE:
                    store.keep(item)


def _answers(news: News) -> Iterator[dict[str, Any]]:
    said = set()
    while True:
        with suppress(Empty):
            # On Windows, Ctrl-C cannot interrupt a wait that has no timeout.
            item = news.get(timeout=0.2)
            if isinstance(item, dict):
                yield item
            elif not isinstance(item, Warning):
                raise item
            elif str(item) not in said:
                said.add(str(item))
                warn(str(item))
