"""`SweepResult`: the rows of a sweep, from running it or from reading its folder."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ssf_swarm.errors import InputError, warn
from ssf_swarm.experiment.settings import Experiment
from ssf_swarm.files.text import command
from ssf_swarm.records.header import load_header
from ssf_swarm.records.reader import load_record
from ssf_swarm.records.table import TABLE as TRIALS
from ssf_swarm.records.table import trial_rows

from .columns import Row
from .grid import Sweep
from .study import INDEX, SPEC, stored_sweep
from .tables import RESULTS, read_rows, setting_names, write_rows, write_trials

RUNS = "runs"
_OVERWRITTEN = ("seconds", "per")  # Settings whose cells held a result before 0.3.0.


@dataclass(frozen=True)
class SweepResult:
    sweep: Sweep
    rows: list[dict[str, Any]]
    folder: Path
    resumed: int
    """How many runs an earlier attempt had finished."""

    @property
    def table(self) -> Path:
        return self.folder / RESULTS


def load_sweep_result(folder: str | Path) -> SweepResult:
    """What a sweep has written to its folder so far."""
    folder = Path(folder)
    if not ((folder / SPEC).is_file() and (folder / RESULTS).is_file()):
        raise InputError(
            f"{folder} holds no {RESULTS} of a sweep. Run `ssf sweep` with that --out."
        )
    sweep = stored_sweep(folder)
    rows = list(read_rows(folder / RESULTS))
    if any("kind" not in row for row in rows):
        raise InputError(
            f"{folder / RESULTS} is not as the sweep wrote it; a spreadsheet may have saved it. "
            "The same `ssf sweep` command writes it again."
        )
    # Any other row, such as a blank one, is not a point of the sweep.
    rows = [row for row in rows if row["kind"] or row.get("failure")]
    if not (folder / INDEX).exists():
        rows = [row | _settings_from_record(sweep, folder, row) for row in rows]
        warn(
            f"{folder} is from an earlier release, some of whose results were wrong. To check it, "
            f"and measure only those again: {command('sweep', 'FILE', '--out', folder)}"
        )
    if gone := [run for row in rows for run in runs_of(folder, row) if not run.is_dir()]:
        warn(f"{gone[0]} is gone. To make it again: {command('sweep', folder)}")
    return SweepResult(sweep, rows, folder, len(rows))


def runs_of(folder: Path, row: Row) -> list[Path]:
    """The folders of a row's runs."""
    return [folder / RUNS / Path(name).name for name in str(row.get("runs") or "").split()]


def mend_earlier_tables(result: SweepResult) -> None:
    """Write the tables of a sweep from before 0.3.0 again, if a setting and a result clashed."""
    names = setting_names(result.sweep)
    folder = result.folder
    if (folder / INDEX).exists() or not (set(_OVERWRITTEN) & {*names} and (folder / RUNS).is_dir()):
        return
    runs = [
        (
            {"run": f"{RUNS}/{run.name}", "repeat": int(run.name.partition("-")[2] or 0)},
            {name: row[name] for name in names if name in row},
            trial_rows(load_record(run)),
        )
        for row in result.rows
        for run in runs_of(folder, row)
        if run.is_dir()
    ]
    write_trials(folder / TRIALS, runs)
    write_rows(result.table, list(result.rows[0]), result.rows)


def _settings_from_record(sweep: Sweep, folder: Path, row: Row) -> Row:
    names = set(_OVERWRITTEN) & {*setting_names(sweep)}
    for run in runs_of(folder, row):
        with suppress(InputError):
            asked = load_header(run).experiment or {}
            return {name: asked.get(name, Experiment.model_fields[name].default) for name in names}
    return {}
