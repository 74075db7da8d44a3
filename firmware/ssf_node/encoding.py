"""Codecs for settings and advertisements that mainly the host needs. Kept apart to save heap."""

import struct
from binascii import crc32

from .advert import BEYOND, CALL_SIZE, SIZE, VERSION, blank, fill
from .compat import const
from .settings import FORMAT, FORMAT_WITH_OPTIONS, HEAD, NAMED, Settings

_DATA_AT = const(7)  # Where the manufacturer's data begins in an advertisement.


def encode_settings(it: Settings) -> bytes:
    head = [FORMAT_WITH_OPTIONS if it.options else FORMAT, it.protocol, it.role, it.code, it.swarm]
    head += [it.interval_ms, it.slot_ms, it.m]
    head.extend(it.pins + it.schedule + (len(it.links),))
    data = struct.pack(HEAD, *head)
    data += struct.pack("<12H", *it.artificial) + struct.pack("<12H", *it.injected)
    for sender in sorted(it.links):
        data += struct.pack("<I13H", sender, *it.links[sender])
    for tag in sorted(it.options):
        data += bytes((tag, len(it.options[tag]))) + it.options[tag]
    data += (b"\0" if it.options else b"") + (it.name if it.protocol == NAMED else "").encode()
    return data + struct.pack("<I", crc32(data))


def parse_advertisement(data: bytes) -> "tuple[int, int, int] | None":
    """Swarm id, board id and status byte from manufacturer data; None if it is not our format."""
    if _DATA_AT + len(data) not in (SIZE, CALL_SIZE) or data[0] != VERSION:
        return None
    return int.from_bytes(data[1:3], "big"), int.from_bytes(data[3:6], "big"), data[8]


def opinion_in(status: int) -> int:
    return 2 + (status & 3) if status & BEYOND else status & 1


def advertisement(swarm: int, board: int, frame: int, body: int, status: int) -> bytes:
    packet = blank(board)
    fill(packet, swarm, frame << 8 | body, status)
    return bytes(packet)
