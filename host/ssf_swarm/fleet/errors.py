"""The errors of a conversation, and the one place that turns a board's refusal into a `Reason`.

Their messages leave out the subject: `Board.fail` puts the board's name before them.
"""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from ssf_swarm.errors import BoardError, Reason

ENOSPC = 28

OVERLOADED = (
    "is overloaded: it hears more advertisements than it can handle, and misses some. Use a longer "
    "--slot-ms or a shorter --scan-window-ms, or move away from phones and other advertisers."
)

_FULL = "its file system is full"
_BLOCK_KB = 4  # littlefs allocates whole blocks.
# The refusals that a host acts on, by how they begin: see protocol_spec/control.md.
_REFUSALS = {"no protocol": Reason.FIRMWARE_TOO_OLD, "digest differs": Reason.DIGEST_DIFFERS}
# MicroPython's own error numbers, whatever the host's system is.
_MEANINGS = {
    1: "the operation is not permitted",
    2: "a file is missing",
    5: "its flash or radio reported an input/output error",
    12: "it is out of memory",
    13: "its file system denied access",
    16: "its radio is busy",
    17: "a file is in the way",
    19: "its file system or radio is not available",
    20: "a file stands where a folder should",
    21: "a folder stands where a file should",
    22: "it was given a value that it cannot use",
    ENOSPC: f"{_FULL}. Remove files with `mpremote fs rm`",
    30: "its file system is read-only",
    39: "a folder is in the way",
    84: "its file system is corrupt. Copy your files off it, and erase its flash",
    110: "its flash or radio timed out",
}
_NUMBER = re.compile(r"(?:OSError: )?(?:\[Errno (-?\d+)\].*|(-?\d+))")


class Refused(BoardError):
    """A board understood a command and would not carry it out."""


class BadReply(BoardError):
    """A board sent a whole frame whose fields are not those of the protocol."""

    def __init__(self, detail: str) -> None:
        message = f"gave a reply that makes no sense ({detail}). Run `ssf flash` on it."
        super().__init__(message, Reason.BAD_REPLY)


class TooLate(Exception):
    """A start command could not have reached a board before the start time, so it was not sent."""


def explain(complaint: str) -> tuple[str, Reason]:
    """Turn a board's refusal into plain words and a `Reason`.

    An error number may come as `28` or as `[Errno 28] ENOSPC`.
    """
    if found := _NUMBER.fullmatch(complaint.strip()):
        number = abs(int(found[1] or found[2]))
        words = _MEANINGS.get(number, f"its system reported a fault (error {number}). Reset it")
        return words, Reason.FLASH_FULL if number == ENOSPC else Reason.REFUSED
    known = (reason for start, reason in _REFUSALS.items() if complaint.startswith(start))
    return complaint, next(known, Reason.REFUSED)


def too_old(for_what: str) -> BoardError:
    message = f"has firmware too old {for_what}. Run `ssf flash` on it, by cable."
    return BoardError(message, Reason.FIRMWARE_TOO_OLD)


@contextmanager
def room_for(what: str, sizes: Iterable[int]) -> Iterator[None]:
    """Turn a "flash full" error in the block into one that says how much room these files need.

    `sizes` are in bytes. Where these blocks nest, the user gets the message of the outermost.
    """
    try:
        yield
    except BoardError as error:
        if error.reason is not Reason.FLASH_FULL:
            raise
        needed = _BLOCK_KB * sum(math.ceil(size / (1024 * _BLOCK_KB)) for size in sizes)
        raise BoardError(
            f"cannot store {what}: {_FULL}, and that needs {needed} KB. "
            "Remove files with `mpremote fs rm`.",
            Reason.FLASH_FULL,
        ) from error
