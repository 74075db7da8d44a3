"""Checks and removes the totals that crosstab, addmargins and spreadsheets add to a table."""

import re
from dataclasses import replace

from ssf_swarm.errors import InputError

from .cells import Row, is_number, value
from .labels import same_symbols, symbols

_TOTAL = re.compile(r"(grand |row |col |column )?(totals?|sums?)|(__)?all(__)?|Σ", re.IGNORECASE)


def is_total(cell: str) -> bool:
    return bool(_TOTAL.fullmatch(cell))


def without_totals(above: list[Row], body: list[Row]) -> tuple[list[Row], list[Row]]:
    """`above` and `body`, without a last row or a last column that is labelled as totals."""
    foot = body[-1] if len(body) > 2 and is_total(body[-1].filled[0]) else None
    lines = above + (body[:-1] if foot else body)
    for at in range(max(len(above) - 2, 0), len(above) + 1):
        data = lines[max(at + 1, len(above)) :]
        if _ends_in_total(lines[at], data):
            for row in data:
                _check(row.filled[-1 - len(data) : -1], row.filled[-1], row.place)
            lines[at] = _without_last(lines[at])
            lines[-len(data) :] = map(_without_last, data)
            foot = foot and _without_last(foot)
            break
    body = lines[len(above) :]
    above = lines[: len(above)]
    for row in body:
        if any(map(is_total, row.cells)):
            raise InputError(f"{row.place} names totals. Remove their row and their column.")
    if foot:
        size = len(foot.filled) - 1
        for back in range(1, size + 1):
            column = [row.filled[-back] for row in body[-size:] if len(row.filled) >= back]
            _check(column, foot.filled[-back], foot.place)
    return above, body


def _ends_in_total(header: Row, data: list[Row]) -> bool:
    if len(data) < 2 or not is_total(header.filled[-1]):
        return False
    names = header.filled[-1 - len(data) : -1]
    labels = [row.filled[0] for row in data]
    return len(names) == len(data) and bool(symbols(names) or same_symbols(labels, names))


def _without_last(row: Row) -> Row:
    last = max(at for at, cell in enumerate(row.cells) if cell)
    return replace(row, cells=row.cells[:last])


def _check(entries: list[str], total: str, place: str) -> None:
    """Check that whole counts add up to their total.

    Shares are not checked: their margin is a share of the whole table, and not their sum.
    """
    if all(cell.isdecimal() and is_number(cell) for cell in [*entries, total]):
        found = sum(map(value, entries))
        rounded_percentages = value(total) == 100 and abs(found - 100) <= 2
        if found != value(total) and not rounded_percentages:
            raise InputError(
                f"{place} gives a total of {total} for entries that sum to {found:g}. Correct "
                "them, or remove the totals."
            )
