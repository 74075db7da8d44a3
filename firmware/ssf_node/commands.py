"""Executes the host's commands on a node. See protocol_spec/control.md.

Any command may arrive twice, so each is harmless to repeat. A refused command changes nothing.
Queries, timetables, file transfer and updates are in modules that are imported only when one of
their commands arrives, to save heap.
"""

from binascii import a2b_base64, unhexlify

from . import VERSION, framing, settings
from .compat import TICKS_MAX, TYPE_CHECKING, const
from .framing import number
from .modes import IDLE

if TYPE_CHECKING:
    from typing import Sequence

    from .runner import Runner

MAX_CALIBRATION_MS = const(1_200_000)  # At any slot length, the 16-bit counts cannot wrap.
_ABILITIES = "links,timetable,protocols,files,update,steps,radio,lab,field"
# Commands after which garbage is collected. They come between trials, when a pause does no harm.
_COLLECTING = ("commit", "calibrate", "start", "timetable", "stop")


class Commands:
    def __init__(self, node: "Runner") -> None:
        self._node = node
        self._staged: "bytes | bytearray" = b""
        self._last: "tuple[int, list[str]] | None" = None
        self._last_reply: "list[object]" = []

    def answer(self, line: bytes) -> bytes:
        """The reply to a line; empty if the line is not a command."""
        frame = framing.decode(framing.COMMAND, line)
        if frame is None:
            return b""
        return framing.encode(framing.REPLY, frame[0], framing.format_fields(self.execute(frame)))

    def execute(self, frame: "tuple[int, list[str]]") -> "list[object]":
        """Run a command, and return the reply's fields. A repeat gets the same reply again."""
        sequence, words = frame
        # By air, a 0.1.0 host numbers every command 0.
        if frame == self._last and sequence and words[0] not in framing.READ_THE_CLOCK:
            return self._last_reply
        hardware = self._node.hardware
        hardware.feed_watchdog()  # Give the command a whole watchdog period.
        try:
            fields: "list[object]" = ["ok"]
            fields.extend(self._execute(words[0], words[1:]) or ())
            if words[0] in _COLLECTING:
                hardware.collect()
        except (ValueError, OSError, MemoryError) as error:
            fields = ["no", str(error)[:80] or "out of memory"]
        self._last, self._last_reply = frame, fields
        return fields

    def _execute(self, verb: str, args: "list[str]") -> "Sequence[object] | None":
        node = self._node
        hardware = node.hardware
        usage = (verb, len(args))
        if usage == ("hello", 0):
            board = "%06x" % node.radio.board_id
            keyed = 1 if node.radio.gatt else 0
            abilities = _ABILITIES + ",alarm" * keyed + ",named" * bool(node.name)
            if node.hook or node.hook_failed:
                abilities += ",hooked"
            return [framing.VERSION, board, VERSION, keyed, hardware.describe(), abilities]
        if usage == ("status", 0):
            return self._status()
        if usage in (("digest", 1), ("append", 2), ("install", 2), ("discard", 0)):
            from . import transfer

            return transfer.execute(node, verb, args, self._whole())
        if verb == "update" and args:
            from . import ota

            return ota.execute(node, args)
        if usage in (("timetable", 2), ("batch", 0), ("log", 2)):
            from . import timetable

            return timetable.execute(node, verb, [number(word) for word in args], self._whole())
        if usage in (("put", 2), ("stage", 2)):
            at = number(args[0], 0, min(len(self._staged), settings.MAX_SIZE))
            self._put(at, (unhexlify if verb == "put" else a2b_base64)(args[1]))
        elif usage == ("commit", 0):
            node.configure(self._whole())
        elif usage == ("calibrate", 3):
            duration_ms = number(args[2], 1, MAX_CALIBRATION_MS)
            if number(args[0], 1) != node.run:
                node.calibrate(int(args[0]), number(args[1]), duration_ms, self._whole())
        elif usage == ("start", 3):
            if number(args[0], 1) != node.run:
                node.start(int(args[0]), number(args[1]), number(args[2], 0, TICKS_MAX >> 2))
        elif usage == ("stop", 0):
            node.stop()
        elif usage == ("halt", 1) and node.stop_relay:
            node.stop_relay.relay_stop(args[0])
            node.stop()
        elif usage == ("cohort", 1) and node.stop_relay:
            if node.mode != IDLE:
                node.stop_relay.join(args[0])
        elif usage == ("call", 1) and node.stop_relay:
            node.stop_relay.call(unhexlify(args[0]))
        elif usage == ("reboot", 1):
            if number(args[0]) == node.boot:  # So that a repeat does not reboot it twice.
                node.reboot_soon()
        else:
            from . import queries

            return queries.execute(node, verb, args)
        return None

    def _put(self, at: int, data: bytes) -> None:
        if not isinstance(self._staged, bytearray):
            self._staged = bytearray(self._staged[:at])
        self._staged[at:] = data  # In place: a copy for each chunk would be kilobytes of garbage.

    def _whole(self) -> bytes:
        """The staged data as bytes, which replace the staging buffer so that RAM has one copy."""
        self._staged = whole = bytes(self._staged)
        return whole

    def _status(self) -> "list[int]":
        node = self._node
        protocol, radio = node.protocol, node.radio
        role = settings.NOT_SOURCE if protocol.preference is None else protocol.preference
        fields = [node.boot, node.hardware.ticks_ms(), node.mode, node.run, role, protocol.weak]
        fields += [protocol.opinion, node.events.count, node.samples]
        fields += [radio.overflows + node.decoder.turned_away, radio.restarts, radio.errors]
        fields += [node.hardware.free_heap(), node.hook_failed] + protocol.window.counts
        fields += [1 if protocol.fault else 0, len(node.outputs.missing), node.late_slots]
        return fields + [int(node.has_error), node.battery_mv, radio.sheds]
