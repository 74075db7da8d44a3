"""Downloads MicroPython images, checks that they are intact, and reads what each is for."""

import hashlib
import http.client
import os
import re
import struct
import urllib.request
from dataclasses import dataclass
from functools import reduce
from itertools import takewhile
from operator import xor
from pathlib import Path

from platformdirs import user_cache_path

from ssf_swarm.errors import InputError, SwarmError
from ssf_swarm.files.output import replacing
from ssf_swarm.files.text import read_bytes
from ssf_swarm.protocols.user.micropython import OLDEST

RELEASE = "20251209-v1.27.0"
SITE = "https://micropython.org/resources/firmware"
APPLICATION_AT = 0x10000  # In an ESP32's flash. The boot loader and the partition table come first.
ESP_MAGIC = 0xE9
ESP_HEADER = struct.Struct("<BB10xH9xB")  # magic, segments, chip, and whether a SHA-256 follows
UF2_MAGIC = (0x0A324655, 0x9E5D5157, 0x0AB16F30)
# Two magic numbers, flags, address, size, block number, blocks, family, data and a last magic.
UF2_BLOCK = struct.Struct("<8I476xI")

UF2_PAYLOAD = 256
PARTITIONS_AT = 0x8000
PARTITION = struct.Struct("<H2xII16s4x")  # magic, offset, size and name
PARTITION_MAGIC = 0x50AA

_MOST_PARTITIONS = 95
_UF2_HEADER = 32
_BANNER = re.compile(rb"MicroPython v(\d+)\.(\d+)")
_MAX_BYTES = 20_000_000
_TIMEOUT_S = 30
_RP2350_RISC_V = 0xE48BFF5A


@dataclass(frozen=True)
class Chip:
    name: str
    board: str
    """The name of MicroPython's build for this chip."""
    number: int
    """The number that identifies the chip in an image: an ESP32's chip id, or a UF2 family."""
    offset: int | None = None
    """Where an ESP32's image goes in flash. None for a Pico."""

    @property
    def file_name(self) -> str:
        return f"{self.board}-{RELEASE}.{'uf2' if self.offset is None else 'bin'}"


CHIPS = {
    chip.name: chip
    for chip in (
        Chip("ESP32", "ESP32_GENERIC", 0, 0x1000),
        Chip("ESP32-C3", "ESP32_GENERIC_C3", 5, 0),
        Chip("ESP32-S3", "ESP32_GENERIC_S3", 9, 0),
        Chip("ESP32-C6", "ESP32_GENERIC_C6", 13, 0),
        Chip("RP2040", "RPI_PICO_W", 0xE48BFF56),
        Chip("RP2350", "RPI_PICO2_W", 0xE48BFF59),
    )
}
_BY_NUMBER = {chip.number: chip for chip in CHIPS.values()} | {_RP2350_RISC_V: CHIPS["RP2350"]}


def chip_of(image: bytes) -> Chip:
    """The chip that an image is for. Raises ValueError if the image is damaged or unsupported."""
    try:
        if image[:4] == UF2_MAGIC[0].to_bytes(4, "little"):
            return _chip_of_uf2(image)
        if image[:1] == bytes([ESP_MAGIC]):
            return _chip_of_bin(image)
    except (struct.error, IndexError) as error:
        raise ValueError("it is cut short") from error
    raise ValueError("it is neither an ESP32's .bin nor a Pico's .uf2")


def read_image(path: Path) -> Chip:
    image = read_bytes(path, _MAX_BYTES)
    try:
        chip = chip_of(image)
        _check_contents(image, chip)
    except ValueError as error:
        raise InputError(
            f"{path} cannot be installed: {error}. Get another from micropython.org/download."
        ) from error
    return chip


def file_system_of(image: bytes, chip: Chip, flash_bytes: int) -> range:
    """Where in an ESP32's flash this image's MicroPython will look for its files.

    That is the partition `vfs` or `ffat`. From 1.26 on there is none, and it is all that follows
    the last partition.
    """
    start = PARTITIONS_AT - (chip.offset or 0)
    table = image[start : start + _MOST_PARTITIONS * PARTITION.size]
    entries = takewhile(lambda it: it[0] == PARTITION_MAGIC, PARTITION.iter_unpack(table))
    places = {name.rstrip(b"\0"): range(at, at + size) for _, at, size, name in entries}
    end = max((it.stop for it in places.values()), default=flash_bytes)
    return places.get(b"vfs") or places.get(b"ffat") or range(end, flash_bytes)


