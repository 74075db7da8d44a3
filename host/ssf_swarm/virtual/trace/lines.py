"""Reads the lines of a plain or gzipped trace file, checking size limits before any parsing."""

import gzip
import io
import zlib
from pathlib import Path

from ssf_swarm.errors import InputError
from ssf_swarm.files.text import decode

from .links import check_size

# These limits bound the memory and time that a wrong or hostile file can take.
MAX_BYTES = 50_000_000
MAX_LINES = 1_000_000
MAX_LINE_LENGTH = 100_000


def read_lines(data: bytes, path: Path) -> list[str]:
    if data.startswith(b"\x1f\x8b"):  # gzip
        data = _inflate(data, path)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):  # zip or .xlsx, and .xls
        raise InputError(f"{path} is a workbook or an archive. Export the links as CSV.")
    check_size(path, "lines", max(data.count(b"\n"), data.count(b"\r") // 2), MAX_LINES)
    text = decode(data, path, legacy=True)
    check_size(path, "lines", text.count("\n"), MAX_LINES)
    lines = text.split("\n")
    check_size(path, "characters in a line", max(map(len, lines)), MAX_LINE_LENGTH)
    return lines


def _inflate(data: bytes, path: Path) -> bytes:
    """Decompress, measuring the size in chunks first so that an oversized file is never loaded."""
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            while file.read(1 << 20):
                check_size(path, "bytes after decompression", file.tell(), MAX_BYTES)
            file.rewind()
            return file.read()
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file: {error}. Copy it again.") from error
