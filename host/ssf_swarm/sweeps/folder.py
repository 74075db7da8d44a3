"""A sweep's folder: a journal of its finished runs, their records, and CSV tables of results."""

import base64
import csv
import gzip
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ssf_swarm.errors import InputError, warn
from ssf_swarm.files.output import Journal, check_unused, read_journal, replacing, write_text
from ssf_swarm.files.schema import read_json, validated
from ssf_swarm.files.text import spreadsheet_safe
from ssf_swarm.records.table import TABLE as TRIALS

from .grid import Sweep
from .inputs import Point
from .intervals import ESTIMATED, Row, combined
from .worker import CODE

RUNS = "runs"

_SPEC, _JOURNAL, _TABLE = "sweep.json", "points.jsonl", "results.csv"
_OF_THE_REFERENCE = """kind bias gap m success_rate weak_correct trials rounds
    consensus_round_median holding_rounds_median held_to_end delta_prime engine exact
    opinion_correct code_id repeats interval success_rate_low success_rate_high opinion_correct_low
    opinion_correct_high"""
_OF_BOARDS = """kind m per trials converged success_rate seconds_median verdict opinion_correct
    channel code_id n unconverged repeats interval lost failure runs"""
# Columns of text, even where a cell looks like a number.
_TEXT = ("note", "lost", "failure", "protocol_sha256", "trace_sha256")
# The largest share of a simulated sweep's time that is spent rewriting results.csv.
_REWRITE_SHARE = 0.1


@dataclass(frozen=True)
class SweepResult:
    sweep: Sweep
    rows: list[dict[str, Any]]
    folder: Path
    resumed: int
    """How many runs an earlier attempt had finished."""

    @property
    def table(self) -> Path:
        return self.folder / _TABLE


@dataclass(frozen=True)
class SweepRun:
    """One repeat of one point."""

    key: str
    repeat: int
    written: Point
    """The point as written in the sweep file."""
    point: Point
    """The same point, with the files that it names read in."""

    def label(self, sweep: Sweep) -> str:
        varied = (f"{k} = {v}" for k, v in self.written.items() if k not in sweep.fixed)
        return (", ".join(varied) or "the only point") + f", repeat {self.repeat + 1}" * (
            sweep.repeats > 1
        )


def result_columns(sweep: Sweep) -> list[str]:
    if sweep.on == "reference":
        return _OF_THE_REFERENCE.split()
    ends = [f"{name}_{end}" for name in ESTIMATED for end in ("low", "high", "reference")]
    return _OF_BOARDS.split() + ends


