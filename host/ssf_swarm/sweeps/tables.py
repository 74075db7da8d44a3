"""A sweep's two tables: `results.csv` has a row for each point, and `trials.csv` for each trial.

Both begin with the settings that the sweep names. Where a result has the name of a setting and
another meaning, the result keeps the name, and the setting is `asked.NAME`.
"""

import csv
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from ssf_swarm.arguments import options
from ssf_swarm.config.loader import Layer, dotted, nested
from ssf_swarm.errors import InputError
from ssf_swarm.experiment.settings import Experiment
from ssf_swarm.files.output import write_csv
from ssf_swarm.files.text import as_typed

from .columns import COLUMNS, Outcome, Row, column_names
from .grid import Sweep
from .intervals import ESTIMATED
from .points import Point

RESULTS = "results.csv"
ASKED = "asked."

_OF_SETTINGS = {name for name, column in COLUMNS.items() if column.is_a_setting}
# Columns of text, even where a cell looks like a number.
_TEXT = {"failure"} | {
    name
    for model in (Outcome, Experiment)
    for name, field in model.model_fields.items()
    if options(field.annotation) <= {str, type(None)}
}


def setting_names(sweep: Sweep) -> list[str]:
    """The keys that any point has: as they are written, and then those within tables."""
    points = sweep.points()
    names = [key for point in points for key in point]
    return list(dict.fromkeys(names + [key for it in points for key in dotted(nested(it))]))


def result_names(sweep: Sweep, points: list[Point]) -> list[str]:
    """Every column of `results.csv`."""
    results = column_names(sweep.on, [point.settings for point in points])
    for name in ("protocol", "trace"):
        if f"{name}_sha256" in results and not any(it.settings.file(name) for it in points):
            results.remove(f"{name}_sha256")
    results += ["repeats", "interval"]
    results += [f"{name}_{end}" for name in ESTIMATED if name in results for end in ("low", "high")]
    if sweep.on != "reference":
        results += ["converged", "unconverged", "failure", "runs"]
    taken = set(results) - _OF_SETTINGS
    settings = [ASKED + name if name in taken else name for name in setting_names(sweep)]
    return list(dict.fromkeys(settings + results))


def result_row(names: list[str], settings: Layer, results: Row) -> Row:
    """`settings` has the point's value for each key that the sweep names."""
    cells = {ASKED + name: value for name, value in settings.items()} | settings | results
    cells |= {name: settings[name] for name in _OF_SETTINGS if settings.get(name) is not None}
    return {name: None if cells.get(name) == "" else cells.get(name) for name in names}


def write_trials(path: Path, runs: Iterable[tuple[Row, Layer, list[Row]]]) -> None:
    """Each of `runs` is its `run` and `repeat`, its point's settings, and its own trials' rows."""
    rows = []
    for which, settings, trials in runs:
        # Of the settings that are also a trial's column, only these mean something else there.
        clashing = ("seconds", "boards")
        labels = {ASKED + name if name in clashing else name: it for name, it in settings.items()}
        given = {name: value for name, value in labels.items() if value is not None}
        rows += [which | labels | trial | given for trial in trials]
    names = list(dict.fromkeys(["run", "repeat", *(name for row in rows for name in row)]))
    write_rows(path, names, rows)


def write_rows(path: Path, names: list[str], rows: Iterable[Mapping[str, object]]) -> None:
    write_csv(path, names, ([row.get(name) for name in names] for row in rows))


def read_rows(path: Path) -> Iterator[Row]:
    try:
        with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
            for row in csv.DictReader(file):
                yield {name: _typed(name, cell) for name, cell in row.items() if name is not None}
    except csv.Error as error:
        raise InputError(f"{path} is damaged: {error}.") from error


def _typed(name: str, cell: str | None) -> object:
    for kind in () if name in _TEXT else (int, float):
        with suppress(ValueError):
            return kind(cell or "")
    return as_typed(cell) if cell else None
