"""Writes a record's events as CSV that spreadsheets, pandas and R read without options."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ssf_swarm.files.output import replacing
from ssf_swarm.files.text import spreadsheet_safe
from ssf_swarm.records.record import Record
from ssf_swarm.reference.starts import UNDECIDED

_ROWS_AT_ONCE = 10_000  # Bounds the memory used to convert events to Python lists.


def write_events(record: Record, path: Path) -> None:
    counts = record.plan.rules.count_names
    names = ["kind", "trial", "board", "window", "time_s", *counts, "weak", "opinion"]
    names += [f"logged_{it}" if it in (*names, "name") else it for it in record.plan.rules.logged]
    names += ["name"] * bool(record.plan.calibration.names)
    _write(path, names, _event_rows(record, len(counts)))


def _event_rows(record: Record, counts: int) -> Iterator[Sequence[object]]:
    kind = spreadsheet_safe(record.header.kind)
    # Without the prefix, an id such as 12e345 would be read as a number.
    ids = [f"id:{board}" for board in record.plan.boards]
    named = record.plan.calibration.names
    names = [spreadsheet_safe(named.get(board, "")) for board in record.plan.boards]
    for start in range(0, len(record.events), _ROWS_AT_ONCE):
        some = record.events[start : start + _ROWS_AT_ONCE]
        yield from zip(
            [kind] * len(some),
            some["trial"].tolist(),
            [ids[board] for board in some["board"].tolist()],
            some["window"].tolist(),
            some["time_s"].tolist(),
            *some["counts"].T[:counts].tolist(),
            some["weak"].tolist(),
            [None if opinion == UNDECIDED else opinion for opinion in some["opinion"].tolist()],
            *some["logged"].T[: len(record.plan.rules.logged)].tolist(),
            *[[names[board] for board in some["board"].tolist()]] * bool(named),
            strict=True,
        )


def _write(path: Path, names: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with (
        replacing(path) as scratch,
        scratch.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(names)
        writer.writerows(rows)
