"""A board's configuration and its one byte layout, on the wire and in flash.

See protocol_spec/settings.md. `decode` accepts a configuration whole or raises ValueError.
"""

import struct
from binascii import crc32

from . import noise
from .compat import TYPE_CHECKING, const

if TYPE_CHECKING:
    from .noise import NoiseTable

FORMAT = const(1)
SSF = const(1)
SF = const(2)
NAMED = const(3)  # Any other protocol: its name follows the links.
USERS_FILE = "ssf_protocol.py"
NOT_SOURCE = const(2)  # The other roles, 0 and 1, are a source's preference.
SPLIT = const(0)
DIRECT = const(1)
NO_PIN = const(255)
LED_PIN = const(254)  # The pin that the port calls "LED".
MAX_M = const(10_000_000)
MAX_LINKS = const(127)
MAX_SIZE = const(3924)  # Bytes. The most staged data that `put` and `stage` may append to.
LED_AT = const(14)  # The offset of the LED's pin, for a host that has read only the first bytes.

_NUMBERED = ("ssf", "sf")
_MAX_NAME = const(32)
_HEAD = "<4B3HI3BIHIBB"  # The fields before the noise tables, in the order of `encode`.
_HEAD_SIZE = const(29)
_LINKS_AT = const(77)
_LINK_SIZE = const(30)


class Settings:
    def __init__(self) -> None:
        self.protocol = SSF
        self._name = ""
        self.role = NOT_SOURCE
        self.code = SPLIT
        self.swarm = 1
        self.interval_ms = 100
        self.slot_ms = 125
        self.m = 100
        self.pins = (NO_PIN, NO_PIN, NO_PIN)  # LED, left motor, right motor
        self.schedule = (0, 0, 0, 0)  # SF only: phase_ms, guard_ms, w, short sub-phases
        self.artificial = noise.IDENTITY
        self.injected = noise.IDENTITY
        self.links: "dict[int, NoiseTable]" = {}

    @property
    def name(self) -> str:
        """The protocol: a built-in's name, or that of a file on the board."""
        return self._name if self.protocol == NAMED else _NUMBERED[self.protocol - 1]

    def choose(self, name: str) -> None:
        """Set the protocol. SSF and SF are stored by number, which every release understands."""
        numbered = name in _NUMBERED
        self.protocol = _NUMBERED.index(name) + 1 if numbered else NAMED
        self._name = "" if numbered else name

    def encode(self) -> bytes:
        head = [FORMAT, self.protocol, self.role, self.code, self.swarm]
        head += [self.interval_ms, self.slot_ms, self.m]
        head.extend(self.pins + self.schedule + (len(self.links),))
        data = struct.pack(_HEAD, *head)
        data += struct.pack("<12H", *self.artificial) + struct.pack("<12H", *self.injected)
        for sender in sorted(self.links):
            data += struct.pack("<I13H", sender, *self.links[sender])
        data += self._name.encode()
        return data + struct.pack("<I", crc32(data))


def decode(data: bytes) -> Settings:
    if len(data) < _LINKS_AT + 4 or struct.pack("<I", crc32(data[:-4])) != data[-4:]:
        raise ValueError("settings damaged")
    head = struct.unpack_from(_HEAD, data)
    if head[0] != FORMAT:
        raise ValueError("settings format unknown")
    name_at = _LINKS_AT + _LINK_SIZE * head[15]
    name = data[name_at:-4]
    if head[15] > MAX_LINKS or len(data) < name_at + 4 or bool(name) != (head[1] == NAMED):
        raise ValueError("settings length wrong")
    new = Settings()
    new.protocol, new.role, new.code, new.swarm, new.interval_ms, new.slot_ms, new.m = head[1:8]
    if name:
        if len(name) > _MAX_NAME or min(name) <= 0x20 or max(name) > 0x7E:
            raise ValueError("unknown protocol, role or code")
        new.choose(name.decode())
    new.pins = head[8:11]
    new.schedule = head[11:15]
    new.artificial = noise.checked(struct.unpack_from("<12H", data, _HEAD_SIZE))
    new.injected = noise.checked(struct.unpack_from("<12H", data, _HEAD_SIZE + 24))
    for at in range(_LINKS_AT, name_at, _LINK_SIZE):
        link = struct.unpack_from("<I13H", data, at)
        new.links[link[0]] = noise.checked(link[1:])
    _check(new)
    return new


def _check(new: Settings) -> None:
    if not SSF <= new.protocol <= NAMED or new.role > NOT_SOURCE or new.code > DIRECT:
        raise ValueError("unknown protocol, role or code")
    if not 1 <= new.m <= MAX_M:
        raise ValueError("m out of range")
    if not 20 <= new.interval_ms < new.slot_ms <= 1000:
        raise ValueError("slot out of range")
    if (new.pins[1] == NO_PIN) != (new.pins[2] == NO_PIN):
        raise ValueError("one motor only")
    phase_ms, guard_ms, w, _ = new.schedule
    if new.protocol == SF and not (2 * guard_ms < phase_ms < 1 << 27 and 1 <= w <= MAX_M):
        raise ValueError("schedule out of range")
