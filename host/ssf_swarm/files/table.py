"""From a grid of cells to a noise matrix: finding the table, its labels and its scale.

It never guesses: what could be read in two ways is an error that names the place.
"""

import re
from dataclasses import dataclass

import numpy as np

from ssf_swarm.errors import InputError
from ssf_swarm.theory.noise import Floats

MAX_SYMBOLS = 64

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?%?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*", re.ASCII)
_NO_VALUE = re.compile(r"[+-]?inf(inity)?|nan|n/?a|#.+", re.IGNORECASE)
_TOTALS = re.compile(r"(grand )?totals?|sum|all", re.IGNORECASE)
_ROUNDING = 0.02  # How far from 1 a row of rounded probabilities may sum.


@dataclass
class Row:
    place: str
    cells: list[str]
    comment: bool = False

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def _symbols(labels: list[str]) -> list[int] | None:
    """The symbol that each label names, if together they name each symbol once."""
    digits = [re.sub(r"\D", "", re.sub(r"\.0+$", "", label), flags=re.ASCII) for label in labels]
    if all(0 < len(label) < 9 for label in digits):
        # Base 2 also reads 0,1,10,11: what a spreadsheet makes of 00,01,10,11.
        for base, first in ((2, 0), (10, 0), (10, 1)):
            if base == 10 or set("".join(digits)) <= {"0", "1"}:
                symbols = [int(label, base) - first for label in digits]
                if sorted(symbols) == list(range(len(labels))):
                    return symbols
    return None


def read_grid(grid: list[Row]) -> Floats:
    rows, header, labels = _find_table(grid)
    size = len(rows)
    cells = [row.cells[-size:] for row in rows]
    for row, line in zip(rows, cells, strict=True):
        for column, cell in enumerate(line, len(row.cells) - size + 1):
            if not cell:
                raise InputError(f"{row.place}, column {column} is empty. Write 0 if it is zero.")
            if not is_number(cell):
                raise InputError(f"{row.place}, column {column}: {cell[:40]!r} is not a number.")
            if cell.startswith("-") and _value(cell):
                raise InputError(f"{row.place}, column {column}: {cell} is negative.")
    matrix = _normalise(cells, [row.place for row in rows])
    row_order, column_order = _orders(labels, header, size)
    ordered = np.empty_like(matrix)
    ordered[np.ix_(row_order, column_order)] = matrix
    return ordered


def _find_table(grid: list[Row]) -> tuple[list[Row], list[str] | None, list[str] | None]:
    """The rows that hold the matrix, then its column labels and row labels, where it has them."""
    grid = [row for row in grid if row.filled]
    numeric = [at for at, row in enumerate(grid) if _mostly_numbers(row) and not row.comment]
    if not numeric:
        raise InputError("found no rows of numbers.")
    above = grid[: numeric[0]]
    rows = [row for row in grid[numeric[0] : numeric[-1] + 1] if not row.comment]
    if len(rows) > 1 and rows[0].cells[0][:1].isalpha() and not _fits(rows[0], rows[1:]):
        above.append(rows.pop(0))  # Such as "Run 3 2026".
    for row in rows:
        if any(map(_TOTALS.fullmatch, row.cells)):
            raise InputError(f"{row.place} names totals. Remove their row and their column.")
    used = [at for row in rows for at, cell in enumerate(row.cells) if cell]
    width = max(used) + 1 - min(used)
    if min(len(rows), width) > MAX_SYMBOLS + 1:
        raise InputError(f"the matrix is larger than the limit of {MAX_SYMBOLS} symbols.")
    rows = [Row(row.place, row.cells[min(used) : max(used) + 1]) for row in rows]
    first = rows[0].filled

    # A first row of numbers is a header if it names the symbols and there is a row too many.
    size = len(rows) - 1
    corner = len(first) == size or not is_number(first[0])
    names_symbols = len(first) >= size >= 2 and _symbols(first[-size:]) is not None
    labelled = not all(is_number(row.cells[0]) for row in rows[1:] if row.cells)
    header = None
    if names_symbols and (width == size or (width == size + 1 and (corner or labelled))):
        header, rows = first[-size:], rows[1:]
    elif width == size + 1 > 2 and corner and _symbols([row.cells[0] for row in rows[1:]]):
        raise InputError(f"the labels in {rows[0].place} do not name each symbol once.")
    size = len(rows)
    for row in rows:
        if len(row.cells) != width:
            raise InputError(
                f"{row.place} has {len(row.cells)} cells, and another row has {width}."
            )
    labels = [row.cells[0] for row in rows] if width == size + 1 else None
    if labels and all(map(is_number, labels)) and _symbols(labels) is None:
        labels = None
    if size < 2 or width != size + bool(labels):
        raise InputError(
            f"found {size} rows of {width} cells, from {rows[0].place} to {rows[-1].place}; "
            "a noise matrix is square, and at least 2×2."
        )
    return rows, header or _header(above, labels or [], size), labels


