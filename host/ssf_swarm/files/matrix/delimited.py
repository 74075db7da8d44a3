"""Splits text into a grid of cells: CSV, TSV, Markdown, or columns aligned with spaces."""

import csv
import re
from itertools import takewhile

from .cells import Row, is_number, join_percent, tidy
from .words import is_name, only_names_axes

# One cell of space-separated text: a quoted string, a name such as "True label", or a word.
_TOKEN = re.compile(r'(?:"[^"]*"|(?i:true|actual|predicted|sent|read) (?i:label|class))(?!\S)|\S+')


def split(text: str) -> list[Row]:
    """Split lines into cells, with the delimiter that finds the most numbers.

    A semicolon, tab or bar wins if it works at all, since commas and spaces also occur in cells.
    """
    text = re.sub("[│┃┆]", "|", text)
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    grids = [[_row(*line, delimiter) for line in lines] for delimiter in ";\t|, "]
    return next((grid for grid in grids[:3] if _score(grid) > 0), None) or max(
        grids, key=lambda grid: (_score(grid), sum(map(_ends_in_number, grid)))
    )


def _row(number: int, line: str, delimiter: str) -> Row:
    if comment := line.lstrip().startswith("#"):  # numpy's savetxt writes its header as a comment.
        line = line.lstrip("# \t")
        delimiter = next((mark for mark in ";\t|," if mark in line), " ")
    if spaced := delimiter == " ":
        cells = _rejoin([tidy(token) for token in _TOKEN.findall(join_percent(line))])
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
        cells = [tidy(cell) for cell in cells]
    return Row(f"line {number}", cells, comment, line, spaced)


def _rejoin(tokens: list[str]) -> list[str]:
    """Rejoin the labels and axis names that splitting at spaces broke apart."""
    for length in (2, 3):  # "Actual 0 Actual 1", perhaps after a corner and before a total.
        for start in range(min(4, len(tokens) - 2 * length + 1)):
            labels = _repeats(tokens[start:], length)
            rest = tokens[start + length * len(labels) :]
            if len(labels) > 1 and len(rest) < 2:
                corner = [" ".join(tokens[:start])] if start else []
                return [*corner, *labels, *rest]
    lead = list(takewhile(lambda token: not re.search(r"\d", token), tokens))
    name = " ".join(lead)
    rest = tokens[len(lead) :]
    if len(rest) > 1 and all(map(is_number, rest[:2])) and only_names_axes(name):
        return [name, *rest]  # "True label 0 1"
    return tokens


def _repeats(tokens: list[str], length: int) -> list[str]:
    """The leading labels that are `length` tokens long and differ only in their last token."""
    prefix = tokens[: length - 1]
    if not all(map(is_name, prefix)):
        return []
    groups = (tokens[at : at + length] for at in range(0, len(tokens), length))
    return [" ".join(group) for group in takewhile(lambda group: group[:-1] == prefix, groups)]


def _score(grid: list[Row]) -> int:
    # A cell that is not a number lowers the score: it may still contain the real delimiter.
    numeric = [row.cells for row in grid if sum(map(is_number, row.cells)) > 1 and not row.comment]
    return sum(1 if is_number(cell) or not cell else -1 for cells in numeric for cell in cells[1:])


def _ends_in_number(row: Row) -> bool:
    """Breaks ties for a long-form table whose symbols are words: only its counts are numbers."""
    return len(row.filled) > 2 and is_number(row.filled[-1])
