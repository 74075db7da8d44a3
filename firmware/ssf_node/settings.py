"""A board's settings, and their binary layout, which is the same on the wire and in flash.

See protocol_spec/settings.md. `decode` accepts a configuration whole or raises ValueError.
"""

import struct
from binascii import crc32

from . import noise
from .compat import TYPE_CHECKING, const

if TYPE_CHECKING:
    from .noise import NoiseTable

FORMAT = const(1)
FORMAT_WITH_OPTIONS = const(2)  # Used only if an option is set, since 0.1.0 firmware refuses it.
SSF = const(1)
SF = const(2)
NAMED = const(3)  # Any other protocol: its name follows the links.
USERS_FILE = "ssf_protocol.py"
NOT_SOURCE = const(2)  # The other roles, 0 and 1, are a source's preference.
SPLIT = const(0)
DIRECT = const(1)
UNDECIDED = const(4)  # Stands for an agent's opinion of None.
NO_PIN = const(255)
MAX_M = const(10_000_000)
MAX_LINKS = const(127)
MAX_SIZE = const(4180)  # Bytes. The most staged data that `put` and `stage` may append to.
LED_AT = const(14)  # The offset of the LED's pin, for a host that has read only the first bytes.

# Options, by tag.
RADIO = const(1)  # the scan's interval and window in ms, and 1 if connectable in a timed run
LED = const(2)  # the kind of LED, unless it is PLAIN
PARAMETERS = const(3)  # a protocol file's parameters, as a JSON object
SENSOR = const(4)  # cumulative thresholds of the readings, as in a noise table

H = const(5)  # the samples to draw in each frame, unless all that are heard count
USUAL_RADIO = (30, 30, 1)
PLAIN = const(0)  # The kinds of LED.
ACTIVE_LOW = const(1)
WS2812 = const(2)
# An LED's state is called its `look`. It is an opinion, or one of these.
DARK = const(5)
WHITE = const(6)
SOURCE = const(8)  # Added to the opinion of a source.

_NUMBERED = ("ssf", "sf")
_MAX_NAME = const(32)
HEAD = "<4B3HI3BIHIBB"  # The fields before the noise tables, in the order of encoding.py.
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
        self.options: "dict[int, bytes]" = {}

    def radio(self) -> "tuple[int, ...]":
        return struct.unpack("<3H", self.options[RADIO]) if RADIO in self.options else USUAL_RADIO

    def h(self) -> int:
        """0 stands for all that are heard."""
        return self.options[H][0] if H in self.options else 0

    def wiring(self) -> "tuple[int, ...]":
        """The three pins, and the kind of LED."""
        return self.pins + (self.options[LED][0] if LED in self.options else PLAIN,)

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
        # Imported by name at the call, since encoding.py imports this module.
        return __import__("ssf_node.encoding", None, None, ("",)).encode_settings(self)


def decode(data: bytes) -> Settings:
    if len(data) < _LINKS_AT + 4 or struct.pack("<I", crc32(data[:-4])) != data[-4:]:
        raise ValueError("settings damaged")
    head = struct.unpack_from(HEAD, data)
    if head[0] not in (FORMAT, FORMAT_WITH_OPTIONS):
        raise ValueError("settings format unknown")
    new = Settings()
    name_at = links_end = _LINKS_AT + _LINK_SIZE * head[15]
    if head[0] == FORMAT_WITH_OPTIONS:
        while name_at < len(data) - 5 and data[name_at]:
            end = name_at + 2 + data[name_at + 1]
            new.options[data[name_at]], name_at = data[name_at + 2 : end], end
        name_at += 1
    name = data[name_at:-4]
    if head[15] > MAX_LINKS or len(data) < name_at + 4 or bool(name) != (head[1] == NAMED):
        raise ValueError("settings length wrong")
    new.protocol, new.role, new.code, new.swarm, new.interval_ms, new.slot_ms, new.m = head[1:8]
    if name:
        if len(name) > _MAX_NAME or min(name) <= 0x20 or max(name) > 0x7E:
            raise ValueError("unknown protocol, role or code")
        new.choose(name.decode())
    new.pins = head[8:11]
    new.schedule = head[11:15]
    new.artificial = noise.checked(struct.unpack_from("<12H", data, _HEAD_SIZE))
    new.injected = noise.checked(struct.unpack_from("<12H", data, _HEAD_SIZE + 24))
    for at in range(_LINKS_AT, links_end, _LINK_SIZE):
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
    for tag, value in new.options.items():
        wrong = len(value) != 6 if tag == RADIO else tag == LED and value not in (b"\1", b"\2")
        if wrong or tag > H or (tag == H and (len(value) != 1 or not value[0])):
            raise ValueError("option unknown")
    interval_ms, window_ms, _ = new.radio()
    if not 3 <= window_ms <= interval_ms <= 10_240:  # Bluetooth's limits.
        raise ValueError("scan out of range")
    phase_ms, guard_ms, w, _ = new.schedule
    if new.protocol == SF and not (2 * guard_ms < phase_ms < 1 << 27 and 1 <= w <= MAX_M):
        raise ValueError("schedule out of range")
