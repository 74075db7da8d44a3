"""A sweep's folder while it runs: the journal of its finished runs, their records, the tables."""

import base64
import gzip
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from ssf_swarm.config.loader import Layer, dotted
from ssf_swarm.errors import InputError, SwarmError, warn
from ssf_swarm.experiment.settings import Experiment
from ssf_swarm.files.output import Journal, check_unused, read_journal, replacing, writing
from ssf_swarm.files.text import command
from ssf_swarm.planning.plan import Plan
from ssf_swarm.records.header import HEADER
from ssf_swarm.records.reader import load_record
from ssf_swarm.records.record import Record
from ssf_swarm.records.table import TABLE as TRIALS
from ssf_swarm.records.table import trial_rows

from .columns import Outcome, Row, distinct
from .earlier import EarlierRuns, outcome_in
from .grid import Sweep
from .intervals import estimated
from .points import Point, PointSettings
from .report.figures import remove_figures
from .result import RUNS
from .study import INDEX, SPEC, Study, stored_index, stored_sweep
from .tables import RESULTS, result_names, result_row, setting_names, write_rows, write_trials
from .worker import CODE

_JOURNAL = "points.jsonl"
_FORMAT = 2  # of an entry of the journal. One with no format has format 1.
# The largest share of a simulated sweep's time that is spent rewriting results.csv.
_REWRITE_SHARE = 0.1


@dataclass(frozen=True)
class SweepRun:
    """One repeat of one point."""

    point: Point
    repeat: int

    @property
    def key(self) -> str:
        return f"{self.point.key}-{self.repeat}" if self.repeat else self.point.key

    @property
    def experiment(self) -> Experiment:
        """The settings of a run on boards."""
        assert isinstance(self.point.settings, Experiment)
        return self.point.settings

    def label(self, sweep: Sweep) -> str:
        written = dotted(self.point.written)
        varied = [f"{key} = {written[key]}" for key in sweep.varied if key in written]
        if sweep.repeats > 1:
            varied.append(f"repeat {self.repeat + 1}")
        return ", ".join(varied) or "the only point"


def has_only_this_code(plan: Plan, settings: PointSettings) -> bool:
    """Whether a stored plan has the point's own protocol files, so that it can be trusted."""
    own = {None, *(it.source for it in settings.group_protocols().values())}
    is_same = plan.protocol_source == settings.implementation().source
    return is_same and all(group.protocol_source in own for group in plan.groups)


