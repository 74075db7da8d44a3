"""Writes a record's events and positions as CSV that spreadsheets, pandas and R read as it is."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from ssf_swarm.files.output import write_csv
from ssf_swarm.planning.plan import Plan
from ssf_swarm.records.record import Record
from ssf_swarm.reference.starts import UNDECIDED

_ROWS_AT_ONCE = 10_000  # Bounds the memory used to convert events to Python lists.


def write_tables(record: Record, folder: Path) -> None:
    write_events(record, folder / "events.csv")
    if record.positions:
        names = ["trial", "board", "time_s", "x_m", "y_m", "kind"]
        write_csv(folder / "positions.csv", names, _position_rows(record))


def _position_rows(record: Record) -> Iterator[Sequence[object]]:
    for trial, places in sorted(record.positions.items()):
        for time_s, xy in zip(record.position_times[trial], places, strict=True):
            for board, (x, y) in zip(record.plan.boards, xy, strict=True):
                yield trial, f"id:{board}", time_s, x, y, record.header.kind


def write_events(record: Record, path: Path) -> None:
    counts = record.plan.implementation.count_names
    names = ["kind", "trial", "board", "window", "time_s", *counts, "weak", "opinion"]
    labels = _labels(record.plan)
    taken = (*names, *labels, "name")
    names += [f"logged_{it}" if it in taken else it for it in record.plan.implementation.logged]
    names += labels
    write_csv(path, names, _event_rows(record, len(counts)))


def _labels(plan: Plan) -> dict[str, list[str | None]]:
    """The columns that describe a board, if any board has a value in them."""
    columns = {
        "name": [plan.calibration.names.get(board) for board in plan.boards],
        "group": [plan.group_of(board).name for board in plan.boards],
    }
    return {name: values for name, values in columns.items() if any(values)}


def _event_rows(record: Record, counts: int) -> Iterator[Sequence[object]]:
    kind = record.header.kind
    # Without the prefix, an id such as 12e345 would be read as a number.
    ids = [f"id:{board}" for board in record.plan.boards]
    labels = _labels(record.plan).values()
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
            *([label[board] for board in some["board"].tolist()] for label in labels),
            strict=True,
        )
