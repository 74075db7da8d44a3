"""Wraps standard output and error, to cope with limited encodings and closed terminals or pipes."""

import codecs
import errno
import io
import os
import sys
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO, cast

_GONE = (errno.EPIPE, errno.EIO, errno.EINVAL)  # Windows gives the last for a closed pipe.
_SPELLINGS = dict(
    zip(
        "′″−–—×·±≤≥≈→…⌈⌉‘’“”",
        [*"'\"---x*", "+/-", "<=", ">=", "~", "->", "...", "ceil(", ")", *"''\"\""],
        strict=True,
    )
)


@contextmanager
def sturdy_streams() -> Iterator[None]:
    """If standard error is lost, the command goes on. If standard output is lost, it ends."""
    codecs.register_error("ssf-spell", _spell)
    with (
        redirect_stdout(cast(TextIO, _Stream(sys.stdout, needed=True))),
        redirect_stderr(cast(TextIO, _Stream(sys.stderr, needed=False))),
    ):
        yield


def _spell(error: UnicodeError) -> tuple[str, int]:
    """A codec error handler that spells a character in ASCII: δ′ becomes delta'."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    name = unicodedata.name(character, "")
    if name.startswith("GREEK SMALL LETTER"):
        return name.split()[-1].lower(), error.start + 1
    return _SPELLINGS.get(character, ascii(character)[1:-1]), error.start + 1


class _Stream:
    def __init__(self, stream: TextIO | None, needed: bool) -> None:
        self._stream = stream or io.StringIO()  # None if it was closed before Python began.
        self._needed = needed
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="ssf-spell")

    def __getattr__(self, name: str) -> Any:
        if name == "buffer":  # Hide it, or Typer would write to it and bypass this class.
            raise AttributeError(name)
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._attempt(self._stream.write, text)
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, action: Callable[..., object], *arguments: str) -> None:
        try:
            action(*arguments)
        except OSError as error:
            # Redirect to the null device, so that clean-up and Python's last flush can write.
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
            if self._needed and error.errno in _GONE:
                raise SystemExit(1) from error
            if self._needed:
                raise OSError(f"cannot write to standard output: {error.strerror}.") from error
