"""What a host may ask of a node. See protocol_spec/control.md.

Any command may arrive twice, so each is harmless to repeat. One that is refused changes nothing.
"""

from binascii import hexlify, unhexlify

from . import VERSION, control, settings
from .basics import TICKS_MAX, TYPE_CHECKING, const, ticks_add

if TYPE_CHECKING:
    from typing import Sequence

    from .node import Node

CHUNK = const(64)
MAX_COUNT = const(0x7FFFFFF)  # Four of these still add up to a small integer.
MAX_CALIBRATION_MS = const(1_200_000)  # Under 65,536 frames at any slot.
_EVENTS_PER_REPLY = const(2)
_LINKS_PER_REPLY = const(6)
_ABILITIES = "links"
_REPLY_MS = const(500)


def _number(word: str, low: int = 0, high: int = TICKS_MAX) -> int:
    digits = word[1:] if word[0] == "-" else word
    if not digits.isdigit() or not low <= int(word) <= high:
        raise ValueError("number out of range")
    return int(word)


class Commands:
    def __init__(self, node: "Node") -> None:
        self._node = node
        self._staged = b""

    def answer(self, line: bytes) -> bytes:
        """The reply to a line; empty if the line is not a command."""
        frame = control.decode(control.COMMAND, line)
        if frame is None:
            return b""
        sequence, words = frame
        try:
            fields = self._obey(words[0], words[1:])
            text = " ".join(["ok"] + [str(field) for field in fields or ()])
        except (ValueError, OSError, MemoryError) as error:
            text = "no " + (str(error)[:80] or "out of memory")
        return control.encode(control.REPLY, sequence, text)

    def _obey(self, verb: str, args: "list[str]") -> "Sequence[object] | None":
        node = self._node
        hardware = node.hardware
        usage = (verb, len(args))
        if usage == ("hello", 0):
            board = "%06x" % node.radio.board_id
            keyed = 1 if node.gatt else 0
            return [control.VERSION, board, VERSION, keyed, hardware.describe(), _ABILITIES]
        if usage == ("status", 0):
            return self._status()
        if usage == ("events", 1):
            held = node.events.fetch(_number(args[0]), _EVENTS_PER_REPLY)
            return [node.boot, hardware.ticks_ms(), node.events.count, node.agent.opinion] + held
        if usage == ("tally", 1):
            if node.tally is None:
                raise ValueError("not calibrated")
            return [node.run, node.tally.frames_sent] + node.tally.fetch(_number(args[0]))
        if usage == ("symbols", 0):
            return [node.run] + node.shown + node.read
        if usage == ("links", 1):
            return node.decoder.links(_number(args[0]), _LINKS_PER_REPLY)
        if usage == ("get", 1):
            at = _number(args[0])
            return [len(node.stored), hexlify(node.stored[at : at + CHUNK]).decode()]
        if usage == ("put", 2):
            at = _number(args[0], 0, min(len(self._staged), settings.MAX_SIZE))
            self._staged = self._staged[:at] + unhexlify(args[1])
        elif usage == ("commit", 0):
            node.configure(self._staged)
        elif usage == ("calibrate", 3):
            duration_ms = _number(args[2], 1, MAX_CALIBRATION_MS)
            node.calibrate(_number(args[0], 1), _number(args[1]), duration_ms, self._staged)
        elif usage == ("start", 3):
            node.start(_number(args[0], 1), _number(args[1]), _number(args[2], 0, TICKS_MAX >> 2))
        elif usage == ("stop", 0):
            node.stop()
        elif usage == ("reboot", 1):
            if _number(args[0]) == node.boot:  # So that a repeat does not reboot it twice.
                node.reboot_at = ticks_add(hardware.ticks_ms(), _REPLY_MS)
        elif usage == ("state", 6):
            if node.runs(settings.SF):
                raise ValueError("SF is running")
            weak, opinion = _number(args[0], 0, 1), _number(args[1], 0, 1)
            node.agent.counts = [_number(word, -MAX_COUNT, MAX_COUNT) for word in args[2:]]
            node.agent.weak, node.agent.opinion = weak, opinion
        else:
            raise ValueError("unknown command")
        return None

    def _status(self) -> "list[int]":
        node = self._node
        agent, radio = node.agent, node.radio
        role = settings.NOT_SOURCE if agent.preference is None else agent.preference
        fields = [node.boot, node.hardware.ticks_ms(), node.mode, node.run, role, agent.weak]
        fields += [agent.opinion, node.events.count, node.samples]
        fields += [radio.overflows + node.decoder.turned_away, radio.restarts, radio.errors]
        return fields + [node.hardware.free_heap(), 1 if node.hook_failed else 0] + agent.counts
