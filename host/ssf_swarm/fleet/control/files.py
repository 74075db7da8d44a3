"""Conversations that put a file on a board, by cable or by air. See protocol_spec/files.md."""

from base64 import b64encode
from hashlib import sha256

from ssf_node.framing import WIDE_CHUNK
from ssf_node.transfer import PART
from ssf_swarm.errors import BoardError
from ssf_swarm.fleet.conversation import Script, pipeline
from ssf_swarm.fleet.errors import Refused, room_for

from .replies import FileDigest

_BLOCK = 16 * WIDE_CHUNK  # Staged in RAM and written at once: each write wears a block of flash.
_TRIES = 3


def digests(names: list[str]) -> Script[dict[str, str]]:
    """Each file's SHA-256, in hex; empty for one that is missing."""
    replies = yield from pipeline(f"digest {name}" for name in names)
    return {name: it.read(FileDigest).sha256 for name, it in zip(names, replies, strict=True)}


def put_file(name: str, data: bytes) -> Script[bool]:
    """Make the board's file equal `data`, and return whether it differed.

    An interrupted transfer is resumed if what it left is a prefix of `data`. A power cut leaves the
    old file or the new one, except on FAT, where it may leave neither.
    """
    wanted = sha256(data).hexdigest()
    for tries in range(_TRIES):
        replies = yield from pipeline([f"digest {name}", f"digest {PART}"])
        held, part = (reply.read(FileDigest) for reply in replies)
        if held.sha256 == wanted:
            return tries > 0
        begun = part.size if part.sha256 == sha256(data[: part.size]).hexdigest() else 0
        try:
            with room_for(name, [len(data)]):
                for at in range(begun, max(len(data), 1), _BLOCK):
                    yield from pipeline(appending(at, data[at : at + _BLOCK]))
                yield f"install {name} {wanted}"
            return True
        except Refused as refusal:  # A reboot midway loses what was staged.
            cause = refusal
    raise BoardError(f"did not take {name}: it {cause}", cause.reason) from cause


def appending(at: int, block: bytes) -> list[str]:
    staging = [
        f"stage {offset} {b64encode(block[offset : offset + WIDE_CHUNK]).decode()}"
        for offset in range(0, len(block), WIDE_CHUNK)
    ]
    return [*staging, f"append {at} {len(block)}"]
