"""The advertisement: 16 bytes, of which two bits are the symbol. See protocol_spec/air.md."""

from .compat import const

SIZE = const(16)
CALL_SIZE = const(28)  # A beacon followed by a 12-byte token: see stop_relay.py.
VERSION = const(0x51)
COMPANY = const(0xFFFF)  # The manufacturer id that Bluetooth sets aside for tests.

# The body byte: kind (2 bits), which halves it carries (2), true symbol (2), symbol (2).
KIND = const(0xC0)
BEACON = const(0x00)
SSF = const(0x40)  # Also any other protocol with three or four symbols.
SF = const(0x80)  # Also any other protocol with two symbols.
CALIBRATION = const(0xC0)
HAS_TAG = const(0x20)
HAS_VALUE = const(0x10)

# The status byte is for a host that is watching. No board reads it.
# Its lowest two bits are the opinion and the weak opinion.
SOURCE = const(0x04)
MODE_SHIFT = const(3)
TIMED = const(0x20)  # In a batch, or a run with a duration, which a connection would disturb.
OPEN = const(0x40)  # Accepts connections although TIMED is set.
BEYOND = const(0x80)  # The opinion is above 1, and the lowest two bits hold the opinion minus 2.


def blank(board: int) -> bytearray:
    """A board's advertisement buffer, with its fixed fields set. `fill` writes the others."""
    return bytearray(b"\x02\x01\x06\x0c\xff\xff\xff\x51\0\0" + board.to_bytes(3, "big") + bytes(3))


def fill(packet: bytearray, swarm: int, content: int, status: int) -> None:
    """Write the fields that change into `packet`. `content` is frame << 8 | body."""
    packet[8], packet[9] = swarm >> 8, swarm & 0xFF
    packet[13], packet[14], packet[15] = content >> 8, content & 0xFF, status