def _fits(row: Row, others: list[Row]) -> bool:
    return any(
        len(row.cells) == len(other.cells) or len(row.filled) == len(other.filled)
        for other in others
    )


def _header(above: list[Row], labels: list[str], size: int) -> list[str] | None:
    """The column labels among the lines above the table. The other lines are titles."""
    for row in reversed(above):
        if len(row.filled) not in (size, size + 1):
            continue
        names = row.filled[-size:]
        symbols = _symbols(names)
        alike = len({re.sub(r"\d+", "#", name) for name in names}) == 1
        if row.comment:
            if symbols and alike:
                return names
        elif alike or {*labels, "zero", "one"} & {*names, *map(str.lower, names)}:
            return names
        elif symbols and symbols != sorted(symbols):
            raise InputError(
                f"{row.place} may be a title, or column labels out of order. Begin a title with #, "
                "or give the columns the rows' labels."
            )
    return None


def _mostly_numbers(row: Row) -> bool:
    """Tells a row of the matrix, perhaps with a bad cell, from a title or a footer."""
    filled = row.filled
    numbers = sum(is_number(cell) or bool(_NO_VALUE.fullmatch(cell)) for cell in filled)
    return 2 * numbers >= len(filled) and (
        numbers > 1 or (len(row.cells) > 1 and numbers == len(filled))
    )


def _orders(
    labels: list[str] | None, header: list[str] | None, size: int
) -> tuple[list[int], list[int]]:
    natural = list(range(size))
    rows, columns = (_symbols(names) if names else None for names in (labels, header))
    if labels and header and not (rows and columns):
        if sorted(labels) == sorted(header) and len(set(labels)) == size:
            return natural, [labels.index(name) for name in header]
        if rows or columns:
            odd = header if rows else labels
            raise InputError(f"the labels {', '.join(odd)} do not name each symbol once.")
    for names, symbols in ((labels, rows), (header, columns)):
        if names and not symbols and all(re.fullmatch("[01]+", name) for name in names):
            raise InputError(f"the labels {', '.join(names)} do not name each symbol once.")
    if (rows is None) != (columns is None) and (rows or columns) != natural:
        side, other = ("rows", "columns") if rows else ("columns", "rows")
        raise InputError(
            f"the {side} are labelled out of order and the {other} are not labelled, so their "
            "order is unknown. Label both."
        )
    return rows or natural, columns or natural


def _value(cell: str) -> float:
    number = cell.removesuffix("%")
    if not _NUMBER.fullmatch(number):
        return float(re.sub(r"\D", "", number))
    return float(number.replace(",", ".")) / (100 if cell.endswith("%") else 1)


def _normalise(cells: list[list[str]], places: list[str]) -> Floats:
    values = np.abs([[_value(cell) for cell in row] for row in cells])
    if not (values < 1e18).all():
        raise InputError(f"{places[int(values.max(axis=1).argmax())]} holds too large a number.")
    if len(values) > 2 and all(np.allclose(v[:-1].sum(axis=0), v[-1]) for v in (values, values.T)):
        raise InputError(f"{places[-1]} and the last column are totals. Remove them.")
    whole = bool((values == values.round()).all())
    sums = values.sum(axis=1)
    for scale in (1, 100):
        if np.abs(sums / scale - 1).max() <= _ROUNDING + 1e-9:
            return np.asarray(values / sums[:, None])
    for scale in (1, 100):
        if np.abs(values.sum(axis=0) / scale - 1).max() <= _ROUNDING + 1e-9:
            raise InputError(
                f"its columns sum to {scale} and its rows do not. Rows must be what was sent, and "
                "columns what was read: transpose it."
            )
    for place, row in zip(places, cells, strict=True):
        for cell in row:
            if _GROUPED.fullmatch(cell) and _NUMBER.fullmatch(cell) and values.max() > 2:
                raise InputError(
                    f"{place}: {cell} may be a fraction or have a thousands separator. "
                    "Write counts without separators."
                )
    if whole and sums.min() > 0:
        return np.asarray(values / sums[:, None])
    scale = 100 if np.median(sums) > 10 else 1
    worst = int(np.abs(sums - scale).argmax())
    raise InputError(
        f"the matrix is not stochastic: {places[worst]} sums to {sums[worst]:.6g}. Each row must "
        "sum to 1 or to 100, or hold whole counts."
    )
