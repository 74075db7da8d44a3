"""Runs a batch of trials from a timetable, with no host. See protocol_spec/timetable.md.

Every trial has the same steps at the same times. Only the states given to the agent differ. They
are read from the timetable's bytes as needed, in a cycle, so a long batch costs no more heap.
"""

import struct
from array import array
from binascii import b2a_base64, crc32

from .batch_log import COUNT, END, FAULT, OVERWRITE, RESUME, SILENCE, STOPPED, BatchLog
from .compat import TYPE_CHECKING, const, ticks_add, ticks_diff
from .framing import WIDE_CHUNK
from .modes import RUNNING

if TYPE_CHECKING:
    from typing import Sequence

    from .runner import Runner

FORMAT = const(1)
MAX_LOG = const(8192)  # The largest log that a host may ask for, in bytes of heap.
MAX_STEPS = const(128)
MAX_TRIALS = const(4096)
MAX_MS = const(0xFFFFFFF)  # The largest number of four LEB128 bytes: about 74 hours.
MAX_COUNT = const(0x7FFFFFF)  # Four of these still add up to a small integer.
HAS_COUNTS = const(4)  # Flag in a state: four counts follow.

LIVE = const(1)
DONE = const(2)
CANCELLED = const(3)


def execute(node: "Runner", verb: str, args: "list[int]", staged: bytes) -> "Sequence[object]":
    held: "BatchRunner | None" = node.batch
    if verb == "batch":
        fields = [held.number, held.state, held.log.size, int(held.log.full())] if held else [0] * 4
        return [node.boot, node.hardware.ticks_ms(), MAX_LOG] + fields
    batch, at = args
    if verb == "log":
        if not held or held.number != batch:
            raise ValueError("no such batch")
        end = min(at + WIDE_CHUNK, held.log.size)
        return b2a_base64(bytes(held.log.data[at:end])).decode().split()
    if not batch:
        raise ValueError("number out of range")
    if not held or (held.number, held.first_at) != (batch, at):
        table, held = TimetableReader(staged), None
        node.start(batch, at, 0)  # This frees the last log before the next one is allocated.
        try:
            node.batch = node.driver = BatchRunner(node, table, batch, at)
        finally:
            if not node.driver:
                node.stop()
    return ()


class TimetableReader:
    """A parsed timetable. Raises ValueError unless its CRC and every field are valid."""

    def __init__(self, data: bytes) -> None:
        if len(data) < 4 or struct.pack("<I", crc32(data[:-4])) != data[-4:]:
            raise ValueError("timetable damaged")
        self._data, self._at, self._end = data, 0, len(data) - 4
        if self._next(MAX_MS) != FORMAT:
            raise ValueError("timetable format unknown")
        self.log_bytes = self._next(MAX_LOG)
        self.gap_ms = self._next(MAX_MS)
        self.trials = self._next(MAX_TRIALS)
        self.period_ms, self.period_us = self._next(MAX_MS), self._next(999)
        duration_ms = self._next(self.period_ms)
        self.steps = array("i")  # ms into the trial, then what to do
        at_ms = 0
        for _ in range(self._next(MAX_STEPS)):
            at_ms += self._next(duration_ms - at_ms)
            self.steps.append(at_ms)
            self.steps.append(self._next(COUNT))
        self.steps.append(duration_ms)
        self.steps.append(END)
        self._states_at = self._at
        self.counts = [0, 0, 0, 0]
        self.state()
        # Check every state now. `state` wraps round after the last.
        while self._at != self._states_at:
            self.state()

    def state(self) -> int:
        """Read the next state: return its bits, and leave its window in `counts`."""
        bits = self._next(0x17)
        for at in range(4):
            self.counts[at] = self._next(MAX_COUNT) if bits & HAS_COUNTS else 0
        if self._at == self._end:
            self._at = self._states_at
        return bits

    def _next(self, most: int) -> int:
        """The next LEB128 number. Raises ValueError if it is above `most`."""
        number = shift = 0
        while shift < 28 and self._at < self._end:
            byte = self._data[self._at]
            self._at += 1
            number |= (byte & 0x7F) << shift
            if byte < 0x80 and number <= most:
                return number
            shift += 7 if byte > 0x7F else 28
        raise ValueError("timetable out of range")


class BatchRunner:
    def __init__(self, runner: "Runner", table: TimetableReader, number: int, at: int) -> None:
        self.number, self.first_at = number, at
        self.log = BatchLog(runner, table.log_bytes, table.gap_ms)
        self.state = LIVE
        self._runner, self._table = runner, table
        self.trial = self._step = self._spare_us = 0
        self._trial_at = at
        runner.events.listener = self.log.update
        # Skip the trials that have already begun on the other boards, and their states.
        now = runner.hardware.ticks_ms()
        overwrites = list(table.steps)[1::2].count(OVERWRITE)
        while self.trial < table.trials and ticks_diff(now, self._trial_at) > 0:
            for _ in range(1 + overwrites):
                table.state()
            self._advance()

    def poll(self, now: int) -> int:
        """Do what is due, and return the milliseconds until something is due again."""
        self.log.poll(now)
        while self.trial < self._table.trials:
            running = self._runner.mode == RUNNING
            due_ms = self._table.steps[self._step] if running else 0
            due_ms -= ticks_diff(now, self._trial_at)
            if due_ms > 0:
                return due_ms
            if running:
                self._do(self._table.steps[self._step + 1], now)
            else:
                self._begin(now)
            if self._runner.protocol.fault:
                break
        if not self._runner.protocol.fault:
            self.state = DONE
        self._runner.stop()
        return 0

    def cancel(self) -> None:
        runner = self._runner
        if runner.mode == RUNNING:
            self.log.mark(FAULT if runner.protocol.fault else STOPPED, runner.hardware.ticks_ms())
        if self.state == LIVE:
            self.state = CANCELLED
        runner.events.listener = None
        runner.take_role(runner.settings.role)

    def _begin(self, now: int) -> None:
        self._overwrite()
        self._runner.begin(self._trial_at)
        self.log.begin(self.trial, self._trial_at, now)

    def _do(self, step: int, now: int) -> None:
        runner = self._runner
        self._step += 2
        if step < OVERWRITE:
            runner.take_role(step)
        elif step == OVERWRITE:
            self._overwrite()
        elif step <= RESUME:
            runner.silence(step == SILENCE)
        self.log.mark(step, now)
        if step == END:
            runner.end_trial()
            runner.take_role(runner.settings.role)
            self._advance()

    def _overwrite(self) -> None:
        bits, protocol = self._table.state(), self._runner.protocol
        protocol.set_opinions(bits >> 1 & 1, bits >> 3 << 1 | bits & 1)
        if not protocol.scheduled:  # A scheduled protocol manages its own window.
            for at in range(4):
                protocol.window.counts[at] = self._table.counts[at]

    def _advance(self) -> None:
        self.trial += 1
        self._step = 0
        self._spare_us += self._table.period_us
        self._trial_at = ticks_add(self._trial_at, self._table.period_ms + self._spare_us // 1000)
        self._spare_us %= 1000
