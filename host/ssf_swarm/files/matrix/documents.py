"""Reads a matrix from nested lists and mappings: JSON in any pandas `orient`, TOML or a dict."""

import ast
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ssf_swarm.errors import InputError
from ssf_swarm.theory.noise import Floats

from . import long
from .cells import Row, tidy
from .grid import read_grid

# The start of a JSON object or a list of objects, but not of a C array such as {{1, 2}, {3, 4}}.
_OBJECT = re.compile(r"\s*(\[\s*)?\{(?!\s*\{)")
_MAX_KEYS = 100  # Bounds the grid's width, with room for 64 symbols and some other columns.


def parse(text: str) -> object | None:
    """The text parsed as JSON, JSON Lines or a Python literal. None if it is in another format."""
    if not text.lstrip().startswith(("[", "{")):
        return None
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if not _OBJECT.match(text):
            return None
        with suppress(ValueError, RecursionError):  # JSON Lines.
            return [json.loads(line) for line in text.split("\n") if line.strip()]
        try:
            return ast.literal_eval(text.strip())
        except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
            raise InputError(f"line {error.lineno}, column {error.colno}: {error.msg}.") from error
    except (RecursionError, ValueError) as error:
        raise InputError("this JSON is nested too deeply, or holds too long a number.") from error


def read(document: Any) -> Floats:
    if not isinstance(document, dict):
        return _read_list(document, [])
    notes = [Row("its keys", [text], comment=True) for text in _remarks(document)]
    if "N" in document and not _is_list_of_pairs(document):
        matrix = document["N"]
        return (
            _read_mapping(matrix, notes) if isinstance(matrix, dict) else _read_list(matrix, notes)
        )
    if _all(list, [document.get("columns"), document.get("data")]):
        return _read_split(document, notes)
    if "schema" in document and "data" in document:
        return _read_list(document["data"], notes)
    return _read_mapping(document, notes)


def _remarks(document: dict[Any, Any]) -> Iterator[str]:
    """Text from keys that may state the orientation: `"rows": "read"`, `"transposed": true`."""
    for key, value in document.items():
        if isinstance(value, str):
            yield f"{key}: {value}"
        elif value is True:
            yield str(key)
        elif key == "N" or "N" not in document:
            continue  # Part of the table.
        elif isinstance(value, list) and len(value) == 2 and _all(str, value):
            yield f"{key}: {', '.join(value)}"
        elif isinstance(value, dict):
            yield from _remarks(value)


def _read_list(rows: Any, notes: list[Row]) -> Floats:
    if isinstance(rows, list) and rows and _all(dict, rows):
        keys = _keys(rows)
        rows = [keys, *([record.get(key) for key in keys] for record in rows)]
    if not isinstance(rows, list) or not _all(list, rows):
        raise InputError("expected a list of rows, each a list of numbers.")
    return read_grid(_grid(rows) + notes)


def _read_split(document: dict[str, Any], notes: list[Row]) -> Floats:
    header = document["columns"]
    rows = document["data"]
    index = document.get("index")
    if isinstance(index, list) and _all(list, rows):
        if len(index) != len(rows):
            raise InputError(f"`index` has {len(index)} labels, and `data` has {len(rows)} rows.")
        given = (document.get(key) for key in ("index_names", "column_names"))
        names = [tidy(name[0]) if name and isinstance(name, list) else "" for name in given]
        header = ["\\".join(names) if any(names) else "", *header]
        rows = [[at, *row] for at, row in zip(index, rows, strict=True)]
    return _read_list([header, *rows], notes)


def _read_mapping(mapping: dict[Any, Any], notes: list[Row]) -> Floats:
    if mapping and _all(dict, mapping.values()):
        keys = _keys(mapping.values())
        body = [[label, *map(row.get, keys)] for label, row in mapping.items()]
        return _either_way([["", *keys], *body], notes)
    if not _all(list, mapping.values()) or any(row and _all(list, row) for row in mapping.values()):
        raise InputError("expected a list of rows, each a list of numbers, or an object with `N`.")
    rows = [[label, *row] for label, row in mapping.items()]
    if _is_list_of_pairs(mapping):
        return _read_list(_columns(rows), notes)
    # Keys that are not strings may come from pandas' to_dict("list"), whose keys are the columns.
    return _read_list(rows, notes) if _all(str, mapping) else _either_way(rows, notes)


def _either_way(rows: list[list[Any]], notes: list[Row]) -> Floats:
    """Read the outer keys as rows and, as pandas writes them, as columns. Refuse if ambiguous."""
    found = []
    errors = []
    for reading in (rows, _columns(rows)):
        try:
            found.append(_read_list(reading, notes))
        except InputError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    if found[0].shape != found[-1].shape or not np.allclose(found[0], found[-1]):
        raise InputError(
            "its outer keys may be the rows or the columns. Give a list of rows, or in pandas "
            "write it with orient='table'."
        )
    return found[0]


def _is_list_of_pairs(mapping: dict[Any, Any]) -> bool:
    """Whether the mapping's keys are the column headings of a long-form table."""
    return sum(long.names_axis(str(key)) for key in mapping) == 2 and any(
        _all(kind, mapping.values()) for kind in (list, dict)
    )


def _keys(mappings: Iterable[dict[Any, Any]]) -> list[Any]:
    keys = list(dict.fromkeys(key for mapping in mappings for key in mapping))
    if len(keys) > _MAX_KEYS:
        raise InputError(f"its objects have more than {_MAX_KEYS} keys. Give a list of rows.")
    return keys


def _columns(rows: list[list[Any]]) -> list[list[Any]]:
    if len(set(map(len, rows))) > 1:
        raise InputError("its lists differ in length.")
    return [list(column) for column in zip(*rows, strict=True)]


def _all(kind: type, items: Iterable[object]) -> bool:
    return all(isinstance(item, kind) for item in items)


def _grid(rows: Sequence[list[Any]]) -> list[Row]:
    return [Row(f"row {at}", [tidy(cell) for cell in row]) for at, row in enumerate(rows, 1)]
