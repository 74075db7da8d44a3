"""Parses the named columns of a k7 or CSV trace, in any CSV dialect. Errors give the line."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from ssf_swarm.errors import InputError
from ssf_swarm.theory.noise import Floats

from .links import MAX_NODES, Ints, check_size

T = TypeVar("T")

_TITLE_LINES = 20  # How many lines that mention "pdr" are tried as the header.
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d{1,2})?", re.IGNORECASE | re.ASCII)
_FAILED_FORMULA = re.compile(r"#(N/A|[A-Z/0]+[!?])")
# Each column's accepted headings, in lower case and with only their letters.
_SPELLINGS = {
    "src": ("src", "source", "sender", "from"),
    "dst": ("dst", "dest", "destination", "receiver", "to"),
    "pdr": ("pdr", "pdrpercent", "pdrpct"),
    "time_s": ("times", "timesec", "timeseconds"),
    "datetime": ("datetime",),
    "channel": ("channel", "channels"),
}
_NAMES = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings}


def number(cell: str) -> float:
    if len(cell) > 40 or not _NUMBER.fullmatch(cell):
        raise ValueError("is not a number")
    return float(cell.replace(",", "."))


def _node(cell: str) -> str:
    if _FAILED_FORMULA.fullmatch(cell):
        raise ValueError("is a spreadsheet's error, not an id")
    return cell


@dataclass(frozen=True)
class Column:
    """A column that stores each distinct text once, so that repeated cells are parsed once."""

    heading: str
    texts: list[str]
    text_of_row: Ints  # Indices into `texts`.


@dataclass(frozen=True)
class CsvTable:
    path: Path
    columns: dict[str, Column]
    line_of_row: Ints

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {self.line_of_row[row]}: {problem}.")

    def parsed(self, name: str, parse: Callable[[str], T]) -> list[T]:
        """Parse each distinct text of a column. `parse` raises ValueError to say what is wrong."""
        column = self.columns[name]
        values = []
        for index, text in enumerate(column.texts):
            try:
                values.append(parse(text))
            except ValueError as error:
                problem = f"{name} {text[:40]!r} {error}" if text else f"{name} is empty"
                raise self.error(int((column.text_of_row == index).argmax()), problem) from error
        return values

    def numbers(self, name: str, parse: Callable[[str], float]) -> Floats:
        return np.array(self.parsed(name, parse))[self.columns[name].text_of_row]

    def ends(self) -> tuple[list[str], Ints, Ints]:
        """The node ids in natural order, and each row's sender and receiver index (-1 if empty)."""
        ends = self.columns["src"], self.columns["dst"]
        names = {*self.parsed("src", _node), *self.parsed("dst", _node)} - {""}
        check_size(self.path, "nodes", len(names), MAX_NODES)
        nodes = sorted(
            names, key=lambda name: (re.sub(r"\d+", lambda n: n[0].zfill(20), name), name)
        )
        index = {name: at for at, name in enumerate(nodes)}
        sender, receiver = (
            np.array([index.get(text, -1) for text in end.texts])[end.text_of_row] for end in ends
        )
        return nodes, sender, receiver

    def delivery(self) -> Floats:
        """The pdr column as shares from 0 to 1.

        Values are percentages if they or the heading say so, or if most of the positive ones are
        above 2 and none is below 1.
        """
        column = self.columns["pdr"]
        values = self.numbers("pdr", lambda cell: number(cell.removesuffix("%").rstrip()))
        percent = np.array([text.endswith("%") for text in column.texts])[column.text_of_row]
        bare = values[~percent & (values > 0)]
        plainly = 2 * (bare > 2).sum() > len(bare) and not (bare < 1).any()
        if plainly or re.search("%|percent|pct", column.heading, re.IGNORECASE):
            percent[:] = True
        shares = np.where(percent, values / 100, values)
        if (wrong := (shares < 0) | (shares > 1)).any():
            row = int(wrong.argmax())
            raise self.error(
                row,
                f"pdr {column.texts[column.text_of_row[row]]} is outside 0 to 1. Write shares, "
                "or percentages up to 100 under the heading `pdr %`",
            )
        return shares


