"""A model of the CPU time that a virtual board's work takes. docs/simulator.md gives its accuracy.

A poll runs at one instant of the timeline, and the board's own clock runs ahead by what the poll
has cost so far. The next poll waits until the timeline has caught up, and until the Bluetooth stack
has handled every advertisement that has arrived, since the stack pre-empts the main loop.
"""

from ssf_node.linecode import ROWS
from ssf_swarm.virtual.ble.stack import Hang, VirtualBLE
from ssf_swarm.virtual.costs import CPU_SPEED
from ssf_swarm.virtual.timeline import Timeline

# Seconds on a Pico W, measured for commit 6360e81 in an emulator with the real driver and BTstack.
_STACK_PER_ADVERTISEMENT = 740e-6
_STACK_PER_SLOT = 3.7e-3
_IRQ = 94e-6
_QUEUEING = 171e-6 - _IRQ  # The handler's further work for a packet of the swarm.
_REPEAT = 60e-6  # To decode a packet that gives no sample.
_SAMPLE = 289e-6  # To decode a packet that gives a sample.
_FULL_TABLE = _REPEAT  # The extra time for each packet, among 127 neighbours.
POLL = 680e-6
SLOT = 2.5e-3 - POLL
_COLLECTION = 4.8e-3
_CONSOLE_STEP = 0.9e-3  # Beyond an idle poll: the mean over `status`, `events` and `put`.
_STEPS_PER_COLLECTION = 110  # They allocate about the 16 KB after which a board collects.
SIGNED_COMMAND = 2 * 5e-3 + 3e-3  # Two HMACs, and answering it in one step.

WATCHDOG_S = 8.0
_WAIT_S = 0.01  # The longest that the firmware waits between polls.
# While the stack takes less than this share of the CPU, the polls between slots delay under 1% of
# the slots, and the simulation skips them.
_LIGHT_LOAD = 0.5
_FULL_LOAD = 0.95  # Caps the slowing of a poll. A heavier load keeps the next poll from beginning.
_LOAD_MEMORY_S = 0.1  # The time constant of the moving average of the load.


class Cpu:
    def __init__(self, timeline: Timeline, ble: VirtualBLE, boards: int, slowness: float) -> None:
        self._timeline = timeline
        self._ble = ble
        self._slowness = slowness / CPU_SPEED[ble.profile]
        ble.irq_s = (_STACK_PER_ADVERTISEMENT + _IRQ) * self._slowness
        ble.on_advertise = lambda: self.spend(_STACK_PER_SLOT)
        ble.on_block = self.block
        # A search of the decoder's table lengthens sharply as it fills.
        self._packet_s = _QUEUEING + _REPEAT + _FULL_TABLE * ((boards - 1) / (ROWS - 1)) ** 4
        self._began_at = self._load = 0.0
        self._steps = 0
        self.skipped_polls = False
        self.fed_at = self.free_at = 0.0
        """`free_at` is when the main loop finishes its current work."""

    def reset(self) -> None:
        self._began_at = self.fed_at = self.free_at = self._ble.irqs_end_at = self._timeline.time
        self._load = self._ble.heard = 0

    def console_step(self) -> None:
        self.spend(_CONSOLE_STEP)
        self._steps += 1
        if self._steps > _STEPS_PER_COLLECTION:
            self.collect()

    def decode(self, packets: int, samples: int) -> None:
        self.spend(packets * self._packet_s + samples * (_SAMPLE - _REPEAT))

    def collect(self) -> None:
        self._steps = 0
        self.spend(_COLLECTION)

    def spend(self, pico_s: float) -> None:
        self.free_at += self._interrupted(pico_s * self._slowness)

    def block(self, seconds: float) -> None:
        """Add time that the main loop spends waiting, which does not depend on the chip's speed."""
        self.free_at += seconds

    def work(self, seconds: float) -> None:
        """Add time for flash access or the user's code. Raises Hang if the watchdog fires first."""
        self.free_at += self._interrupted(seconds)
        self.heed_watchdog()

    def heed_watchdog(self) -> None:
        if self.free_at - self.fed_at > WATCHDOG_S:
            raise Hang

    def begin_poll(self) -> None:
        time = self._timeline.time
        ble = self._ble
        since_s = time - self._began_at
        self._load += (ble.heard * ble.irq_s - self._load * since_s) / (since_s + _LOAD_MEMORY_S)
        self._began_at = time
        ble.heard = 0
        if self.free_at < time:
            self.free_at = time

    def end_poll(self, due_s: float) -> float:
        """The time at which the next poll begins.

        Under a light load that is the next one that has work due. `Air` wakes the board earlier if
        many packets await it.
        """
        self.heed_watchdog()
        self.skipped_polls = due_s > _WAIT_S and self._load < _LIGHT_LOAD
        return self.free_at + (due_s if self.skipped_polls or due_s < _WAIT_S else _WAIT_S)

    def _interrupted(self, work_s: float) -> float:
        """How long this work lasts if advertisements go on interrupting it at the recent rate."""
        return work_s / (1 - min(self._load, _FULL_LOAD)) if self._ble.listener else work_s
