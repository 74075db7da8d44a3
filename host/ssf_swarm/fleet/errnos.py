"""A board's error numbers in words. They are MicroPython's own, whatever the host's system is."""

import re

FULL = "its file system is full"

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
    28: f"{FULL}. Remove files with `mpremote fs rm`",
    30: "its file system is read-only",
    39: "a folder is in the way",
    84: "its file system is corrupt. Copy your files off it, and erase its flash",
    110: "its flash or radio timed out",
}
_NUMBER = re.compile(r"(?:OSError: )?(?:\[Errno (-?\d+)\].*|(-?\d+))")


def in_words(complaint: str) -> str:
    """`28`, `OSError: 28` and `[Errno 28] ENOSPC` as a cause. Other text comes back as it is."""
    found = _NUMBER.fullmatch(complaint.strip())
    if not found:
        return complaint
    number = abs(int(found[1] or found[2]))
    return _MEANINGS.get(number, f"its system reported a fault (error {number}). Reset it")
