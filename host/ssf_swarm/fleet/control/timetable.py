"""Builds and encodes a timetable, which tells one board what to do in a batch of trials.

The format is in protocol_spec/timetable.md. `batches` sends a timetable to a board.
"""

import math
import struct
from binascii import crc32
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from ssf_node import batch_log, settings
from ssf_node.timetable import FORMAT, HAS_COUNTS, MAX_COUNT, MAX_MS, MAX_STEPS, MAX_TRIALS
from ssf_swarm.errors import InputError

MAX_BYTES = 2048
"""The largest encoded timetable. A board holds two copies in RAM while it checks one."""

Action = Literal["prefer", "overwrite", "silence", "resume", "count"]
CODES: dict[Action, int] = {
    "prefer": batch_log.PREFER,
    "overwrite": batch_log.OVERWRITE,
    "silence": batch_log.SILENCE,
    "resume": batch_log.RESUME,
    "count": batch_log.COUNT,
}


@dataclass(frozen=True)
class AgentState:
    opinion: int
    weak: int
    counts: tuple[int, ...] = (0, 0, 0, 0)
    """Samples put in the window in advance, by symbol. Their sum is how full the window starts."""

    def encode(self) -> bytes:
        counts = [int(count) for count in (*self.counts, 0, 0, 0, 0)[:4]]
        if (
            self.weak not in (0, 1)
            or not 0 <= self.opinion <= settings.UNDECIDED
            or not all(0 <= n <= MAX_COUNT for n in counts)
        ):
            raise InputError(f"a board cannot hold {self}.")
        bits = int(self.opinion) // 2 * 8 + 2 * int(self.weak) + int(self.opinion) % 2
        return varints([bits | HAS_COUNTS, *counts] if any(counts) else [bits])


@dataclass(frozen=True)
class TimetableStep:
    """An action at the same moment of every trial. `count` logs the counts and restarts them."""

    at_s: float
    do: Action
    preference: int | None = None
    """For `prefer`. None makes a non-source."""
    states: Sequence[AgentState] = ()
    """For `overwrite`, one for each trial."""

    @property
    def code(self) -> int:
        role = settings.NOT_SOURCE if self.preference is None else int(self.preference)
        return CODES[self.do] + (role if self.do == "prefer" else 0)


@dataclass(frozen=True)
class Timetable:
    """One board's batch of trials.

    The board begins each trial on the air and in its uploaded role, and logs its counts at the end.
    """

    starts: Sequence[AgentState]
    """One for each trial."""
    duration_s: float
    pause_s: float = 0.0
    """The pause between trials. It must exceed the skew between the boards' clocks."""
    steps: Sequence[TimetableStep] = ()
    """Steps with the same time are done in the order given."""
    update_gap_s: float = 0.0
    """Of the updates within this time, only the latest is logged. 0 logs them all."""

    def __post_init__(self) -> None:
        if len(self.steps) > MAX_STEPS:
            raise InputError(f"a board takes {MAX_STEPS} steps in a trial, not {len(self.steps)}.")
        # The 5% margin is for a board whose clock runs fast.
        if not 0 < self.duration_s <= self.period_s <= 0.95 * MAX_MS / 1000:
            raise InputError(f"a trial of {self.duration_s:g} s is not from 0 to 70 hours long.")
        for step in self.steps:
            if not 0 <= step.at_s <= self.duration_s:
                raise InputError(f"{step.do} at {step.at_s:g} s lies outside the trial.")
            if len(step.states) != (self.trials if step.do == "overwrite" else 0):
                raise ValueError("overwrite, and no other step, takes one state for each trial")

    @property
    def trials(self) -> int:
        return len(self.starts)

    @property
    def period_s(self) -> float:
        return self.duration_s + self.pause_s

    @property
    def total_s(self) -> float:
        return self.trials * self.period_s - self.pause_s

    def log_bytes(
        self, senders: int, frame_s: float, m: int, updates: float, extra: int = 0
    ) -> int:
        """Bytes to reserve for the log, given at most `updates` a trial, of about m samples.

        `extra` is the bytes that each record needs for an opinion above 1 and for logged variables.
        """
        if self.update_gap_s:
            updates = min(updates, self.duration_s / self.update_gap_s + 2 + len(self.steps))
        # Margins for jitter and clock error: 10% more frames, and 5% more milliseconds.
        frames = math.ceil(1.1 * self.duration_s / frame_s) + 1
        head = 1 + extra + _size(round(1050 * self.duration_s))
        update = head + 4 * _size(2 * m) + (_size(frames * senders) if self.update_gap_s else 0)
        # Senders whose ids collide in the board's hash table can swap rows between trials. The log
        # then repeats their ids, at up to 5 bytes each.
        renamed = min(senders, 2 + senders**2 // 100)
        counts = 4 * _size(frames) + 4 * _size(frames * senders) + 1
        counts += senders * (1 + 3 * _size(frames))
        stretches = 1 + sum(step.do == "count" for step in self.steps)
        marks = (2 + len(self.steps)) * head + _size(self.trials) + 5 * renamed
        trial = marks + math.ceil(updates) * update + stretches * counts
        return 5 * senders + self.trials * trial

    def fits(self, log_bytes: int, capacity: int) -> bool:
        """Whether a board can run this timetable, if its log holds at most `capacity` bytes."""
        small = self.trials <= MAX_TRIALS and log_bytes <= capacity
        return small and len(self.encode(log_bytes)) <= MAX_BYTES

    def encode(self, log_bytes: int, rate: float = 1.0) -> bytes:
        """Encode the timetable for a board whose clock counts `rate` seconds per host second."""
        period_ms, period_us = divmod(round(self.period_s * rate * 1e6), 1000)
        duration_ms = min(round(self.duration_s * rate * 1000), period_ms)
        numbers = [FORMAT, log_bytes, round(self.update_gap_s * 1000), self.trials]
        numbers += [period_ms, period_us, duration_ms, len(self.steps)]
        steps = sorted(self.steps, key=lambda step: step.at_s)
        last_ms = 0
        for step in steps:
            at_ms = min(round(step.at_s * rate * 1000), duration_ms)
            numbers += [at_ms - last_ms, step.code]
            last_ms = at_ms
        columns = [self.starts, *(step.states for step in steps if step.states)]
        states = [state.encode() for trial in zip(*columns, strict=True) for state in trial]
        data = varints(numbers) + b"".join(_shortest_cycle(states))
        return data + struct.pack("<I", crc32(data))


def varints(numbers: Iterable[int]) -> bytes:
    data = bytearray()
    for number in numbers:
        while number > 0x7F:
            data.append(number & 0x7F | 0x80)
            number >>= 7
        data.append(number)
    return bytes(data)


def _size(number: int) -> int:
    return len(varints([number]))


def _shortest_cycle(states: list[bytes]) -> list[bytes]:
    """The shortest prefix that repeats to give `states`. A board wraps round at its end."""
    period = next(n for n in range(1, len(states) + 1) if states[n:] == states[:-n])
    return states[:period]
