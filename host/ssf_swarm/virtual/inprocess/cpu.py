"""A model of the CPU time that a virtual board's work takes. docs/simulator.md gives its accuracy.

A poll runs at one instant of the timeline, and the board's own clock runs ahead by what the poll
has cost so far. The next poll waits until the timeline has caught up.
"""

from ssf_node.linecode import ROWS
from ssf_node.node import Node
from ssf_swarm.virtual.ble.stack import Hang, VirtualBLE
from ssf_swarm.virtual.costs import CPU_SPEED
from ssf_swarm.virtual.timeline import Timeline

# Seconds on a Pico. In each product, the first factor was measured for commit 4247bdf on an
# emulated RP2040. The second is this firmware's ratio to that commit, from tools/firmware_cost.py.
_IRQ_OURS = 152e-6 * 1.05
_IRQ_STRANGER = 46e-6 * 1.4
_REPEAT = 93e-6 * 1.0  # To decode a packet that gives no sample.
_SAMPLE = 271e-6 * 1.25  # To decode a packet that gives a sample.
_FULL_TABLE = _REPEAT  # The extra time for each packet, among 127 neighbours.
_POLL = 750e-6 * 1.2
SLOT = 1570e-6 * 1.2 - _POLL
_CONSOLE_STEP = 1.8e-3 - _POLL  # The mean over `status`, `events` and `put`.
_COLLECTION = 11.5e-3
_STEPS_PER_COLLECTION = 110  # They allocate about the 16 KB after which a board collects.
SIGNED_COMMAND = 2 * 5e-3 + 3e-3  # Two HMACs, and answering it in one step.

WATCHDOG_S = 8.0
_WAIT_S = 0.01  # The longest that the firmware waits between polls.
_LIGHT_LOAD = 0.35  # Below this share of the CPU, one wait's packets decode in under 5 ms.
_LOAD_MEMORY_S = 0.1  # The time constant of the moving average of the load.


class Cpu:
    def __init__(self, timeline: Timeline, ble: VirtualBLE, boards: int, slowness: float) -> None:
        self._timeline = timeline
        self._ble = ble
        self._slowness = slowness / CPU_SPEED[ble.profile]
        # A search of the decoder's table lengthens sharply as it fills.
        self._packet_s = _REPEAT + _FULL_TABLE * ((boards - 1) / (ROWS - 1)) ** 4
        self._began_at = self._decoded_at = self._load = 0.0
        self._samples = self._overflows = self._steps = 0
        self.fed_at = self.free_at = 0.0
        """`free_at` is when the main loop finishes its current work."""

    def reset(self) -> None:
        self._began_at = self.fed_at = self.free_at = self._timeline.time
        self._samples = self._overflows = self._ble.heard = 0

    def console_step(self) -> None:
        self.spend(_CONSOLE_STEP)
        self._steps += 1
        if self._steps > _STEPS_PER_COLLECTION:
            self.collect()

    def spend(self, pico_s: float) -> None:
        self.free_at += pico_s * self._slowness

    def block(self, seconds: float) -> None:
        """Add time that the main loop spends waiting, which does not depend on the chip's speed."""
        self.free_at += seconds

    def collect(self) -> None:
        self._steps = 0
        self.spend(_COLLECTION)

    def work(self, seconds: float) -> None:
        """Add time for flash access or the user's code. Raises Hang if the watchdog fires first."""
        self.free_at += seconds
        self.heed_watchdog()

    def heed_watchdog(self) -> None:
        if self.free_at - self.fed_at > WATCHDOG_S:
            raise Hang

    def begin_poll(self, node: Node) -> None:
        """Have the node empty its ring, and charge for the packets heard since the last poll."""
        time = self._timeline.time
        radio = node.radio
        since_s = time - self._began_at
        busy_s = self.free_at - self._began_at
        queued = radio.queued()
        ours = queued + radio.overflows - self._overflows
        others = self._ble.heard - ours
        self._ble.heard = 0
        self._overflows = radio.overflows
        node.absorb()
        # A sample that a link's table discards is charged as a repeat.
        total = sum(node.decoder.halves) if node.tally else node.samples
        samples = total - self._samples
        self._samples = total
        if not 0 <= samples <= queued:  # The node's counter was reset.
            samples = queued
        irqs_s = (ours * _IRQ_OURS + others * _IRQ_STRANGER) * self._slowness
        decoding_s = (queued * self._packet_s + samples * (_SAMPLE - _REPEAT)) * self._slowness
        self._load += (irqs_s + decoding_s - self._load * since_s) / (since_s + _LOAD_MEMORY_S)
        # An IRQ delays the loop only if it comes while the loop is busy. And where the simulation
        # skipped polls, a real board would already have decoded all but the last wait's packets.
        weighted_s = irqs_s * busy_s + decoding_s * min(since_s, busy_s + _WAIT_S)
        self._began_at = time
        self._decoded_at = self.free_at = time + (weighted_s / since_s if since_s else 0)

    def end_poll(self, due_s: float) -> float:
        """Charge for this poll, and return the time at which the next one begins.

        A real board polls after every wait. Under a light load those polls delay nothing, so the
        simulation skips to the next poll that is due. `Air` wakes the board before its ring fills.
        """
        self.free_at += _POLL * self._slowness
        self.heed_watchdog()
        if due_s <= _WAIT_S:
            return self.free_at + due_s
        after_wait = self.free_at + _WAIT_S
        return after_wait if self._load > _LIGHT_LOAD else max(after_wait, self._decoded_at + due_s)
