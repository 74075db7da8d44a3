"""Finds a protocol by its name, path or stored text. Importing this does not load numpy."""

import importlib
import os
import pkgutil
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ssf_swarm.errors import InputError

from . import builtin

if TYPE_CHECKING:
    from .base import Protocol

Named = str | os.PathLike[str] | Sequence[str]
"""A built-in's name, the path of a protocol file, or a file's (name, source)."""


def names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(builtin.__path__))


def is_path(named: Named) -> bool:
    if isinstance(named, str):
        return named.lower().endswith(".py") or Path(named).name != named
    return isinstance(named, os.PathLike)


def find(named: "Named | Protocol") -> "Protocol":
    """Look up a built-in, or read and parse a file. None of the file's code is run."""
    from .base import Protocol

    if isinstance(named, Protocol):
        return named
    if isinstance(named, str) and named in names():
        found: Protocol = importlib.import_module(f"{builtin.__name__}.{named}").PROTOCOL
        return found
    from .file import ProtocolFile
    from .user.source import read_source

    match named:
        case str() | os.PathLike() if is_path(named):
            return ProtocolFile.at(os.fspath(named), read_source(Path(named)))
        case [str(name), str(source)]:
            return ProtocolFile(name, source)
    raise InputError(
        f"protocol must be one of {', '.join(names())}, or the path of a .py file; not {named!r}."
    )
