"""Control frames on the serial console.

The board speaks only when asked, and holds one reply at most, so it keeps its pace with no host.
A command takes many polls, each of which does one small step: read a block, check the frame, obey
it, put a few fields into words, or write a block. With nothing to do, a poll allocates nothing.
"""

from . import framing
from .compat import TYPE_CHECKING, const, ticks_diff

if TYPE_CHECKING:
    from typing import Callable, Iterator

    from .hardware import Hardware

_FIELDS = const(6)
_STALLED_MS = const(5)
_IDLE_MS = const(1000)
_RARE_MS = const(10)  # With polls further apart, a reply would outlast the host's patience.


class Console:
    def __init__(
        self, hardware: "Hardware", execute: "Callable[[list[str]], list[object]]"
    ) -> None:
        self._hardware = hardware
        self._execute = execute
        self._steps = self._serve()
        self._stepped_at: "int | None" = None  # If the last poll found work.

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
        """One piece of a command's work. Returns 0 if it found any to do."""
        return next(self._steps)

    def _catch_up(self, most_ms: int) -> None:
        # A flood or a slow hook has made polls rare, and the board must still take `stop`.
        began = self._hardware.ticks_ms()  # Afresh: the hook has run since this poll began.
        while not self.step() and ticks_diff(self._hardware.ticks_ms(), began) < most_ms:
            pass

    def _serve(self) -> "Iterator[int]":
        hardware, lines = self._hardware, framing.Lines()
        unsent = memoryview(b"")
        while True:
            # Read first: the reply to a later command takes the place of one that is stuck.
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
                if frame:
                    yield 0
                    fields = self._execute(frame[1])
                    parts = []
                    for at in range(0, len(fields), _FIELDS):
                        yield 0
                        parts.append(framing.format_fields(fields[at : at + _FIELDS]))
                    yield 0
                    unsent = memoryview(framing.encode(framing.REPLY, frame[0], " ".join(parts)))
            yield 0
