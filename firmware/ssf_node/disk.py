"""File operations, and compiling a user's protocol file. Imported on demand, to save heap."""

import io
import os
import sys

from .compat import TYPE_CHECKING, const

if TYPE_CHECKING:
    from typing import Any, Callable, Iterator

_BLOCK = const(512)


def size(name: str) -> int:
    """The file's size in bytes, or -1 if there is no such file."""
    try:
        return os.stat(name)[6]
    except OSError:
        return -1


def blocks(name: str) -> "Iterator[bytes]":
    with open(name, "rb") as file:
        while block := file.read(_BLOCK):
            yield block


def append(name: str, data: bytes) -> None:
    with open(name, "ab") as file:
        file.write(data)


def names(folder: str) -> "list[str]":
    """The folder's entries; empty if there is no such folder."""
    try:
        return os.listdir(folder)
    except OSError:
        return []


def copy(old: str, new: str) -> None:
    with open(new, "wb") as file:
        for block in blocks(old):
            file.write(block)


def remove(name: str) -> None:
    """Remove a file or an empty folder, if it exists."""
    try:
        mode = os.stat(name)[0]
    except OSError:
        return
    (os.rmdir if mode & 0x4000 else os.remove)(name)  # 0x4000 is S_IFDIR.


def rename(old: str, new: str) -> None:
    """Rename a file, replacing `new` if it exists and making any missing parent folders."""
    parts = new.split("/")
    for depth in range(1, len(parts)):
        if size("/".join(parts[:depth])) < 0:
            os.mkdir("/".join(parts[:depth]))
    os.rename(old, new)


def program(name: str) -> "Callable[[], dict[str, Any]]":
    with open(name) as file:
        code = compile(file.read(), name, "exec")

    def run() -> "dict[str, Any]":
        # Disable `print`: it would corrupt replies, and stall the loop when no host is reading.
        names = {"__name__": "protocol", "print": lambda *_, **__: None}
        exec(code, names)
        return names

    return run


def traceback(error: BaseException) -> str:
    text = io.StringIO()
    sys.print_exception(error, text)
    return text.getvalue()
