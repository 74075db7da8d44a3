"""Simulates an ESP32's serial boot loader, and the flasher stub that esptool loads into it.

It follows Espressif's description of the protocol: packets in SLIP frames, each answered. A
pseudo-terminal has no reset line, so the chip is taken to be reset whenever a host synchronises.
"""

import hashlib
import struct
import zlib
from contextlib import suppress
from enum import IntEnum

from ssf_swarm.fleet.install.images import Chip, chip_of, esp_checksum

_WINBOND = 0x40EF  # A flash id, below the byte that has the size as a power of two.
_ESP32_CORES_FUSE = 0x3FF5A00C
_SECTOR = 4096
_MAGIC_REGISTER = 0x40001000
_ESP32_MAGIC = 0x00F01D83
_UART_DIVIDERS = (0x3FF40014, 0x60000014)  # esptool reads these to find the crystal's frequency.
_SPI_DATA_REGISTERS = (0x3FF42080, 0x60002058, 0x60003058)
_ROM_ANSWERS_SYNC = 0x20120707
_INVALID = 0x05
_BAD_CHECKSUM = 0x07


class Opcode(IntEnum):
    FLASH_BEGIN = 0x02
    FLASH_END = 0x04
    MEM_BEGIN = 0x05
    MEM_END = 0x06
    MEM_DATA = 0x07
    SYNC = 0x08
    WRITE_REG = 0x09
    READ_REG = 0x0A
    SPI_SET_PARAMS = 0x0B
    SPI_ATTACH = 0x0D
    CHANGE_BAUDRATE = 0x0F
    FLASH_DEFL_BEGIN = 0x10
    FLASH_DEFL_DATA = 0x11
    FLASH_DEFL_END = 0x12
    SPI_FLASH_MD5 = 0x13
    GET_SECURITY_INFO = 0x14
    ERASE_FLASH = 0xD0
    READ_FLASH = 0xD2


class SerialLoader:
    def __init__(self, chip: Chip) -> None:
        self.chip = chip
        self.flash = bytearray(b"\xff" * (4 << 20))
        """Replace it for a chip of another size."""
        self.single_core = False
        self.highest_baud: int | None = None
        """A bridge that cannot go faster. At a higher rate nothing arrives, until the next sync."""
        self.verified = False
        """Whether the host has verified its last write. A real host then resets the chip."""
        self.unplugged_after: int | None = None
        """A fault to inject: the chip falls silent after this many blocks of each write."""
        self._unread = b""
        self._helper_runs = self._silent = False
        self._at = 0
        self._inflater = zlib.decompressobj()

    def can_boot(self) -> bool:
        with suppress(ValueError):
            return chip_of(bytes(self.flash[self.chip.offset :])) is self.chip
        return False

    def receive(self, data: bytes) -> bytes:
        *frames, self._unread = (self._unread[-2 * len(self.flash) :] + data).split(b"\xc0")
        replies = []
        for frame in frames:
            packet = frame.replace(b"\xdb\xdc", b"\xc0").replace(b"\xdb\xdd", b"\xdb")
            if len(packet) >= 8:
                direction, opcode, size, checksum = struct.unpack_from("<BBHI", packet)
                if (direction, size) == (0, len(packet) - 8):
                    replies += self._answer(opcode, packet[8:], checksum)
        escaped = (it.replace(b"\xdb", b"\xdb\xdd").replace(b"\xc0", b"\xdb\xdc") for it in replies)
        return b"".join(b"\xc0" + packet + b"\xc0" for packet in escaped)

    def _answer(self, opcode: int, data: bytes, checksum: int) -> list[bytes]:
        def reply(value: int = 0, body: bytes = b"", error: int = 0) -> list[bytes]:
            body += bytes([error > 0, error, *([] if self._helper_runs else [0, 0])])
            return [struct.pack("<BBHI", 1, opcode, len(body), value) + body]

        if opcode == Opcode.SYNC:
            self._helper_runs = self._silent = self.verified = False
            return reply(_ROM_ANSWERS_SYNC) * 8
        if self._silent:
            return []
        first, second, third, fourth = struct.unpack_from("<4I", data.ljust(16, b"\0"))
        match opcode:
            case Opcode.READ_REG:
                return reply(self._register(first))
            case Opcode.GET_SECURITY_INFO if self.chip.name != "ESP32":
                return reply(body=struct.pack("<12x2I", self.chip.number, 0))
            case Opcode.CHANGE_BAUDRATE:
                self._silent = first > (self.highest_baud or first)
            case Opcode.MEM_END:
                answer = reply()
                self._helper_runs = True
                return [*answer, b"OHAI"]
            case Opcode.MEM_DATA | Opcode.FLASH_DEFL_DATA if checksum != esp_checksum(data[16:]):
                return reply(error=_BAD_CHECKSUM)
            case Opcode.ERASE_FLASH if self._helper_runs:
                self._erase(0, len(self.flash))
            case Opcode.FLASH_DEFL_BEGIN:
                self._at = fourth
                self._inflater = zlib.decompressobj()
                self._erase(fourth, first)
            case Opcode.FLASH_DEFL_DATA:
                if second == self.unplugged_after:
                    self._silent = True
                    return []
                block = self._inflater.decompress(data[16:])
                self.flash[self._at : self._at + len(block)] = block
                self._at += len(block)
            case Opcode.SPI_FLASH_MD5:
                self.verified = True
                digest = hashlib.md5(self.flash[first : first + second])
                return reply(
                    body=digest.digest() if self._helper_runs else digest.hexdigest().encode()
                )
            case Opcode.READ_FLASH if self._helper_runs:
                read = bytes(self.flash[first : first + second])
                parts = [read[at : at + third] for at in range(0, len(read), third)]
                return [*reply(), *parts, hashlib.md5(read).digest()]
            case _ if opcode > Opcode.SPI_FLASH_MD5 or opcode not in set(Opcode):
                return reply(error=_INVALID)
        return reply()

    def _register(self, address: int) -> int:
        if address == _MAGIC_REGISTER:
            return _ESP32_MAGIC if self.chip.name == "ESP32" else 0
        if address in _UART_DIVIDERS:
            return 40_000_000 // 115_200
        if address == _ESP32_CORES_FUSE:
            return int(self.single_core)
        flash_id = (len(self.flash).bit_length() - 1) << 16 | _WINBOND
        return flash_id if address in _SPI_DATA_REGISTERS else 0

    def _erase(self, start: int, size: int) -> None:
        size = -(-size // _SECTOR) * _SECTOR
        self.flash[start : start + size] = b"\xff" * size