class SweepFolder:
    """Reads and writes a sweep's folder. Nothing is written until a run begins or finishes.

    Runs from earlier versions of the sweep file stay in the journal.
    """

    def __init__(
        self, path: Path, sweep: Sweep, points: list[list[SweepRun]], columns: list[str]
    ) -> None:
        self.path, self.sweep, self._points, self._columns = path, sweep, points, columns
        self._journal: Journal | None = None
        self._rewrite_at = 0.0
        self.runs = {run.key: run for runs in points for run in runs}
        if (path / _SPEC).exists():
            earlier = validated(Sweep, read_json(path / _SPEC), path / _SPEC)
            if (earlier.on, earlier.measure, earlier.seed) != (sweep.on, sweep.measure, sweep.seed):
                raise InputError(f"{path} holds another sweep's results. Choose another --out.")
        else:
            check_unused(path)
        self.finished = {
            entry["key"]: entry["row"] | {"code_id": entry.get("code")}
            for entry in read_journal(path / _JOURNAL)
            if entry and str(entry.get("key")) in self.runs and _is_row(entry.get("row"))
        }
        self.failures: dict[str, str] = {}
        if others := sum(row["code_id"] != CODE for row in self.finished.values()):
            warn(
                f"{others} points in {path} were measured by other code than this ({CODE}), "
                "as the column `code_id` shows. They are kept; another --out measures them again."
            )

    def waiting(self) -> list[SweepRun]:
        return [run for key, run in self.runs.items() if key not in self.finished]

    def of_run(self, run: SweepRun) -> Path:
        return self.path / RUNS / run.key

    def begin(self) -> Journal:
        if not self._journal:
            write_text(self.path / _SPEC, self.sweep.model_dump_json())
            self._journal = Journal(self.path / _JOURNAL)
        return self._journal

    def keep(self, run: SweepRun, row: Row) -> None:
        journal = self.begin()
        for name, packed in row.pop("files", {}).items():
            with replacing(self.of_run(run) / Path(name).name) as scratch:
                scratch.write_bytes(gzip.decompress(base64.b64decode(packed)))
        journal.append({"key": run.key, "code": CODE, "row": row})
        self.finished[run.key] = row | {"code_id": CODE}
        self._keep_current()

    def fail(self, run: SweepRun, cause: str) -> None:
        """Record that a run failed. It is tried again when the sweep is resumed."""
        self.begin().append({"key": run.key, "code": CODE, "failure": cause})
        self.failures[run.key] = " ".join(cause.split())
        warn(f"at {run.label(self.sweep)}: {cause}")
        self._keep_current()

    def close(self) -> list[Row]:
        """Write the tables, and return the rows of `results.csv`."""
        if not (self.finished or self._journal):
            return []
        self.begin().close()
        if self.sweep.on != "reference":
            _write_csv(self.path / TRIALS, *self._trials())
        return self._write_results()

    def _keep_current(self) -> None:
        if (began := time.monotonic()) >= self._rewrite_at or self.sweep.on == "boards":
            self._write_results()
            self._rewrite_at = began + (time.monotonic() - began) / _REWRITE_SHARE

    def _write_results(self) -> list[Row]:
        rows = []
        for runs in self._points:
            done = [run for run in runs if run.key in self.finished]
            failures = dict.fromkeys(
                self.failures[it.key] for it in runs if it.key in self.failures
            )
            if done or failures:
                row = combined([self.finished[run.key] for run in done]) if done else {}
                kept = " ".join(f"{RUNS}/{run.key}" for run in done if self.of_run(run).exists())
                row = runs[0].written | row | {"failure": " ".join(failures), "runs": kept}
                rows.append({name: _or_none(row.get(name)) for name in self._columns})
        _write_csv(self.path / _TABLE, self._columns, rows)
        return rows

    def _trials(self) -> tuple[list[str], Iterator[Row]]:
        """The columns and rows of all runs' `trials.csv`, each row led by its point's settings."""
        runs = [run for key, run in self.runs.items() if key in self.finished]
        tables = {run.key: it for run in runs if (it := self.of_run(run) / TRIALS).exists()}
        names = dict.fromkeys(["run", "repeat", *(name for run in runs for name in run.written)])
        for table in tables.values():
            names |= dict.fromkeys(next(_read_csv(table), ()))
        rows = (
            row | run.written | {"run": f"{RUNS}/{run.key}", "repeat": run.repeat}
            for run in runs
            for row in (_read_csv(tables[run.key]) if run.key in tables else ())
        )
        return list(names), rows


def load_sweep_result(folder: str | Path) -> SweepResult:
    """What a sweep has written to its folder so far."""
    folder = Path(folder)
    if not ((folder / _SPEC).is_file() and (folder / _TABLE).is_file()):
        raise InputError(f"{folder} holds no {_TABLE} of a sweep. Run `ssf sweep` with that --out.")
    sweep = validated(Sweep, read_json(folder / _SPEC), folder / _SPEC)
    rows = [
        {name: _typed(name, it) for name, it in row.items()} for row in _read_csv(folder / _TABLE)
    ]
    if any("kind" not in row for row in rows):
        raise InputError(
            f"{folder / _TABLE} is not as the sweep wrote it; a spreadsheet may have saved it. "
            "The same `ssf sweep` command writes it again."
        )
    # Any other row, such as a blank one, is not a point of the sweep.
    rows = [row for row in rows if row["kind"] or row.get("failure")]
    return SweepResult(sweep, rows, folder, len(rows))


def _read_csv(path: Path) -> Iterator[Row]:
    try:
        with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
            for row in csv.DictReader(file):
                yield {name: cell for name, cell in row.items() if name is not None}
    except csv.Error as error:
        raise InputError(f"{path} is damaged: {error}.") from error


def _write_csv(path: Path, names: list[str], rows: Iterable[Row]) -> None:
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(names)
        writer.writerows([spreadsheet_safe(row.get(name)) for name in names] for row in rows)


def _typed(name: str, cell: str | None) -> object:
    for kind in () if name in _TEXT else (int, float):
        with suppress(ValueError):
            return kind(cell or "")
    return cell or None


def _or_none(value: object) -> object:
    return None if value == "" else value


def _is_row(row: Any) -> bool:
    """Whether a journalled row is plausible. If not, its run is made again."""
    if not isinstance(row, dict) or not row:
        return False
    shares = [row.get(name) or 0 for name in ("success_rate", "weak_correct", "opinion_correct")]
    counts = type(row.get("trials") or 0) is int and isinstance(row.get("seconds", []), list)
    return counts and all(isinstance(share, int | float) and 0 <= share <= 1 for share in shares)
