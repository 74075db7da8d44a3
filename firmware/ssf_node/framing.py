"""Control frames: printable lines with a sequence number and a CRC. See protocol_spec/control.md.

A frame opens with `#`, so a board that sits at the REPL reads it as a comment.
"""

from binascii import crc32

from .compat import TICKS_MAX, TYPE_CHECKING, const

if TYPE_CHECKING:
    from typing import Sequence

VERSION = const(1)
MAX_LINE = const(200)
CHUNK = const(64)  # The bytes that a line carries in hex.
WIDE_CHUNK = const(126)  # The bytes that a line can carry in base64.
# Commands whose replies carry the time. A repeat gets a fresh reply, and a host numbers it anew.
READ_THE_CLOCK = ("status", "events", "batch")
COMMAND = b"#>"
REPLY = b"#<"


def number(word: str, low: int = 0, high: int = TICKS_MAX) -> int:
    digits = word[1:] if word[0] == "-" else word
    if not digits.isdigit() or not low <= int(word) <= high:
        raise ValueError("number out of range")
    return int(word)


def format_fields(fields: "Sequence[object]") -> str:
    # Format in one step: MicroPython looks up each new string in its table of interned strings.
    return ("%s " * len(fields))[:-1] % tuple(fields)


def encode(mark: bytes, sequence: int, text: str) -> bytes:
    head = mark + b"%d " % sequence + text.encode()
    return head + b"*%08x\r\n" % crc32(head)


def decode(mark: bytes, line: bytes) -> "tuple[int, list[str]] | None":
    """Sequence number and words, or None for anything but a whole frame with this mark."""
    return parse(check_crc(mark, line))


def check_crc(mark: bytes, line: bytes) -> bytes:
    """The part of the line that the CRC covers; empty if it is unprintable or fails the CRC."""
    start = line.rfind(mark)
    head = line[start:-9]
    if start < 0 or not head or line[-9:] != b"*%08x" % crc32(head):
        return b""
    return head if min(head) >= 0x20 and max(head) <= 0x7E else b""


def parse(head: bytes) -> "tuple[int, list[str]] | None":
    words = head[2:].decode().split()
    if len(words) < 2 or not words[0].isdigit() or len(words[0]) > 5:
        return None
    return int(words.pop(0)), words


class Lines:
    """Cuts a byte stream into lines, holding back no more than two frames' length."""

    def __init__(self) -> None:
        self._partial = bytearray()

    def feed(self, data: bytes) -> "Sequence[bytes]":
        self._partial.extend(data)  # In place, so a line that comes in blocks is not copied.
        if b"\n" not in data and b"\r" not in data and len(self._partial) <= 2 * MAX_LINE:
            return ()
        lines = bytes(self._partial).replace(b"\r", b"\n").split(b"\n")
        self._partial = bytearray(lines.pop()[-MAX_LINE:])
        return [line for line in lines if line]
