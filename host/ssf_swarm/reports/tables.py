"""Writes a record's events as CSV that spreadsheets, pandas and R read without options."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from ssf_swarm.files.output import write_csv
from ssf_swarm.records.record import Record
from ssf_swarm.reference.starts import UNDECIDED

_ROWS_AT_ONCE = 10_000  # Bounds the memory used to convert events to Python lists.


def write_events(record: Record, path: Path) -> None:
    counts = record.plan.implementation.count_names
    names = ["kind", "trial", "board", "window", "time_s", *counts, "weak", "opinion"]
    names += [
        f"logged_{it}" if it in (*names, "name") else it for it in record.plan.implementation.logged
    ]
    if record.plan.calibration.names:
        names.append("name")
    write_csv(path, names, _event_rows(record, len(counts)))


def _event_rows(record: Record, counts: int) -> Iterator[Sequence[object]]:
    kind = record.header.kind
    # Without the prefix, an id such as 12e345 would be read as a number.
    ids = [f"id:{board}" for board in record.plan.boards]
    named = record.plan.calibration.names
    names = [named.get(board, "") for board in record.plan.boards]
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
            *some["logged"].T[: len(record.plan.implementation.logged)].tolist(),
            *([[names[board] for board in some["board"].tolist()]] if named else []),
            strict=True,
        )
