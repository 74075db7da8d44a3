"""Adds `-v`, `-vv` and `--log FILE` to every command that talks to boards."""

import functools
import inspect
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ssf_swarm import log
from ssf_swarm.errors import InputError

from .flags import with_parameters
from .output import say

_Verbose = Annotated[
    int,
    Option(
        "--verbose",
        "-v",
        count=True,
        show_default=False,
        help="Log ports, connections and retries to standard error. -vv adds every frame.",
    ),
]
_File = Annotated[Path | None, Option("--log", help="Add the log, as for -vv, to this file.")]


def with_log_flags(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def logging_command(*, verbose: int = 0, log_file: Path | None = None, **flags: Any) -> None:
        with ExitStack() as stack:
            if verbose:
                level = logging.DEBUG if verbose > 1 else logging.INFO
                stack.enter_context(_logging_to(_StandardError(level)))
            if log_file:
                stack.enter_context(_logging_to(_open(log_file)))
            command(**flags)

    signature = inspect.signature(command)
    keyword = inspect.Parameter.KEYWORD_ONLY
    added = [
        inspect.Parameter("verbose", keyword, default=0, annotation=_Verbose),
        inspect.Parameter("log_file", keyword, default=None, annotation=_File),
    ]
    return with_parameters(logging_command, [*signature.parameters.values(), *added])


class _StandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(self.format(record))


class _LogFileHandler(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """Ignore a failed write, or a full disk would print a traceback for every record."""


def _open(path: Path) -> logging.Handler:
    try:
        handler = _LogFileHandler(path, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise InputError(f"cannot write the log to {path}: {error.strerror}.") from error
    handler.setLevel(logging.DEBUG)
    return handler


@contextmanager
def _logging_to(handler: logging.Handler) -> Iterator[None]:
    logger = logging.getLogger(log.ROOT)
    level = logger.level
    handler.setFormatter(logging.Formatter(log.FORMAT))
    logger.addHandler(handler)
    logger.setLevel(min(handler.level, logger.getEffectiveLevel()))
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        with suppress(OSError):
            handler.close()
