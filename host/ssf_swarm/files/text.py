"""Decodes text files from any editor or spreadsheet, and makes untrusted text safe to show."""

import json
import re
import shlex
import unicodedata
from pathlib import Path

from ssf_swarm.errors import InputError

MAX_INPUT_BYTES = 1_000_000  # Ample for a matrix or settings file. Catches a wrong file early.

# A spreadsheet runs a cell that begins with one of these as a formula, unless a quote comes first.
_FORMULA = re.compile(r"'*\s*[-=+@]")


def read_bytes(path: Path, limit: int = MAX_INPUT_BYTES) -> bytes:
    try:
        too_big = path.stat().st_size > limit
        with path.open("rb") as file:
            data = b"" if too_big else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error
    if too_big or len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit:,} bytes.")
    return data


def decode(data: bytes, path: Path, legacy: bool = False) -> str:
    """Decode Unicode text, or with `legacy` Windows-1252 too, and normalise its line ends.

    Libraries that guess an encoding from statistics misread files as short as a 2×2 matrix.
    """
    from bs4 import UnicodeDammit  # Slow to import, and `--help` reads no file.

    if not data:
        return ""
    encodings = [json.detect_encoding(data), "windows-1252", "latin-1"]
    decoded = UnicodeDammit(data, user_encodings=encodings)
    text = decoded.unicode_markup or ""
    if not (legacy or (decoded.original_encoding or "utf").startswith("utf")):
        line = 1 + re.split(r"[^\x00-\x7f]", text)[0].count("\n")
        raise InputError(f"{path}, line {line}: not Unicode text. Save it as UTF-8.")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Export it as CSV or plain text.")
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def printable(text: str) -> str:
    """The text with control characters escaped, so that a terminal does not act on them."""
    if text.isprintable():
        return text
    return "".join(
        ascii(char)[1:-1]
        if unicodedata.category(char) in ("Cc", "Cf", "Cs") and char != "\n"
        else char
        for char in text
    )


def spreadsheet_safe(value: object) -> object:
    """A CSV cell that a spreadsheet shows as text, and does not run as a formula."""
    if isinstance(value, str) and _FORMULA.match(value):
        return "'" + value
    return value


def as_typed(cell: str) -> str:
    """The inverse of `spreadsheet_safe`."""
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


def command(*words: object) -> str:
    """An `ssf` command with these arguments, quoted so that it can be pasted into a shell."""
    return shlex.join(["ssf", *map(str, words)])