def column_names(lines: list[str], path: Path) -> set[str | None]:
    return {_name(heading) for heading in _find_header(lines, path, ("src", "dst", "pdr"))[2]}


def read_table(
    lines: list[str], path: Path, needed: tuple[str, ...], optional: str, ragged: bool = True
) -> CsvTable:
    """The rows under the first line that names the needed columns. Lines above it are titles.

    If `ragged`, a row may omit the cells after the last column that is read.
    """
    start, delimiter, headings = _find_header(lines, path, needed)
    names = [_name(heading) for heading in headings]
    where = {name: names.index(name) for name in (*needed, optional) if name in names}
    for name in where:
        if names.count(name) > 1:
            raise InputError(f"{path}, line {start}: two columns mean `{name}`. Rename one.")
    seen: dict[str, dict[str, int]] = {name: {} for name in where}
    codes: dict[str, list[int]] = {name: [] for name in where}
    wanted = [(at, seen[name], codes[name].append) for name, at in where.items()]
    least = max(where.values()) + 1 if ragged else len(headings)
    most = len(headings)
    line_of_row = []
    for line, cells in _rows(lines, start, delimiter, path):
        filled = "".join(cells).strip()
        if not filled or cells[:most] == headings or (filled[0] == "#" and _remark(cells, least)):
            continue
        if len(cells) < least or (len(cells) > most and "".join(cells[most:]).strip()):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells under {most} headings. Begin a remark "
                "with #, and quote a number that has a decimal comma."
            )
        line_of_row.append(line)
        for at, texts, append in wanted:
            append(texts.setdefault(cells[at].strip(), len(texts)))
    if not line_of_row:
        raise InputError(f"{path} has no rows under its headings.")
    columns = {
        name: Column(headings[at], list(seen[name]), np.array(codes[name]))
        for name, at in where.items()
    }
    return CsvTable(path, columns, np.array(line_of_row))


def _rows(lines: list[str], start: int, mark: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    # Strict, because a quote that is never closed would swallow the rows below it.
    reader = csv.reader(
        _trimmed(lines[start:], mark), delimiter=mark, skipinitialspace=True, strict=True
    )
    line = start + 1
    try:
        for cells in reader:
            yield line, cells
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Check its quotes.") from error


def _remark(cells: list[str], least: int) -> bool:
    """Whether a line that begins with # is a comment, not a row with a first cell like #3."""
    return len(cells) < least or not re.fullmatch(r"#[\w/]+[!?]?", cells[0].strip())


def _name(heading: str) -> str | None:
    """The column that a heading means. Only letters count, but `1-pdr` is not `pdr`."""
    return _NAMES.get(re.sub(r"(?!^\W*1\s*[-−])[\W\d_]", "", heading.lower()))


def _trimmed(lines: list[str], delimiter: str) -> list[str]:
    if delimiter == " ":
        return [" ".join(line.split()) for line in lines]
    return [line.rstrip(" ") for line in lines]


def _find_header(
    lines: list[str], path: Path, needed: tuple[str, ...]
) -> tuple[int, str, list[str]]:
    likely = ((at, line) for at, line in enumerate(lines, 1) if "pdr" in line.lower())
    for at, line in itertools.islice(likely, _TITLE_LINES):
        for delimiter in ",;\t| ":
            cells = _trimmed([line.lstrip("#")], delimiter)
            headings = next(csv.reader(cells, delimiter=delimiter, skipinitialspace=True), [])
            names = [_name(heading) for heading in headings]
            # Split at spaces, a title such as "pdr from src to dst" would pass for headings.
            prose = delimiter == " " and (None in names or len(set(names)) < len(names))
            if set(needed) <= set(names) and not prose:
                # Drop empty last headings, or a row split at a decimal comma would still fit.
                while not headings[-1].strip():
                    headings.pop()
                return at, delimiter, headings
    raise InputError(
        f"{path} has no line that names the columns {', '.join(needed)}. A trace is a k7 file, "
        "a CSV headed src,dst,pdr, or the folder of a calibration or run."
    )
