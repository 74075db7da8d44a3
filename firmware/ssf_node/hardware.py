"""The hardware abstraction layer: clock, console, files, pins, watchdog and the BLE object.

The rest of the node reaches the board through `Hardware`, so a simulator can stand in for it.
"""

import gc
import os
import random
import select
import sys
import time

import bluetooth
import machine

from .compat import BLOCK, BURST, LED_PIN, TICKS_MAX, TYPE_CHECKING, const

if TYPE_CHECKING:
    from typing import Any, Callable

WATCHDOG_MS = const(8000)  # The RP2040 allows at most 8,388.
_MAX_WAIT_MS = const(10)  # Scan results do not end a wait, so wake before their ring overflows.
_HOOK = "ssf_hook"
_WS2812_NS = (400, 850, 800, 450)  # The high and low times of a 0 bit, then of a 1 bit.
_NEXT = "ssf/next"  # Holds a new hook during its test boot.
# Modules that a node has no use for while it runs. `collect` unloads them.
_TRANSIENT = ("ota", "transfer", "disk", "last_error", "legacy", "tally", "queries")


class Hardware:
    def __init__(self, build: str, flashed: str = "", in_test_boot: bool = False) -> None:
        self.build, self.flashed, self.in_test_boot = build, flashed, in_test_boot
        # Start the watchdog before the radio, whose start can hang.
        self._watchdog = machine.WDT(timeout=WATCHDOG_MS) if hasattr(machine, "WDT") else None
        self.ble = bluetooth.BLE()
        # With no buffer for a notification, NimBLE raises. BTstack queues a copy on the heap.
        self.queues_notifications = sys.platform != "esp32"
        self.uuid = bluetooth.UUID
        self.random_bits: "Callable[[int], int]" = random.getrandbits
        self.urandom = os.urandom
        self._readable = select.poll()
        self._readable.register(sys.stdin, select.POLLIN)
        self._writable = select.poll()
        self._writable.register(sys.stdout, select.POLLOUT)
        self._block, self._byte = memoryview(bytearray(BLOCK)), bytearray(1)
        self._free_heap = 0

    def describe(self) -> str:
        """Build, platform, MicroPython version and chip, as four words."""
        version = "%d.%d.%d" % sys.implementation.version[:3]
        chip = getattr(sys.implementation, "_machine", "unknown")[:60].replace(" ", "_")
        return " ".join((self.build, sys.platform, version, chip))

    def ticks_ms(self) -> int:
        return time.ticks_ms() & TICKS_MAX  # type: ignore[operator]

    def wait(self, most_ms: int) -> None:
        # Not sleep_ms: on ESP32 a short sleep spins, holding the lock that the IRQ handler needs.
        _ready(self._readable, min(most_ms, _MAX_WAIT_MS))

    def read(self) -> bytes:
        """Up to BLOCK bytes of console input. Allocates nothing if there is none."""
        return self._read_block() if _ready(self._readable, 0) else b""

    def _read_block(self) -> bytes:
        # A poll guarantees only one byte, and on every port a longer read blocks until it is full.
        block, byte, stdin = self._block, self._byte, sys.stdin.buffer
        count = 0
        while stdin.readinto(byte):
            block[count] = byte[0]
            count += 1
            if count == BLOCK or not _ready(self._readable, 0):
                break
        return bytes(block[:count])

    def write(self, data: memoryview) -> int:
        """Write a block, if the console takes it without stalling. Returns how much it took."""
        stdout: "Any" = sys.stdout.buffer  # MicroPython's `write` takes an offset and a length.
        # On a Pico, a poll guarantees room for only one byte. On an ESP32 it always reports room,
        # and each write may stall for 500 ms on native USB, so an ESP32 gets a single write.
        step, most = (BURST, BURST) if sys.platform == "esp32" else (1, BLOCK)
        sent, most = 0, min(most, len(data))
        while sent < most and _ready(self._writable, 0):
            stdout.write(data, sent, step)
            sent += step
        return min(sent, most)

    def load(self, name: str) -> bytes:
        """A small file's contents; empty if it is missing."""
        try:
            with open(name, "rb") as file:
                return file.read(4096)
        except OSError:
            return b""

    def save(self, name: str, data: bytes) -> None:
        with open(name, "wb") as file:
            file.write(data)

    def disk(self) -> "Any":
        from . import disk

        return disk

    def compile(self, name: str) -> "Callable[[], dict[str, Any]]":
        """A function that runs the file afresh, and returns the names that it defines."""
        return self.disk().program(name)

    def output(self, number: int) -> "Callable[[int], Any]":
        """A pin, driven low. Raises ValueError if the board has no such pin."""
        try:
            return machine.Pin("LED" if number == LED_PIN else number, machine.Pin.OUT, value=0)
        except (AttributeError, TypeError, ValueError):
            raise ValueError("no pin %d" % number)

    def ws2812(self, number: int) -> "Callable[[bytearray], None]":
        pin: "Any" = self.output(number)
        return lambda colour: machine.bitstream(pin, 0, _WS2812_NS, colour)

    def feed_watchdog(self) -> None:
        if self._watchdog:
            self._watchdog.feed()

    def was_hung(self) -> bool:
        """Whether the watchdog or a panic may have caused the last reset, as in main.py."""
        return machine.reset_cause() in (machine.WDT_RESET, getattr(machine, "HARD_RESET", None))

    def reset(self) -> None:
        machine.reset()

    def collect(self) -> None:
        """Collect garbage. It takes over 10 ms, so call it only when no slot can be delayed."""
        for name in _TRANSIENT:
            if sys.modules.pop("ssf_node." + name, None):
                delattr(sys.modules["ssf_node"], name)
        gc.collect()
        self._free_heap = gc.mem_free()

    def free_heap(self) -> int:
        """Free bytes as of the last `collect`. At any other time, garbage would count as used."""
        return self._free_heap

    def user_hook(self) -> "Any":
        if self.in_test_boot and self.disk().size("%s/%s.py" % (_NEXT, _HOOK)) >= 0:
            sys.path.insert(0, _NEXT)
        elif not self.load(_HOOK + ".py"):
            return None
        return __import__(_HOOK)


def _ready(poller: "Any", timeout_ms: int) -> bool:
    for _ in poller.ipoll(timeout_ms):  # Unlike poll, ipoll allocates nothing.
        return True
    return False
