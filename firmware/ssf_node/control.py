"""Control frames: printable lines with a sequence number and a CRC. See protocol_spec/control.md.

A frame opens with `#`, so a board that sits at the REPL reads it as a comment.
"""

from binascii import crc32

from .basics import const

VERSION = const(1)
MAX_LINE = const(200)
COMMAND = b"#>"
REPLY = b"#<"


def encode(mark: bytes, sequence: int, text: str) -> bytes:
    head = mark + ("%d %s" % (sequence, text)).encode()
    return head + ("*%08x\r\n" % crc32(head)).encode()


def decode(mark: bytes, line: bytes) -> "tuple[int, list[str]] | None":
    """Sequence number and words, or None for anything but a whole frame with this mark."""
    start = line.rfind(mark)
    head = line[start:-9]
    if start < 0 or line[-9:] != ("*%08x" % crc32(head)).encode():
        return None
    if not head or min(head) < 0x20 or max(head) > 0x7E:
        return None
    words = head[2:].decode().split()
    if len(words) < 2 or not words[0].isdigit() or len(words[0]) > 5:
        return None
    return int(words[0]), words[1:]


class Lines:
    """Cuts a byte stream into lines, holding back no more than one frame's length."""

    def __init__(self) -> None:
        self._partial = b""

    def feed(self, data: bytes) -> "list[bytes]":
        lines = (self._partial + data).replace(b"\r", b"\n").split(b"\n")
        self._partial = lines.pop()[-MAX_LINE:]
        return [line for line in lines if line]
