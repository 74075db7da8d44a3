"""The rows and tables that every matrix format is parsed into, and the syntax of numbers."""

import re
import unicodedata
from dataclasses import dataclass, field

from ssf_swarm.errors import InputError

MAX_SYMBOLS = 64

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?%?", re.IGNORECASE | re.ASCII)
_EXPONENTIAL = re.compile(r"\d([.,]\d+)?e[+-]\d\d", re.IGNORECASE | re.ASCII)
# A count with thousands separators, such as 1,234 or 1 234 567.
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*", re.ASCII)
_NO_VALUE = re.compile(r"[+-]?inf(inity)?|nan|n/?a|<na>|#.+", re.IGNORECASE)


@dataclass
class Row:
    place: str  # Where the row is, for error messages: "line 3".
    cells: list[str]
    comment: bool = False  # Never a row of the matrix, though it may hold the column labels.
    line: str = ""  # The original line, if the file is text.
    spaced: bool = False  # Split at spaces, so empty cells are lost and columns may shift.

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def text(self) -> str:
        return self.line.strip() or " ".join(self.filled)

    @property
    def indented(self) -> bool:
        return self.line[:1].isspace() if self.spaced else not self.cells[0]

    @property
    def numeric(self) -> bool:
        """Whether this is a row of the matrix, perhaps with a bad cell, not a title or a footer."""
        filled = self.filled
        numbers = sum(is_number(cell) or is_missing(cell) for cell in filled)
        if self.comment or not numbers or 2 * numbers < len(filled):
            return False
        return numbers > 1 or (len(self.cells) > 1 and numbers == len(filled))


@dataclass
class Axis:
    """The symbol labels ("0", "1") and axis names ("sent") of a table's rows or columns."""

    labels: list[str] = field(default_factory=list)
    names: list[str] = field(default_factory=list)


@dataclass
class Table:
    """A square of numbers, still as text and in the file's own order and orientation."""

    cells: list[list[str]]
    places: list[str]
    rows: Axis
    columns: Axis
    notes: list[Row]  # Titles, comments and footers.
    corner: str = ""  # A corner cell that may name either axis.

    def transposed(self) -> "Table":
        cells = [list(column) for column in zip(*self.cells, strict=True)]
        names = self.columns.labels or range(1, len(cells) + 1)
        places = [f"column {name!r}" for name in names]
        return Table(cells, places, self.columns, self.rows, self.notes, self.corner)


def tidy(cell: object) -> str:
    if cell is None:
        return ""
    text = unicodedata.normalize("NFKC", str(cell)).replace("−", "-").strip().strip("\u200b\ufeff")
    text = join_percent(text.removeprefix("=").strip("\"'*`").strip())
    # numpy's savetxt writes even a label as 1.000e+00.
    whole = _EXPONENTIAL.fullmatch(text) and value(text).is_integer()
    return f"{value(text):.0f}" if whole else text


def join_percent(text: str) -> str:
    return "%".join(part.rstrip() for part in text.split("%"))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return bool(_NO_VALUE.fullmatch(cell))


def has_two_values(cell: str) -> bool:
    """Whether the cell is ambiguous: 1,234 is a decimal in some locales and a count in others."""
    return bool(_NUMBER.fullmatch(cell) and _GROUPED.fullmatch(cell))


def value(cell: str) -> float:
    number = cell.removesuffix("%")
    if not _NUMBER.fullmatch(number):
        return float(re.sub(r"\D", "", number))
    return float(number.replace(",", ".")) / (100 if cell.endswith("%") else 1)


def check_entry(cell: str, place: str) -> None:
    if not cell:
        raise InputError(f"{place} is empty. Write 0 if it is zero.")
    if not is_number(cell):
        raise InputError(f"{place}: {cell[:40]!r} is not a number.")
    if cell.startswith("-") and value(cell):
        raise InputError(f"{place}: {cell} is negative.")


def check_size(symbols: int) -> None:
    if symbols > MAX_SYMBOLS:
        raise InputError(f"the matrix is larger than the limit of {MAX_SYMBOLS} symbols.")
