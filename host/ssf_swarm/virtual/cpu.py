"""What a virtual board's work costs it in time. docs/simulator.md says how rough that is.

A poll runs at one instant of the timeline, and the board's own clock runs ahead by what the poll
has cost so far. The next poll waits until the timeline has caught up.
"""

from collections.abc import Callable, Iterator
from typing import Any

from ssf_node.linecode import ROWS
from ssf_node.node import Node

from .ble import Hang, VirtualBLE
from .timeline import Timeline

# Seconds on a Pico: the first release's on an emulated RP2040, times this firmware's ratio to that
# release, as tools/firmware_cost.py measures it.
_IRQ_OURS = 152e-6 * 1.0
_IRQ_STRANGER = 46e-6 * 1.4
_REPEAT = 93e-6 * 1.1
_SAMPLE = 271e-6 * 1.3
_FULL_TABLE = 142e-6  # More for each of those two, among 127 neighbours.
POLL = 750e-6 * 1.2
SLOT = 1570e-6 * 1.3 - POLL
_CONSOLE_STEP = 1.8e-3 - POLL
_COLLECTION = 11.5e-3
_STEPS_PER_COLLECTION = 1500  # The console's garbage has filled the free heap by then.
SAVED_BYTE = 135e-3 / 4000  # A commit with 64 links writes two files of 2 KB.
_SEALED_COMMAND = (
    2 * 5e-3 + 7e-3
)  # Two HMACs, and all of a command's steps but reading and writing.
LINE = _IRQ_OURS / 12  # The handler runs twelve lines.

WATCHDOG_S = 8.0
_SLOWNESS = {"pico": 1.0, "esp32": 125 / 160}  # By their clocks alone: no ESP32 was measured.
_WAIT_S = 0.01  # The longest that the firmware waits between polls.
_LIGHT_LOAD = 0.3  # Below this share of the CPU, a wait's packets take under 5 ms to decode.
_LOAD_MEMORY_S = 0.1


class Cpu:
    def __init__(self, timeline: Timeline, ble: VirtualBLE, boards: int) -> None:
        self._timeline, self._heard = timeline, ble.heard
        self._slowness = _SLOWNESS[ble.profile]
        # A search of the decoder's table lengthens sharply as it fills.
        self._packet_s = _REPEAT + _FULL_TABLE * ((boards - 1) / (ROWS - 1)) ** 4
        # No neighbour sends more often than every 20 ms, so the ring cannot fill in this time.
        self._longest_nap_s = 100 * 0.02 / boards
        self._began_at = self._load = 0.0
        self._samples = self._overflows = self._steps = 0
        self.free_at = 0.0
        """When the main loop is done with what it has begun."""

    def reset(self) -> None:
        self._began_at = self.free_at = self._timeline.time
        self._samples = self._overflows = self._heard[0] = self._heard[1] = 0

    def meter(self, node: Node) -> None:
        """Note the work for which the node asks nothing of its hardware."""
        sample = node.decoder._sample

        def counted(row: int, heard: int) -> None:
            self._samples += 1
            sample(row, heard)

        node.decoder._sample = counted  # type: ignore[method-assign]
        node._console._steps = self._charged_steps(node._console._steps)
        if node.gatt:
            node.gatt._answer = self._charged(node.gatt._answer, _SEALED_COMMAND)

    def now(self) -> float:
        time = self._timeline.time
        return time if time > self.free_at else self.free_at

    def spend(self, pico_s: float) -> None:
        self.free_at = self.now() + pico_s * self._slowness

    def block(self, seconds: float) -> None:
        """The main loop waits for something else, so a quicker chip would not help."""
        self.free_at = self.now() + seconds

    def collect(self) -> None:
        self._steps = 0
        self.spend(_COLLECTION)

    def heed_watchdog(self) -> None:
        if self.free_at - self._timeline.time > WATCHDOG_S:
            raise Hang

    def receive(self, node: Node) -> None:
        """Open a poll: have the node empty its ring, and pay for what came since the last one."""
        time, heard = self._timeline.time, self._heard
        since_s, busy_s = time - self._began_at, self.free_at - self._began_at
        ours, strangers = heard
        heard[0] = heard[1] = 0
        node.absorb()
        kept = ours + self._overflows - node.radio.overflows
        irqs_s = (ours * _IRQ_OURS + strangers * _IRQ_STRANGER) * self._slowness
        decoding_s = (kept * self._packet_s + self._samples * (_SAMPLE - _REPEAT)) * self._slowness
        self._samples, self._overflows = 0, node.radio.overflows
        self._load += (irqs_s + decoding_s - self._load * since_s) / max(since_s, _LOAD_MEMORY_S)
        # An IRQ delays the loop only if it comes while the loop works. And in a nap longer than
        # its wait, a real board would have decoded all but the last wait's packets.
        owed_s = irqs_s * busy_s + decoding_s * min(since_s, busy_s + _WAIT_S)
        self._began_at, self.free_at = time, time + owed_s / since_s

    def next_poll(self, polled_at: float, due_s: float) -> float:
        """A real board polls after each wait. This one skips polls that can delay nothing."""
        after_wait = self.free_at + min(due_s, _WAIT_S)
        if self._load > _LIGHT_LOAD:
            return after_wait
        return max(after_wait, min(polled_at + due_s, self._began_at + self._longest_nap_s))

    def _charged_steps(self, steps: Iterator[int]) -> Iterator[int]:
        for due_ms in steps:
            if not due_ms:  # Or it found nothing to do.
                self.spend(_CONSOLE_STEP)
                self._steps += 1
                if self._steps > _STEPS_PER_COLLECTION:
                    self.collect()
            yield due_ms

    def _charged(self, work: Callable[[Any], Any], pico_s: float) -> Callable[[Any], Any]:
        def charged(argument: Any) -> Any:
            self.spend(pico_s)
            return work(argument)

        return charged