def download(chip: Chip) -> Path:
    """Return the path of the chip's pinned image, downloading it unless the cache has it intact.

    SSF_IMAGE_URL can name a mirror.
    """
    folder = os.environ.get("SSF_IMAGE_CACHE") or user_cache_path("ssf-swarm", appauthor=False)
    path = Path(folder, chip.file_name)
    if path.is_file() and _problem(path.read_bytes(), chip) is None:
        return path
    url = f"{os.environ.get('SSF_IMAGE_URL', SITE).rstrip('/')}/{chip.file_name}"
    way_out = "Run this again, or get the file some other way and give it with --image."
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_S) as response:
            image = response.read(_MAX_BYTES)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise SwarmError(f"cannot download {url} ({error}). {way_out}") from error
    if problem := _problem(image, chip):
        raise SwarmError(f"the download of {url} is of no use: {problem}. {way_out}")
    with replacing(path) as scratch:
        scratch.write_bytes(image)
    return path


def esp_checksum(segments: bytes) -> int:
    return reduce(xor, segments, 0xEF)


def _check_contents(image: bytes, chip: Chip) -> None:
    """Raise ValueError if the texts in an image show that this firmware cannot run on it."""
    if chip.offset is None:
        blocks = range(0, len(image), UF2_BLOCK.size)
        image = b"".join(image[at + _UF2_HEADER : at + _UF2_HEADER + UF2_PAYLOAD] for at in blocks)
    if (stated := _BANNER.search(image)) and (version := tuple(map(int, stated.groups()))) < OLDEST:
        has, needs = (".".join(map(str, it)) for it in (version, OLDEST))
        raise ValueError(f"it is MicroPython {has}, and this firmware needs {needs} or later")
    if b"gap_advertise" not in image:  # An image holds the name of each of its functions.
        raise ValueError(
            "it has no `bluetooth`, so it is for a board with no radio, or no MicroPython"
        )


def _problem(image: bytes, chip: Chip) -> str | None:
    try:
        found = chip_of(image)
    except ValueError as error:
        return str(error)
    return None if found is chip else f"it is for the {found.name}"


def _chip_of_bin(image: bytes) -> Chip:
    chip = _BY_NUMBER.get(ESP_HEADER.unpack_from(image)[2])
    if chip is None or chip.offset is None:
        raise ValueError("it is for a chip that this firmware does not run on")
    _check_program(image)
    _check_program(image[APPLICATION_AT - chip.offset :])
    return chip


def _check_program(data: bytes) -> None:
    """Raise ValueError unless `data` begins with an intact ESP32 program.

    That is a header, segments, a checksum that ends a 16-byte line, and perhaps a SHA-256.
    """
    magic, count, _, hashed = ESP_HEADER.unpack_from(data)
    if magic != ESP_MAGIC:
        raise ValueError("it is not a boot loader followed by MicroPython")
    at = ESP_HEADER.size
    segments = b""
    for _ in range(count):
        (size,) = struct.unpack_from("<4xI", data, at)
        segments += data[at + 8 : at + 8 + size]
        at += 8 + size
    end = (at | 15) + 1
    checksum, digest = struct.unpack_from(f"B{32 if hashed else 0}s", data, end - 1)
    if checksum != esp_checksum(segments) or digest not in (b"", _sha256(data[:end])):
        raise ValueError("its checksum is wrong")


def _chip_of_uf2(image: bytes) -> Chip:
    blocks = list(UF2_BLOCK.iter_unpack(image))
    if any((*block[:2], block[-1]) != UF2_MAGIC for block in blocks):
        raise ValueError("a block of it is damaged")
    # An RP2350's image may begin with a block of another family, which works round a chip's bug.
    ours = [block for block in blocks if block[7] in _BY_NUMBER and block[7] > 0xFFFF]
    if not ours:
        raise ValueError("it is for a chip that is no Pico's")
    if sorted(block[5] for block in ours) != list(range(min(ours[0][6], len(ours) + 1))):
        raise ValueError("it is cut short")
    return _BY_NUMBER[ours[0][7]]


def _sha256(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()
