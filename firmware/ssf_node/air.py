"""The advertisement: 16 bytes, of which two bits are the symbol. See protocol_spec/air.md."""

from .basics import const

SIZE = const(16)
VERSION = const(0x51)

# The body byte: kind (2 bits), which halves it carries (2), true symbol (2), symbol (2).
KIND = const(0xC0)
BEACON = const(0x00)
SSF = const(0x40)
SF = const(0x80)
CALIBRATION = const(0xC0)
HAS_TAG = const(0x20)
HAS_VALUE = const(0x10)

# The status byte is for a host that is watching. No board reads it.
SOURCE = const(0x04)
TIMED = const(0x20)


def advertisement(swarm: int, board: int, frame: int, body: int, status: int) -> bytes:
    return (
        b"\x02\x01\x06\x0c\xff\xff\xff\x51"
        + swarm.to_bytes(2, "big")
        + board.to_bytes(3, "big")
        + bytes((frame, body, status))
    )