class SweepFolder:
    """Nothing is written until a run begins or finishes, or stored runs need to be updated.

    Runs from earlier versions of the sweep file stay in the journal.
    """

    def __init__(self, path: Path, study: Study) -> None:
        self.path = path
        self.study = study
        self.sweep = sweep = study.sweep
        self._by_point = [[SweepRun(it, n) for n in range(sweep.repeats)] for it in study.points]
        self.runs = {run.key: run for runs in self._by_point for run in runs}
        self.finished: dict[str, Outcome] = {}
        self.failures: dict[str, str] = {}
        self.fleet = study.fleet
        """As in `Index`."""
        self._names = result_names(sweep, study.points)
        self._settings = setting_names(sweep)
        self._trials: dict[str, list[Row]] = {}
        self._journal: Journal | None = None
        self._rewrite_at = 0.0
        self._locked: set[Path] = set()
        if (path / SPEC).exists():
            self._take_over()
        else:
            check_unused(path)

    def waiting(self) -> list[SweepRun]:
        return [run for key, run in self.runs.items() if key not in self.finished]

    def was_begun(self, run: SweepRun) -> bool:
        return (self.of_run(run) / HEADER).exists()

    def of_run(self, run: SweepRun) -> Path:
        return self.path / RUNS / run.key

    def begin(self) -> Journal:
        if not self._journal:
            if (self.path / SPEC).exists() and stored_sweep(self.path) != self.sweep:
                remove_figures(self.path)
            self.study.save(self.path, self.fleet)
            self._journal = Journal(self.path / _JOURNAL)
        return self._journal

    def keep(self, run: SweepRun, outcome: Outcome, files: Mapping[str, str]) -> None:
        """`files` are those of the run's record, packed by a worker."""
        self.begin()
        if files:
            self.set_aside(run)
        for name, packed in files.items():
            with replacing(self.of_run(run) / Path(name).name) as scratch:
                scratch.write_bytes(gzip.decompress(base64.b64decode(packed)))
        self._append(run, outcome, CODE)
        self._keep_current()

    def fail(self, run: SweepRun, cause: str) -> None:
        """Record that a run failed. It is tried again when the sweep is resumed."""
        self.begin().append({"key": run.key, "code": CODE, "failure": cause})
        self.failures[run.key] = " ".join(cause.split())
        warn(f"at {run.label(self.sweep)}: {cause}")
        self._keep_current()

    def set_aside(self, run: SweepRun) -> None:
        """Rename what there is of a run's record, so that the run can be made again."""
        if (folder := self.of_run(run)).exists():
            names = (folder.with_name(f"{folder.name}.set-aside-{number}") for number in count(1))
            with writing(folder):
                folder.rename(next(name for name in names if not name.exists()))

    def close(self) -> list[Row]:
        """Write the tables, and return the rows of `results.csv`."""
        if not (self.finished or self._journal):
            return []
        self.begin().close()
        rows = self._write_results()
        if self.sweep.on != "reference":
            with self._unless_locked(self.path / TRIALS):
                write_trials(self.path / TRIALS, map(self._trials_of, self._with_records()))
        for table in sorted(self._locked):
            warn(f"{table} is out of date. Close it, and run {command('sweep', self.path)}")
        return rows

    def _take_over(self) -> None:
        """Read the runs that an earlier attempt finished, and say which of them are not used."""
        path = self.path
        sweep = self.sweep
        before = stored_sweep(path)
        if (before.on, before.measure, before.seed) != (sweep.on, sweep.measure, sweep.seed):
            raise InputError(f"{path} holds another sweep's results. Choose another --out.")
        self.fleet = self.fleet or stored_index(path).fleet
        entries = [entry for entry in read_journal(path / _JOURNAL) if entry]
        latest = {str(entry.get("key")): entry for entry in entries if "row" in entry}
        faults = Counter[str]()
        unmerged = {point.unmerged_key for point in self.study.points}
        for key in latest.keys() - self.runs.keys():
            if key.partition("-")[0] in unmerged and "format" not in latest[key]:
                del latest[key]
                if not (path / INDEX).exists():  # Or else it has been made again.
                    faults["its case dropped the table that [fixed] gives"] += 1
        if dropped := len(latest.keys() - self.runs.keys()):
            whose = f" It held “{before.title}”." if before.title not in ("", sweep.title) else ""
            warn(
                f"the tables and figures in {path} drop {dropped} finished runs, whose settings or "
                f"files are not this sweep's.{whose} They stay in {_JOURNAL}, and the sweep file "
                "that made them brings them back. Another --out keeps two sweeps apart."
            )
        earlier = EarlierRuns(sweep, self.study.points)
        made = (str(entry.get("key")) for entry in entries if "format" not in entry)
        earlier.note_order(path / RUNS / Path(key).name for key in made)
        for key in (key for key in latest if key in self.runs):
            if fault := self._take(self.runs[key], latest, earlier):
                faults[fault] += 1
                self._trials.pop(key, None)
                self.set_aside(self.runs[key])
        for fault, runs in faults.items():
            warn(f"{runs} of the runs in {path} will be made again: {fault}.")
        if others := sum(outcome.code_id != CODE for outcome in self.finished.values()):
            warn(
                f"{others} runs in {path} were measured by other code than this ({CODE}), "
                "as the column `code_id` shows. They are kept; another --out measures them again."
            )

    def _take(self, run: SweepRun, entries: dict[str, Any], earlier: EarlierRuns) -> str | None:
        """Count a stored run as finished, or else return why it cannot be."""
        entry = entries[run.key]
        if isinstance(entry.get("format"), int) and entry["format"] > _FORMAT:
            raise InputError(f"{self.path} was written by a later release. Upgrade ssf-swarm.")
        try:
            row = entry["row"]
            outcome = Outcome.model_validate(row) if "format" in entry else outcome_in(row)
        except (ValueError, TypeError):
            return f"its line in {_JOURNAL} is damaged"
        if run.point.labels.get("hook") == "none" and outcome.hook_sha256:
            return "its boards had a hook, and its point now has none"
        record = None
        if outcome.n is not None:  # Releases before 0.2.0 kept no records, and no `n`.
            if not (record := self._whole_record(run)):
                return "its record is gone or damaged"
            self._trials[run.key] = trial_rows(record)
        code = entry["code"] if isinstance(entry.get("code"), str) else None
        if "format" not in entry:
            keys = (SweepRun(run.point, repeat).key for repeat in range(self.sweep.repeats))
            rows = [entries[key]["row"] for key in keys if key in entries]
            if fault := earlier.fault(run.point, run.key, record, rows):
                return fault
            if record:
                self._append(run, earlier.outcome(run.point, outcome, record), code)
                return None
        self.finished[run.key] = outcome.model_copy(update={"code_id": code})
        return None

    def _whole_record(self, run: SweepRun) -> Record | None:
        try:
            # Its protocol file is trusted, because the run's key covers the text of the sweep's
            # own.
            record = load_record(self.of_run(run), trust=True)
        except InputError:
            return None
        is_ours = has_only_this_code(record.plan, run.point.settings)
        return record if record.complete and is_ours else None

    def _append(self, run: SweepRun, outcome: Outcome, code: str | None) -> None:
        row = outcome.model_dump(exclude_none=True)
        self.begin().append({"key": run.key, "format": _FORMAT, "code": code, "row": row})
        self.finished[run.key] = outcome.model_copy(update={"code_id": code})

    def _keep_current(self) -> None:
        if (began := time.monotonic()) >= self._rewrite_at or self.sweep.on == "boards":
            self._write_results()
            self._rewrite_at = began + (time.monotonic() - began) / _REWRITE_SHARE

    def _write_results(self) -> list[Row]:
        rows = []
        for runs in self._by_point:
            done = [run for run in runs if run.key in self.finished]
            failures = [self.failures[run.key] for run in runs if run.key in self.failures]
            if done or failures:
                results = estimated([self.finished[run.key] for run in done]) if done else {}
                results["failure"] = " ".join(dict.fromkeys(failures))
                results["runs"] = " ".join(
                    f"{RUNS}/{it.key}" for it in done if self._has_record(it)
                )
                rows.append(result_row(self._names, self._labels(runs), results))
        with self._unless_locked(self.path / RESULTS):
            write_rows(self.path / RESULTS, self._names, rows)
        return rows

    @contextmanager
    def _unless_locked(self, table: Path) -> Iterator[None]:
        """Windows refuses to replace a table while a spreadsheet has it open."""
        try:
            yield
            self._locked.discard(table)
        except SwarmError as error:
            if not isinstance(error.__cause__, PermissionError):
                raise
            if table not in self._locked:
                warn(f"{table} cannot be replaced: is it open in a spreadsheet? The sweep goes on.")
            self._locked.add(table)

    def _labels(self, runs: list[SweepRun]) -> Layer:
        """The settings of these runs of one point."""
        labels = runs[0].point.labels
        if latest := self.fleet.get("boards"):
            done = (self.finished[run.key] for run in runs if run.key in self.finished)
            labels = labels | {"boards": distinct([it.boards or latest for it in done], [])}
        return {name: labels.get(name) for name in self._settings}

    def _has_record(self, run: SweepRun) -> bool:
        return run.key in self.finished and self.finished[run.key].n is not None

    def _with_records(self) -> list[SweepRun]:
        return list(filter(self._has_record, self.runs.values()))

    def _trials_of(self, run: SweepRun) -> tuple[Row, Layer, list[Row]]:
        trials = self._trials.get(run.key) or trial_rows(load_record(self.of_run(run)))
        return {"run": f"{RUNS}/{run.key}", "repeat": run.repeat}, self._labels([run]), trials
