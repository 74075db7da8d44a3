"""Finds a table in long form, which has a line for each pair of symbols or for each sample.

sent,read,count
0,0,45
0,1,10
"""

import re
from collections import Counter
from itertools import takewhile

from ssf_swarm.errors import InputError

from .cells import Axis, Row, Table, check_entry, check_size, is_missing, is_number
from .labels import listed, symbols
from .totals import is_total
from .words import is_name, roles

# Headings of the count column. pandas heads an unnamed column 0.
_AMOUNT = re.compile(
    r"counts?|n|freq(uency)?|size|total|values?|weight|p|prob(ability)?|proportion|percent|share|0",
    re.IGNORECASE,
)
# Headings that pandas and R give a column of row numbers.
_INDEX = re.compile(r"|index|Unnamed: 0|X")
# The headings that R and pandas give a table's rows and columns when converting it to long form.
_ROWS_AND_COLUMNS = [{"Var1", "Var2"}, {"level_0", "level_1"}]
_WAY_OUT = "Head its columns `sent`, `read` and `count`."


def find_table(grid: list[Row]) -> Table | None:
    """The square table that the grid's lines describe, or None if the grid is not in long form."""
    lines = [row for row in grid if not row.comment]
    start = next((at for at, row in enumerate(lines) if _is_record(row)), None)
    if start is None:
        return None
    body = list(takewhile(_is_record, lines[start:]))
    at = grid.index(body[0])
    header = grid[at - 1] if at else None
    names, records = _columns(header, body)
    pair = _pair(names, records)
    if not pair:
        return None
    if stray := next(filter(_is_record, lines[start + len(body) :]), None):
        raise InputError(
            f"{stray.place} is cut off from the list of pairs above it. Keep one list."
        )
    if {names[column] for column in pair} in _ROWS_AND_COLUMNS:
        pair = pair if names[pair[0]] < names[pair[1]] else (pair[1], pair[0])
    elif not any(roles(names[column]) for column in pair):
        called = " and ".join(repr(names[column]) for column in pair if names[column])
        raise InputError(
            f"from {body[0].place} it lists pairs of symbols, and "
            f"{f'the names {called} do not say' if called else 'nothing says'} which was sent and "
            f"which was read. {_WAY_OUT}"
        )

    amounts = _amounts(names, records, pair, [row.place for row in body])
    labels = sorted({label for labels in amounts for label in labels})
    check_size(len(labels))
    if len(labels) < 2:
        raise InputError("it lists only one symbol; a noise matrix is at least 2×2.")
    if not _are_symbols(set(labels)):
        raise InputError(
            f"the labels {listed(labels)} do not name each symbol once. Number them from 0."
        )
    first, second = (names[column] for column in pair)
    return Table(
        [[amounts.get((row, column), "0") for column in labels] for row in labels],
        [f"{first} {label}" for label in labels],
        Axis(labels, [first]),
        Axis(labels, [second]),
        # A comment on "rows" or "columns" describes the wide table, so it does not apply here.
        notes=[],
    )


def _is_record(row: Row) -> bool:
    cells = row.filled
    if len(cells) < 2 or cells[0].endswith(":") or sum(map(names_axis, cells)) > 1:
        return False
    return is_number(cells[-1]) or sum(map(is_number, cells)) > 1


def names_axis(cell: str) -> bool:
    return is_name(cell) and bool(roles(cell)) and cell.lower() != "true"


def _columns(header: Row | None, body: list[Row]) -> tuple[list[str], list[list[str]]]:
    """A name for each column, empty where it has none, and each line's cells."""
    width = max(len(row.cells) for row in body)
    records: list[list[str]] = []
    for row in body:
        cells = row.cells
        if row.spaced:
            cells = [""] * (width - len(cells)) + cells
        if records and not cells[0]:
            cells = [records[-1][0], *cells[1:]]  # pandas leaves out a label that repeats.
        records.append(cells + [""] * (width - len(cells)))
    names = list(header.cells) if header else []
    if len(names) == width - 1:
        first, second = ([record[column] for record in records] for column in (0, 1))
        indexed = len(names) > 2 or (len(set(first)) == len(first) > 2 and first != second)
        names = ["", *names] if indexed else [*names, ""]
    if len(names) != width:
        names = [""] * width
    used = [at for at in range(width) if any(record[at] for record in records)]
    return [names[at] for at in used], [[record[at] for at in used] for record in records]


def _pair(names: list[str], records: list[list[str]]) -> tuple[int, int] | None:
    """The indices of the two columns of symbols, found by heading or else by content."""
    named = [at for at, name in enumerate(names) if is_name(name) and len(roles(name)) == 1]
    if len(named) == 2 and roles(names[named[0]]) != roles(names[named[1]]):
        # A title such as "sent vs read" also looks like headings, so check the values below it.
        labels = {record[at] for record in records for at in named}
        headed = any(map(_AMOUNT.fullmatch, names)) and all(names_axis(names[at]) for at in named)
        if headed or (len(records) > 2 and _are_symbols(labels)):
            return named[0], named[1]
    if len(names) not in (3, 4) or not all(all(record) for record in records):
        return None
    *index, first, second, amounts = zip(*records, strict=True)
    if index and not _counts_up(index[0]):
        return None
    labels = {*first, *second}
    distinct = len(set(zip(first, second, strict=True))) == len(records)
    if not (distinct and 2 <= len(labels) < len(records) and set(first) == labels):
        return None
    # Three or four such lines could also be a square matrix, so require evidence of a count column.
    counted = not set(amounts) <= labels or _AMOUNT.fullmatch(names[-1])
    return (len(index), len(index) + 1) if _are_symbols(labels) and counted else None


def _are_symbols(labels: set[str]) -> bool:
    named = [label for label in labels if label and not is_total(label)]
    return bool(symbols(named)) or not any(map(is_number, named))


def _counts_up(cells: tuple[str, ...]) -> bool:
    return set(cells) in ({str(at + first) for at in range(len(cells))} for first in (0, 1))


def _amounts(
    names: list[str], records: list[list[str]], pair: tuple[int, int], places: list[str]
) -> dict[tuple[str, str], str]:
    pairs = [(record[pair[0]], record[pair[1]]) for record in records]
    for labels, place in zip(pairs, places, strict=True):
        if not all(labels) or any(map(is_missing, labels)):
            raise InputError(f"{place} lacks a symbol. Fill it in, or remove the line.")
    others = [at for at in range(len(names)) if at not in pair]
    others = [at for at in others if at or not _INDEX.fullmatch(names[at])]
    if not others:
        if len(set(pairs)) == len(pairs):
            raise InputError(f"it lists each pair of symbols once, with no count. {_WAY_OUT}")
        return {labels: str(count) for labels, count in Counter(pairs).items()}
    known = [at for at in others if _AMOUNT.fullmatch(names[at])]
    if not known and (len(others) > 1 or others[0] < pair[1]):
        raise InputError(f"none of its columns is named as the count. {_WAY_OUT}")
    column = (known or others)[0]
    amounts: dict[tuple[str, str], str] = {}
    for labels, record, place in zip(pairs, records, places, strict=True):
        if labels in amounts:
            raise InputError(
                f"{place} repeats the pair {', '.join(labels)}. Give each pair once with its "
                "count, or list every sample with no other column."
            )
        check_entry(record[column], f"{place}, column {column + 1}")
        if not any(map(is_total, labels)):
            amounts[labels] = record[column]
    return amounts
