"""Receives a file from the host. See protocol_spec/files.md.

The data is appended to the file PART, so a transfer survives a broken connection and a reboot. PART
is renamed only once its SHA-256 is right.
"""

from binascii import hexlify
from hashlib import sha256

from .compat import TYPE_CHECKING
from .framing import number
from .store import RESETS_FILE

if TYPE_CHECKING:
    from .runner import Runner

PART = "ssf_part"
_NO_SUCH_FILE = (2, 20)  # ENOENT and ENOTDIR
_KEPT = ("ssf_key", "ssf_settings", "ssf_settings.last", PART)  # `install` may not replace these.


def execute(node: "Runner", verb: str, args: "list[str]", staged: bytes) -> "list[object]":
    if verb == "digest":
        return digest(node, args[0])
    if verb == "discard":
        node.radio.pause()
        node.resets = 0
        for name in (PART, RESETS_FILE):
            node.hardware.disk().remove(name)
    elif verb == "install":
        install(node, args[0], args[1])
    elif number(args[1]) > len(staged):
        raise ValueError("bytes are missing")
    else:
        append(node, number(args[0]), staged[: int(args[1])])
    return []


def digest(node: "Runner", name: str) -> "list[object]":
    """The file's size and SHA-256, from a single look-up of its path; empty if it is missing."""
    size, hashed = 0, sha256()
    try:
        for block in node.hardware.disk().blocks(name):
            size += len(block)
            hashed.update(block)
    except OSError as error:
        if error.args[0] in _NO_SUCH_FILE:
            return []
        raise
    return [size, hexlify(hashed.digest()).decode()]


def append(node: "Runner", at: int, data: bytes) -> None:
    hardware = node.hardware
    size = hardware.disk().size(PART)
    node.radio.pause()
    if at == 0:
        hardware.save(PART, data)
    elif at == size:
        hardware.disk().append(PART, data)
    elif at + len(data) > size:  # Or else it is a repeat.
        raise ValueError("bytes are missing")


def install(node: "Runner", name: str, expected: str) -> None:
    # FAT ignores case and trailing dots, so compare names without them.
    parts = [part.rstrip(".") for part in name.lower().split("/")]
    if "" in parts or "\\" in name or "/".join(parts) in _KEPT:
        raise ValueError("name not allowed")
    if digest(node, PART)[1:] == [expected]:
        node.radio.pause()
        node.hardware.disk().rename(PART, name)
        if name == node.settings.name:
            node.configure(node.stored)
    elif digest(node, name)[1:] != [expected]:  # Or else it is a repeat.
        raise ValueError("digest differs")
