"""Commands that read or set small values. A batch does not need them, so they load on demand."""

from binascii import hexlify, unhexlify

from . import settings
from .compat import TYPE_CHECKING, const
from .events import CAPACITY, FIELDS
from .framing import CHUNK, number
from .linecode import ROWS
from .modes import RUNNING
from .store import ERROR_FILE, NAME_FILE

if TYPE_CHECKING:
    from typing import Sequence

    from .events import Events
    from .linecode import Decoder
    from .runner import Runner

MAX_NAME = const(48)  # bytes
MAX_COUNT = const(0x7FFFFFF)  # Four of these still add up to a small integer.
_MAX_BLINK_MS = const(600_000)
_EVENTS_PER_REPLY = const(2)
_LINKS_PER_REPLY = const(6)


def _chunk(data: bytes, at: int) -> "list[object]":
    return [len(data), hexlify(data[at : at + CHUNK]).decode()]


def execute(node: "Runner", verb: str, args: "list[str]") -> "Sequence[object] | None":
    hardware, usage = node.hardware, (verb, len(args))
    if usage == ("events", 1):
        held = held_events(node.events, number(args[0]), _EVENTS_PER_REPLY)
        return [node.boot, hardware.ticks_ms(), node.events.count, node.protocol.opinion] + held
    if usage == ("tally", 1):
        if node.tally is None:
            raise ValueError("not calibrated")
        return [node.run, node.tally.frames_sent] + node.tally.fetch(number(args[0]))
    if usage == ("symbols", 0):
        return [node.run] + node.shown + node.read
    if usage == ("rounds", 0):
        taken = node.protocol.window.taken
        return [node.frames, taken, node.aged, node.age, node.heard, node.doubled]
    if usage == ("links", 1):
        return _links(node.decoder, number(args[0]), _LINKS_PER_REPLY)
    if usage == ("get", 1):
        from .legacy import readable_settings

        return _chunk(readable_settings(node.stored), number(args[0]))
    if usage == ("settings", 1):
        return _chunk(node.stored, number(args[0])) + [hexlify(node.stored[-4:]).decode()]
    if usage == ("fault", 0):
        return node.protocol.fault.split()
    if usage == ("error", 0):
        return hardware.load(ERROR_FILE).decode().split()
    if usage == ("pins", 0):
        return node.outputs.missing
    if usage == ("led", 0):
        return [node.settings.pins[0], node.settings.wiring()[3]]
    if usage == ("name", 0):
        return hexlify(node.name).decode().split()
    if usage == ("name", 1):
        name = b"" if args[0] == "-" else unhexlify(args[0])[:MAX_NAME]
        node.radio.pause()
        hardware.save(NAME_FILE, name)
        node.name = name
    elif usage == ("idle", 0):
        node.stop()
        node.boots_idle = True
    elif usage == ("blink", 3):
        from .led import flashes, open_led

        pin, kind = number(args[0], 0, settings.NO_PIN - 1), number(args[1], 0, settings.WS2812)
        if pin in node.outputs.wiring[1:3]:
            raise ValueError("pin %d drives a motor" % pin)
        duration_ms = number(args[2], 1, _MAX_BLINK_MS)
        node.outputs.blinking = flashes(hardware, open_led(hardware, pin, kind), duration_ms)
    elif usage == ("state", 6):
        if node.mode == RUNNING and node.protocol.scheduled:
            raise ValueError("SF is running")
        weak, opinion = number(args[0], 0, 1), number(args[1], 0, settings.UNDECIDED)
        node.protocol.window.counts = [number(word, -MAX_COUNT, MAX_COUNT) for word in args[2:]]
        node.protocol.set_opinions(weak, opinion)
    else:
        raise ValueError("unknown command")
    return None


def _links(decoder: "Decoder", row: int, most: int) -> "list[int]":
    """The next row to ask for, then the id and three counts of each of up to `most` senders."""
    fields = [0]
    while row < ROWS and len(fields) <= 4 * most:
        if decoder.senders[row] >= 0:
            fields.append(decoder.senders[row])
            fields.extend(decoder.halves[3 * row : 3 * row + 3])
        row += 1
    fields[0] = row
    return fields


def held_events(events: "Events", first: int, most: int) -> "list[int]":
    """Up to `most` events, from number `first` on or from the oldest that is still in the ring.

    Returns the number of the first event given, then the fields of each.
    """
    first = min(max(first, events.count - CAPACITY), events.count)
    fields = [first]
    for event in range(first, min(first + most, events.count)):
        at = event % CAPACITY * FIELDS
        fields.extend(events.ring[at : at + FIELDS])
    return fields
