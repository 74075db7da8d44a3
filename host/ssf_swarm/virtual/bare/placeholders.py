"""Dummy MicroPython images, valid in format only, for rehearsing `ssf install` offline."""

import hashlib
import random
import struct

from ssf_swarm.fleet.install import images
from ssf_swarm.fleet.install.images import Chip

_BYTES = 100_000
_UF2_PAYLOAD = 256
_UF2_HAS_FAMILY = 0x2000
_PICO_FLASH_AT = 0x10000000


def placeholder(chip: Chip) -> bytes:
    if chip.offset is None:
        count = _BYTES // _UF2_PAYLOAD
        (*opening, closing) = images.UF2_MAGIC
        return b"".join(
            images.UF2_BLOCK.pack(
                *(*opening, _UF2_HAS_FAMILY, _PICO_FLASH_AT + block * _UF2_PAYLOAD, _UF2_PAYLOAD),
                *(block, count, chip.number, closing),
            )
            for block in range(count)
        )
    loader = _program(chip, 1000).ljust(images.APPLICATION_AT - chip.offset, b"\xff")
    return loader + _program(chip, _BYTES)


def _program(chip: Chip, size: int) -> bytes:
    segment = random.Random(size).randbytes(size)
    data = images.ESP_HEADER.pack(images.ESP_MAGIC, 1, chip.number, 1)
    data += struct.pack("<2I", 0x3FFB0000, size) + segment
    data = data.ljust(len(data) | 15, b"\0") + bytes([images.esp_checksum(segment)])
    return data + hashlib.sha256(data).digest()
