"""Reads a trace from a CSV with columns src, dst, pdr (delivery ratio) and optionally time_s.

A link keeps its value until its next row.
"""

import re
from pathlib import Path

import numpy as np

from ssf_swarm.theory.noise import Floats

from .links import Steps, Trace, averaged
from .table import CsvTable, number, read_table


def read_sheet(lines: list[str], path: Path) -> Trace:
    table = read_table(lines, path, ("src", "dst", "pdr"), optional="time_s")
    nodes, sender, receiver = table.ends()
    for name, end in (("src", sender), ("dst", receiver)):
        if end.min() < 0:
            raise table.error(int(end.argmin()), f"{name} is empty")
    steps = Steps(_times_s(table), sender, receiver, table.delivery())
    _refuse_contradictions(table, steps)
    return Trace("csv", nodes, averaged([steps]), float(steps.time_s.max()))


def _times_s(table: CsvTable) -> Floats:
    if "time_s" not in table.columns:
        return np.zeros(len(table.line_of_row))
    # The pdr column shows which mark is the decimal one. The other may group thousands.
    commas = any("," in text for text in table.columns["pdr"].texts)
    grouped = re.compile(r"[1-9]\d{0,2}" + (r"\." if commas else ",") + r"\d{3}")

    def seconds(cell: str) -> float:
        if grouped.fullmatch(cell):
            raise ValueError("may be a fraction or have a thousands separator. Write it without")
        return number(cell)

    times_s = table.numbers("time_s", seconds)
    return np.asarray(times_s - times_s.min())


def _refuse_contradictions(table: CsvTable, steps: Steps) -> None:
    order = np.lexsort((steps.time_s, steps.link))
    link, time_s, delivery = (np.diff(a[order]) for a in (steps.link, steps.time_s, steps.delivery))
    if (clash := (link == 0) & (time_s == 0) & (abs(delivery) > 1e-9)).any():
        earlier, later = order[clash.argmax() :][:2]
        raise table.error(
            later,
            f"line {table.line_of_row[earlier]} gives this link another pdr. Keep one, or give "
            "them different times in a column named time_s",
        )
