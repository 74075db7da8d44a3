"""The commands that come between trials, and read or set something small. See commands.py."""

from binascii import hexlify, unhexlify

from . import settings
from .commands import CHUNK, MAX_CALIBRATION_MS, MAX_COUNT, MAX_NAME
from .compat import TYPE_CHECKING, const
from .framing import number
from .modes import RUNNING
from .store import ERROR_FILE, NAME_FILE

if TYPE_CHECKING:
    from typing import Sequence

    from .runner import Runner

_LINKS_PER_REPLY = const(6)


def _chunk(data: bytes, at: int) -> "list[object]":
    return [len(data), hexlify(data[at : at + CHUNK]).decode()]


def execute(node: "Runner", verb: str, args: "list[str]") -> "Sequence[object] | None":
    hardware, usage = node.hardware, (verb, len(args))
    if usage == ("tally", 1):
        if node.tally is None:
            raise ValueError("not calibrated")
        return [node.run, node.tally.frames_sent] + node.tally.fetch(number(args[0]))
    if usage == ("symbols", 0):
        return [node.run] + node.shown + node.read
    if usage == ("links", 1):
        return node.decoder.links(number(args[0]), _LINKS_PER_REPLY)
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
    elif usage == ("blink", 3):
        from .led import blink

        pin, kind = number(args[0], 0, settings.NO_PIN - 1), number(args[1], 0, settings.WS2812)
        blink(hardware, node.outputs, pin, kind, number(args[2], 1, MAX_CALIBRATION_MS))
    elif usage == ("state", 6):
        if node.mode == RUNNING and node.protocol.scheduled:
            raise ValueError("SF is running")
        weak, opinion = number(args[0], 0, 1), number(args[1], 0, 1)
        node.protocol.window.counts = [number(word, -MAX_COUNT, MAX_COUNT) for word in args[2:]]
        node.protocol.set_opinions(weak, opinion)
    else:
        raise ValueError("unknown command")
    return None
