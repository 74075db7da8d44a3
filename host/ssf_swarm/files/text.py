"""Decodes text files from any editor or spreadsheet, and makes untrusted text safe to show."""

import codecs
import re
import unicodedata
from pathlib import Path

from ssf_swarm.errors import InputError

MAX_INPUT_BYTES = 1_000_000  # Ample for a matrix or settings file. Catches a wrong file early.

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16, whose mark it starts with.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
    """Decode UTF-8, UTF-16 or UTF-32, and normalise line ends.

    With `legacy`, bytes that are not Unicode are read as Windows-1252 instead of refused.
    """
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    # UTF-16 without a byte order mark: every other byte of ASCII text is zero.
    if encoding == "utf-8" and data.count(0) > len(data) // 4:
        encoding = "utf-16-be" if data[0::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not legacy or encoding != "utf-8":
            line = data[: error.start].count(b"\n") + 1
            raise InputError(f"{path}, line {line}: not Unicode text. Save it as UTF-8.") from error
        text = data.decode("cp1252", errors="replace")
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
    if isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@"):
        return "'" + value
    return value
