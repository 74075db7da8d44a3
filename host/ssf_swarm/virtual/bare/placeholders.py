"""Dummy MicroPython images, valid in format only, for rehearsing `ssf install` offline."""

import hashlib
import random
import struct

from ssf_swarm.fleet.install import images
from ssf_swarm.fleet.install.images import Chip

TEXTS = b"MicroPython v1.27.0 on 2025-12-09\0gap_advertise\0"
_UF2_HAS_FAMILY = 0x2000
_PICO_FLASH_AT = 0x10000000
_LEAST_APPLICATION = 0x1F0000  # The size of the generic builds' partition.
_REVISIONS_AT = 15  # In a program's header: the least and the greatest chip revision, times 100.


def placeholder(chip: Chip, size: int = 100_000, texts: bytes = TEXTS, revision: int = 0) -> bytes:
    """An image of about `size` bytes that holds `texts`, and needs at least this chip revision."""
    content = texts + random.Random(size).randbytes(size - len(texts))
    if chip.offset is None:
        return _uf2(chip, content)
    room = max(_LEAST_APPLICATION, size + 0x1000)
    table = images.PARTITION.pack(images.PARTITION_MAGIC, images.APPLICATION_AT, room, b"factory")
    start = _program(chip, bytes(1000), revision).ljust(images.PARTITIONS_AT - chip.offset, b"\xff")
    start = (start + table).ljust(images.APPLICATION_AT - chip.offset, b"\xff")
    return start + _program(chip, content, revision)


def _uf2(chip: Chip, content: bytes) -> bytes:
    size = images.UF2_PAYLOAD
    count = len(content) // size
    *opening, closing = images.UF2_MAGIC
    header = struct.Struct("<8I")
    return b"".join(
        header.pack(
            *opening, _UF2_HAS_FAMILY, _PICO_FLASH_AT + at * size, size, at, count, chip.number
        )
        + struct.pack("<476sI", content[at * size : (at + 1) * size], closing)
        for at in range(count)
    )


def _program(chip: Chip, segment: bytes, revision: int) -> bytes:
    header = bytearray(images.ESP_HEADER.pack(images.ESP_MAGIC, 1, chip.number, 1))
    struct.pack_into("<2H", header, _REVISIONS_AT, revision, 0xFFFF)
    data = bytes(header) + struct.pack("<2I", 0x3FFB0000, len(segment)) + segment
    data = data.ljust(len(data) | 15, b"\0") + bytes([images.esp_checksum(segment)])
    return data + hashlib.sha256(data).digest()
