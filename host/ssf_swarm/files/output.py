"""Writing results: never over something else, and never half a file."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ssf_swarm.errors import InputError, SwarmError

MAX_LINE_BYTES = 50_000_000


def check_unused(folder: Path) -> None:
    """Results go in a new or empty folder."""
    parent = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not parent.is_dir():
        raise InputError(f"{parent} is a file, not a folder. Choose another --out.")
    if not os.access(parent, os.W_OK):
        raise InputError(f"{parent} cannot be written to. Choose another --out.")
    if folder.exists() and any(not path.name.startswith(".") for path in folder.iterdir()):
        holds = "holds a run already" if (folder / "run.json").exists() else "is not empty"
        raise InputError(f"{folder} {holds}, and nothing is overwritten. Choose another --out.")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SwarmError(
            f"cannot write {path}: {error.strerror}. What was written before is still good."
        ) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch file, which becomes `path` only if the block finishes."""
    scratch = path.with_name(f".{path.name}.part")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, "utf-8", errors="backslashreplace")


class Journal:
    """JSON lines, each handed to the operating system as it comes, so that a kill loses none."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with writing(path):
            self._file = path.open("a+b", buffering=0)
            if self._file.seek(0, os.SEEK_END):
                self._file.seek(-1, os.SEEK_END)
                if self._file.read(1) != b"\n":
                    self._file.write(b"\n")  # Set a torn last line apart from what follows.

    def append(self, entry: dict[str, Any]) -> None:
        line = json.dumps(entry, separators=(",", ":")).encode() + b"\n"
        with writing(self._path):
            while line:
                line = line[self._file.write(line) :]

    def close(self) -> None:
        with writing(self._path), self._file:
            os.fsync(self._file.fileno())


def read_journal(path: Path) -> Iterator[dict[str, Any] | None]:
    """Each entry, or None for a line that is torn or damaged."""
    if not path.exists():
        return
    with path.open("rb") as file:
        while line := file.readline(MAX_LINE_BYTES):
            if line.strip():
                try:
                    entry = json.loads(line)
                except (ValueError, RecursionError):
                    entry = None
                yield entry if isinstance(entry, dict) else None
