"""Works out from a table's labels which symbol each row and column stands for."""

import re
from itertools import takewhile

from ssf_swarm.errors import InputError

from .words import role_of_word, words

_SPELT = {
    **dict.fromkeys(["zero", "false", "no", "negative"], "0"),
    **dict.fromkeys(["one", "true", "yes", "positive"], "1"),
    "two": "2",
    "three": "3",
}
# What R and MATLAB print where there are no labels.
_POSITION = re.compile(r"\[\d+,\]|\[,\d+\]|(V|Var|Row|Col|Column) ?\d+")
_READ_BY_R = re.compile(r"X\d+")  # R's read.csv puts an X before a numeric heading.


def stem(label: str) -> str:
    """A label without its symbol's number: "Actual" of "Actual 0"."""
    return re.sub(r"\d+", "", label).strip(" _-=:.")


def shared_words(labels: list[str]) -> str:
    """The whole words that begin every label: "to" for "to_cat" and "to_cow"."""
    cut = [re.sub(r"(?<=[a-z])(?=[A-Z])|[\s_:=]+", " ", label) for label in labels]
    return _common_start(cut).rpartition(" ")[0]


def symbols(labels: list[str]) -> list[int] | None:
    """The symbol that each label names, if together they name each symbol once."""
    numbers = _numbers(labels)
    return [number - min(numbers) for number in numbers] if numbers else None


def same_symbols(rows: list[str], columns: list[str]) -> bool:
    keys = sorted(_keys(rows))
    return keys == sorted(_keys(columns)) and len(set(keys)) == len(keys)


def orders(rows: list[str], columns: list[str], size: int) -> tuple[list[int], list[int]]:
    """The symbol of each row and of each column. An axis without labels is in order."""
    natural = list(range(size))
    rows, columns = (
        [] if all(map(_POSITION.fullmatch, labels)) and symbols(labels) == natural else labels
        for labels in (rows, columns)
    )
    if all(map(_READ_BY_R.fullmatch, columns)) and rows == [str(at + 1) for at in natural]:
        rows = []  # These are an R data frame's row numbers, not symbols.
    down = _numbers(rows)
    across = _numbers(columns)
    for labels, numbers in ((rows, down), (columns, across)):
        if labels and not numbers and all(re.fullmatch("[01]+", label) for label in labels):
            raise InputError(f"the labels {listed(labels)} do not name each symbol once.")
    if rows and columns and not (down and across and min(down) == min(across)):
        if not same_symbols(rows, columns):
            raise InputError(
                f"the rows have the labels {listed(rows)} and the columns {listed(columns)}, so "
                "they do not name each symbol once. Give both the same labels."
            )
        return natural, list(map(_keys(rows).index, _keys(columns)))
    if bool(down) != bool(across) and symbols(rows if down else columns) != natural:
        side, other = ("rows", "columns") if down else ("columns", "rows")
        raise InputError(
            f"the {side} are labelled out of order and the {other} are not labelled, so their "
            "order is unknown. Label both."
        )
    return symbols(rows) or natural, symbols(columns) or natural


def _numbers(labels: list[str]) -> list[int] | None:
    """The labels' numbers, if they count from 0 or from 1 with none missing."""
    digits = [_digits(label) for label in labels]
    if labels and all(0 < len(label) < 9 for label in digits):
        # Base 2 also reads 0,1,10,11: what a spreadsheet makes of 00,01,10,11.
        for base, first in ((2, 0), (10, 0), (10, 1)):
            if base == 10 or set("".join(digits)) <= {"0", "1"}:
                numbers = [int(label, base) for label in digits]
                if sorted(numbers) == list(range(first, first + len(labels))):
                    return numbers
    return None


def _digits(label: str) -> str:
    if digits := re.sub(r"\D", "", re.sub(r"\.0+$", "", label), flags=re.ASCII):
        return digits
    last = "".join(words(label)[-1:])
    return _SPELT.get(last, "")


def _keys(labels: list[str]) -> list[str]:
    """The labels without their axis name: "Actual cat", "cat sent" and "to_cat" all give "cat"."""
    keys = list(map(_without_roles, labels))
    prefix = re.split(r"\d", _common_start(keys))[0]
    return [key.removeprefix(prefix) for key in keys]


def _common_start(texts: list[str]) -> str:
    shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
    return "".join(letters[0] for letters in shared)


def _without_roles(label: str) -> str:
    parts = re.split(r"[\s_:=]+", label)
    return " ".join(part for part in parts if not role_of_word(part.lower())) or label


def listed(labels: list[str]) -> str:
    return ", ".join(label[:20] for label in labels[:8]) + (", …" if len(labels) > 8 else "")
