"""Parses a bracketed array, as numpy, PyTorch, Python or MATLAB writes one, into a grid."""

import re

from ssf_swarm.errors import InputError

from . import delimited
from .cells import Row, is_number, tidy

_SCALAR = re.compile(r"\b(?:np|numpy)\.[a-z]+\d*\(([^()\[]{1,40})\)")  # np.float64(0.9)
_INNERMOST = re.compile(r"[\[({]([^\[\](){}]*)[\])}]")
_BETWEEN_ROWS = re.compile(r"(, dtype=\w+)?\)?[\s,]*((np\.)?(array|tensor|list)\()?")
# Code after or before an array that transposes it, such as `.T` or `zip(*`.
_TRANSPOSE_AFTER = re.compile(r"[\s\])}]*(\.?'|\.T\b|\.transpose|\.swapaxes|, ?axis ?= ?-?1)")
_TRANSPOSE_BEFORE = re.compile(
    r"((transpose|column_stack|swapaxes|zip)\(|\bc_\[)[\w.*\s\[(]{0,40}$"
)


def split(text: str) -> list[Row] | None:
    """The array's rows, then the text around it as comments. None if the text has no array."""
    text = _SCALAR.sub(r"\1", text)
    code = re.sub(r"#.*", lambda comment: " " * len(comment[0]), text)
    arrays = [array for array in _arrays(code) if len(_rows(array)) > 1]
    if not arrays:
        return None
    start = arrays[0][0].start()
    end = arrays[0][-1].end()
    first, last = (text.count("\n", 0, at) + 1 for at in (start, end))
    around = delimited.split(text[:start] + "\n" * (last - first) + text[end:])
    if len(arrays) > 1 or sum(row.numeric for row in around) > 1:
        raise InputError(f"it holds more than the one matrix at line {first}. Keep only one.")
    if sum(map(code.count, "[({")) != sum(map(code.count, "])}")):
        column = end - text.rfind("\n", 0, end)
        raise InputError(f"line {last}, column {column}: the brackets do not pair up.")
    if _TRANSPOSE_AFTER.match(code, end) or _TRANSPOSE_BEFORE.search(code, 0, start):
        raise InputError(f"line {last} transposes the array. Give the result instead.")

    rows = _rows(arrays[0])
    remarks = re.findall(r"#(.*)", text[start:end])
    notes = [Row(row.place, [row.text], comment=True) for row in around if row.filled]
    notes += [Row(f"after line {first}", [remark], comment=True) for remark in remarks]
    return [Row(f"row {number}", cells) for number, cells in enumerate(rows, 1)] + notes


def _arrays(code: str) -> list[list[re.Match[str]]]:
    """The arrays in the text: runs of bracketed numbers with only row separators between them."""
    arrays: list[list[re.Match[str]]] = []
    for group in _INNERMOST.finditer(code):
        cells = _cells(group[1])
        if len(cells) < 2 or 2 * sum(map(is_number, cells)) < len(cells):
            continue
        if arrays and _BETWEEN_ROWS.fullmatch(code, arrays[-1][-1].end(), group.start()):
            arrays[-1].append(group)
        else:
            arrays.append([group])
    return arrays


def _rows(array: list[re.Match[str]]) -> list[list[str]]:
    """The cells of each row. A single pair of brackets is MATLAB's form, as in [45 10; 12 23].

    Otherwise each pair is one row, and a line break inside it is only numpy's wrapping.
    """
    if len(array) == 1 and array[0][0].startswith("["):
        rows = [cells for part in re.split(r"[;\n]", array[0][1]) if (cells := _cells(part))]
        if len(rows[0]) > 1:
            return rows
    return [_cells(group[1]) for group in array]


def _cells(text: str) -> list[str]:
    return [tidy(cell) for cell in re.findall(r"[^\s,;]+", text)]
