"""A noise matrix from CSV, TSV, space-separated text, JSON or `.npy`.

Every format becomes a grid of cells, and one reader makes a matrix of the grid. It never guesses:
what could be read in two ways is an error that names the place.
"""

import csv
import io
import json
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ssf_swarm.errors import InputError
from ssf_swarm.theory.noise import Floats

from .text import decode, read_bytes

MAX_SYMBOLS = 64

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?%?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*", re.ASCII)
_NO_VALUE = re.compile(r"[+-]?inf(inity)?|nan|n/?a|#.+", re.IGNORECASE)
_TOTALS = re.compile(r"(grand )?totals?|sum|all", re.IGNORECASE)
_ROUNDING = 0.02  # How far from 1 a row of rounded probabilities may sum.


@dataclass
class _Row:
    place: str
    cells: list[str]


def read_matrix(path: str | Path) -> Floats:
    """The stochastic matrix in a file of probabilities, percentages or counts."""
    path = Path(path)
    data = read_bytes(path)
    try:
        if data.startswith(b"\x93NUMPY"):
            return matrix_from(_load_npy(data))
        text = decode(data, path, legacy=True)  # Only a title could be outside ASCII.
        if text.lstrip().startswith(("[", "{")):
            return matrix_from(_load_json(text))
        return _read_grid(_split(text))
    except InputError as error:
        message = str(error)
        raise InputError(message if str(path) in message else f"{path}: {message}") from None


def matrix_in(file: Path, key: str, value: object) -> Any:
    """The matrix that a key of a TOML file spells out or names, as nested lists."""
    try:
        found = read_matrix(file.parent / value) if isinstance(value, str) else matrix_from(value)
    except InputError as error:
        raise InputError(f"{file}: `{key}`: {error}") from None
    return found.tolist()


def matrix_from(rows: object) -> Floats:
    """A matrix from nested lists, or from a mapping of labelled rows."""
    if isinstance(rows, dict):
        inner = next(iter(rows.values()), None)
        if isinstance(inner, dict) and all(isinstance(row, dict) for row in rows.values()):
            body = [[label, *map(row.get, inner)] for label, row in rows.items()]
            rows = [["sent", *inner], *body]
        elif all(isinstance(row, list) for row in rows.values()):
            rows = [[label, *row] for label, row in rows.items()]
    if not isinstance(rows, list) or not all(isinstance(row, list) for row in rows):
        raise InputError("expected a list of rows, each a list of numbers.")
    return _read_grid(
        [
            _Row(f"row {number}", ["" if cell is None else _tidy(str(cell)) for cell in row])
            for number, row in enumerate(rows, 1)
        ]
    )


def _load_npy(data: bytes) -> object:
    try:
        stream = io.BytesIO(data)
        read_header = np.lib.format.read_array_header_2_0
        if np.lib.format.read_magic(stream) == (1, 0):
            read_header = np.lib.format.read_array_header_1_0
        shape, _, dtype = read_header(stream)
        if len(shape) != 2 or max(shape) > MAX_SYMBOLS or dtype.kind not in "iuf":
            raise ValueError(f"it holds {dtype} of shape {shape}")
        return np.load(io.BytesIO(data), allow_pickle=False).tolist()
    except Exception as error:  # A damaged header raises whatever Python's parser does.
        raise InputError(
            f"expected an array of numbers, within the limit of {MAX_SYMBOLS} symbols: {error}."
        ) from None


def _load_json(text: str) -> object:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}, column {error.colno}: {error.msg}.") from None
    except (RecursionError, ValueError):
        raise InputError("this JSON is nested too deeply, or holds too long a number.") from None
    return document.get("N", document) if isinstance(document, dict) else document


def _tidy(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-").strip().strip("\u200b\ufeff")
    return re.sub(r"\s+%", "%", cell.removeprefix("=").strip("\"'").strip())


def _split(text: str) -> list[_Row]:
    """Cut lines into cells, with the delimiter that finds the most numbers."""
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and not line.lstrip().startswith("#")
    ]

    def cut(line: str, delimiter: str) -> list[str]:
        if delimiter == " ":
            return re.sub(r"\s+%", "%", line).split()
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return [line]

    def score(grid: list[_Row]) -> int:
        # Cells that are not numbers count against it: the right delimiter is still inside them.
        numeric = [row.cells for row in grid if sum(map(_is_number, row.cells)) > 1]
        return sum(
            1 if _is_number(cell) or not cell else -1 for cells in numeric for cell in cells[1:]
        )

    grids = [
        [_Row(f"line {n}", [_tidy(cell) for cell in cut(line, delimiter)]) for n, line in lines]
        for delimiter in (";", "\t", "|", ",", " ")
    ]
    return next((grid for grid in grids[:3] if score(grid) > 0), None) or max(grids, key=score)


