"""Writes results safely: locked output folders, atomic file writes and an append-only journal."""

import csv
import errno
import json
import os
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain, count
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ssf_swarm.errors import InputError, SwarmError

from .text import command, spreadsheet_safe

MAX_LINE_BYTES = 50_000_000  # Bounds the memory that a damaged journal line can take.
HOST_LOG = "host.log"

_holders: dict[Path, int] = {}  # The thread that has claimed each folder.


def _check_writable(folder: Path) -> None:
    parent = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not parent.is_dir():
        raise InputError(f"{parent} is a file, not a folder. Choose another --out.")
    if not os.access(parent, os.W_OK):
        raise InputError(f"{parent} cannot be written to. Choose another --out.")


def holds_results(folder: Path) -> bool:
    """Whether the folder has files besides hidden ones and the log of a failed attempt."""
    return any(not path.name.startswith((".", HOST_LOG)) for path in folder.glob("*"))


def check_unused(folder: Path) -> None:
    """Raise InputError unless the folder is writable, and new or without results."""
    _check_writable(folder)
    if (folder / "run.json").exists():
        raise InputError(
            f"{folder} holds a run already, and nothing is overwritten. Choose another --out, or "
            f"finish it, if it was cut off, with `{command('run', folder, '--resume')}`."
        )
    if holds_results(folder):
        raise InputError(
            f"{folder} is not empty, and nothing is overwritten. Choose another --out."
        )


@contextmanager
def claimed(folder: Path) -> Iterator[Path]:
    """Lock a folder against other commands and threads, making it if need be.

    A folder that was made here and is still empty at the end is removed. The thread that holds the
    lock may claim again. The lock ends with its process, even a killed one.
    """
    _check_writable(folder)
    with ExitStack() as stack:
        if _holders.get(folder.resolve()) != threading.get_ident() and not _claim(folder, stack):
            raise InputError(f"another command is writing to {folder}. Choose another --out.")
        yield folder


@contextmanager
def claimed_new(stem: Path) -> Iterator[Path]:
    """Make and lock the first unused folder among `stem`, `stem-1`, `stem-2`…"""
    _check_writable(stem.parent)
    for number in count():
        folder = Path(f"{stem}-{number}") if number else stem
        with ExitStack() as stack:
            if not folder.exists() and _claim(folder, stack) and not any(folder.glob("[!.]*")):
                yield folder
                return


def _claim(folder: Path, stack: ExitStack) -> bool:
    place = folder.resolve()
    made = [path for path in (place, *place.parents) if not path.exists()]
    with writing(folder):
        lock = _lock(place)
    if lock is None:
        return False

    @stack.callback
    def release() -> None:
        del _holders[place]
        # On Windows the lock is a file in the folder, so close it before removing the folder.
        # Elsewhere hold the lock until the folder is gone.
        if sys.platform == "win32":
            os.close(lock)
        with suppress(OSError):
            for path in made:
                path.rmdir()
        if sys.platform != "win32":
            os.close(lock)

    _holders[place] = threading.get_ident()
    return True


def _lock(folder: Path) -> int | None:
    """Make the folder, and return a descriptor that locks it, or None if it is locked already."""
    for _ in range(10):
        # Retry: a command that failed has just removed the folder.
        with suppress(FileNotFoundError):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                return _open_alone(folder)
            except (BlockingIOError, FileExistsError):
                return None
    raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))


if sys.platform == "win32":

    def _open_alone(folder: Path) -> int:
        return os.open(folder / ".claimed", os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)

else:
    import fcntl

    def _open_alone(folder: Path) -> int:
        with ExitStack() as undo:
            undo.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise
            except OSError:
                pass  # Some network file systems have no locks, and are still worth writing to.
            if not os.path.samestat(os.fstat(descriptor), folder.stat()):
                raise FileNotFoundError
            undo.pop_all()
        return descriptor


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SwarmError(
            f"cannot write {path}: {error.strerror}. What was written before is still good."
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Write atomically: yields a temporary file, renamed to `path` only if the block finishes."""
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


def write_csv(
    path: Path, names: Sequence[str], rows: Iterable[Iterable[object]], line_end: str = "\r\n"
) -> None:
    """Write a table that spreadsheets, pandas and R read without options."""
    with (
        replacing(path) as scratch,
        scratch.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        # The csv module quotes a cell with "\r" or "\n" only if its own line end has both.
        lines = SimpleNamespace(write=lambda line: file.write(line[:-2] + line_end))
        writer = csv.writer(lines, lineterminator="\r\n")
        writer.writerows(map(spreadsheet_safe, row) for row in chain([names], rows))


class Journal:
    """An append-only file of JSON lines. It is unbuffered, so a killed process loses no entry."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with writing(path):
            self._file = path.open("a+b", buffering=0)
            if self._file.seek(0, os.SEEK_END):
                self._file.seek(-1, os.SEEK_END)
                if self._file.read(1) != b"\n":
                    # End a half-written last line, or it would spoil the next entry.
                    self._file.write(b"\n")

    def append(self, entry: dict[str, Any]) -> None:
        line = json.dumps(entry, separators=(",", ":")).encode() + b"\n"
        with writing(self._path):
            while line:
                line = line[self._file.write(line) :]

    def close(self) -> None:
        with writing(self._path), self._file:
            os.fsync(self._file.fileno())


def read_journal(path: Path) -> Iterator[dict[str, Any] | None]:
    """Each entry, or None for a line that is half-written or damaged."""
    if not path.exists():
        return
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error
    with file:
        while line := file.readline(MAX_LINE_BYTES):
            if line.strip():
                try:
                    entry = json.loads(line)
                except (ValueError, RecursionError):
                    entry = None
                yield entry if isinstance(entry, dict) else None
