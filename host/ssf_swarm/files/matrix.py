"""A noise matrix from CSV, TSV, space-separated text, JSON or `.npy`.

Every format becomes a grid of cells, of which `table.py` makes the matrix.
"""

import csv
import io
import json
import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from ssf_swarm.errors import InputError
from ssf_swarm.theory.noise import Floats

from .table import MAX_SYMBOLS, Row, is_number, read_grid
from .text import decode, read_bytes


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
        return read_grid(_split(text))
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
            return _either_way([["sent", *inner], *body])
        if all(isinstance(row, list) for row in rows.values()):
            rows = [[label, *row] for label, row in rows.items()]
    if not isinstance(rows, list) or not all(isinstance(row, list) for row in rows):
        raise InputError("expected a list of rows, each a list of numbers.")
    return read_grid(
        [
            Row(f"row {number}", ["" if cell is None else _tidy(str(cell)) for cell in row])
            for number, row in enumerate(rows, 1)
        ]
    )


def _either_way(rows: list[list[Any]]) -> Floats:
    """An object of objects may be by rows or, as pandas writes it, by columns."""
    by_rows = matrix_from(rows)
    try:
        by_columns = matrix_from([list(column) for column in zip(*rows, strict=True)])
    except InputError:
        return by_rows
    if not np.allclose(by_rows, by_columns):
        raise InputError("its outer keys may be the rows or the columns. Give a list of rows.")
    return by_rows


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


def _split(text: str) -> list[Row]:
    """Cut lines into cells, with the delimiter that finds the most numbers."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]

    def cut(line: str, delimiter: str) -> list[str]:
        if delimiter == " ":
            return re.sub(r"\s+%", "%", line).split()
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return [line]

    def row(number: int, line: str, delimiter: str) -> Row:
        if comment := line.lstrip().startswith("#"):  # numpy's savetxt puts its header in one.
            line = line.lstrip("# \t")
            delimiter = next((mark for mark in ";\t|," if mark in line), " ")
        return Row(f"line {number}", [_tidy(cell) for cell in cut(line, delimiter)], comment)

    def score(grid: list[Row]) -> int:
        # Cells that are not numbers count against it: the right delimiter is still inside them.
        numeric = [r.cells for r in grid if sum(map(is_number, r.cells)) > 1 and not r.comment]
        return sum(
            1 if is_number(cell) or not cell else -1 for cells in numeric for cell in cells[1:]
        )

    grids = [[row(*line, delimiter) for line in lines] for delimiter in ";\t|, "]
    return next((grid for grid in grids[:3] if score(grid) > 0), None) or max(grids, key=score)