def _is_number(cell: str) -> bool:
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


def _read_grid(grid: list[_Row]) -> Floats:
    rows, header, labels = _find_table(grid)
    size = len(rows)
    cells = [row.cells[-size:] for row in rows]
    for row, line in zip(rows, cells, strict=True):
        for column, cell in enumerate(line, len(row.cells) - size + 1):
            if not cell:
                raise InputError(f"{row.place}, column {column} is empty. Write 0 if it is zero.")
            if not _is_number(cell):
                raise InputError(f"{row.place}, column {column}: {cell[:40]!r} is not a number.")
            if cell.startswith("-") and _value(cell):
                raise InputError(f"{row.place}, column {column}: {cell} is negative.")
    matrix = _normalise(cells, [row.place for row in rows])
    row_order, column_order = _orders(labels, header, size)
    ordered = np.empty_like(matrix)
    ordered[np.ix_(row_order, column_order)] = matrix
    return ordered


def _find_table(grid: list[_Row]) -> tuple[list[_Row], list[str] | None, list[str] | None]:
    """The rows that hold the matrix, then its column labels and row labels, where it has them."""
    grid = [row for row in grid if any(row.cells)]
    numeric = [at for at, row in enumerate(grid) if _mostly_numbers(row.cells)]
    if not numeric:
        raise InputError("found no rows of numbers.")
    above, rows = grid[: numeric[0]][-1:], grid[numeric[0] : numeric[-1] + 1]
    for row in above + rows:
        if any(map(_TOTALS.fullmatch, row.cells[-1:] if row in above else row.cells)):
            raise InputError(f"{row.place} names totals. Remove their row and their column.")
    used = [at for row in rows for at, cell in enumerate(row.cells) if cell]
    width = max(used) + 1 - min(used)
    if min(len(rows), width) > MAX_SYMBOLS + 1:
        raise InputError(f"the matrix is larger than the limit of {MAX_SYMBOLS} symbols.")
    rows = [_Row(row.place, row.cells[min(used) : max(used) + 1]) for row in rows]
    first = [cell for cell in rows[0].cells if cell]

    # A first row of numbers is a header if it names the symbols and there is a row too many.
    size = len(rows) - 1
    corner = len(first) == size or not _is_number(first[0])
    names_symbols = len(first) >= size >= 2 and _symbols(first[-size:]) is not None
    labelled = not all(_is_number(row.cells[0]) for row in rows[1:] if row.cells)
    if names_symbols and (width == size or (width == size + 1 and (corner or labelled))):
        above, rows = rows[:1], rows[1:]
    elif width == size + 1 > 2 and corner and _symbols([row.cells[0] for row in rows[1:]]):
        raise InputError(f"the labels in {rows[0].place} do not name each symbol once.")
    size = len(rows)
    for row in rows:
        if len(row.cells) != width:
            raise InputError(
                f"{row.place} has {len(row.cells)} cells, and another row has {width}."
            )
    labels = [row.cells[0] for row in rows] if width == size + 1 else None
    if labels and all(map(_is_number, labels)) and _symbols(labels) is None:
        labels = None
    if size < 2 or width != size + bool(labels):
        raise InputError(
            f"found {size} rows of {width} cells, from {rows[0].place} to {rows[-1].place}; "
            "a noise matrix is square, and at least 2×2."
        )
    names = [cell for row in above for cell in row.cells if cell]
    return rows, names[-size:] if len(names) in (size, size + 1) else None, labels


def _mostly_numbers(cells: list[str]) -> bool:
    """Tells a row of the matrix, perhaps with a bad cell, from a title or a footer."""
    filled = [cell for cell in cells if cell]
    numbers = sum(_is_number(cell) or bool(_NO_VALUE.fullmatch(cell)) for cell in filled)
    return 2 * numbers >= len(filled) and (
        numbers > 1 or (len(cells) > 1 and numbers == len(filled))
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
