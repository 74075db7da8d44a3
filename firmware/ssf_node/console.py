"""Reads the host's commands from the serial console, and writes the replies.

The board prints only replies, and buffers at most one, so it never blocks when no host is reading.
A command is spread over many polls, each of which does one small step: read a block, check the
frame, execute it, format a few fields, or write a block. An idle poll allocates nothing.
"""

from . import framing
from .compat import TYPE_CHECKING, const, ticks_diff

if TYPE_CHECKING:
    from typing import Callable, Iterator

    from .hardware import Hardware

    Execute = Callable[[tuple[int, list[str]]], list[object]]

_FIELDS = const(6)  # The reply fields that one step formats.
_STALLED_MS = const(5)  # The wait before trying again to write to a full console.
_IDLE_MS = const(1000)
_RARE_MS = const(10)  # After a longer gap between polls, take extra steps to keep replies quick.


class Console:
    def __init__(self, hardware: "Hardware", execute: "Execute") -> None:
        self._hardware = hardware
        self._execute = execute
        self._steps = self._serve()
        self._stepped_at: "int | None" = None  # When the last poll ran, if it found work.

    def poll(self, now: int) -> int:
        """Take one step, and return the milliseconds until the next is due."""
        due_ms = self.step()
        if not due_ms and self._stepped_at is not None:
            apart_ms = ticks_diff(now, self._stepped_at)
            if apart_ms > _RARE_MS:
                self._catch_up(apart_ms // 4)
        self._stepped_at = None if due_ms else now
        return due_ms

    def step(self) -> int:
        """Do one piece of a command's work. Returns 0 if there was any, or else the ms to wait."""
        return next(self._steps)

    def _catch_up(self, most_ms: int) -> None:
        # Heavy radio traffic or a slow hook delays polls. Extra steps let `stop` get through.
        began = self._hardware.ticks_ms()  # Read again: the hook has run since the poll began.
        while not self.step() and ticks_diff(self._hardware.ticks_ms(), began) < most_ms:
            pass

    def _serve(self) -> "Iterator[int]":
        hardware, lines = self._hardware, framing.Lines()
        unsent, answering = memoryview(b""), None
        while True:
            # Read before writing, so that a new command's reply can replace a reply that is stuck.
            data = hardware.read()
            if not data:
                if not unsent:
                    yield _IDLE_MS
                    continue
                sent = hardware.write(unsent)
                unsent = unsent[sent:]
                yield 0 if sent else _STALLED_MS
                continue
            for line in lines.feed(data):
                yield 0
                head = framing.check_crc(framing.COMMAND, line)
                yield 0
                frame = framing.parse(head)
                # A host repeats a slow command. The reply that is waiting answers the repeats too.
                if frame and not (unsent and frame[1] == answering):
                    yield 0
                    fields, answering = self._execute(frame), frame[1]
                    parts = []
                    for at in range(0, len(fields), _FIELDS):
                        yield 0
                        parts.append(framing.format_fields(fields[at : at + _FIELDS]))
                    yield 0
                    unsent = memoryview(framing.encode(framing.REPLY, frame[0], " ".join(parts)))
            yield 0
