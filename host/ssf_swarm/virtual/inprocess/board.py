"""A virtual board: the firmware's own Node in this process, on virtual time.

`VirtualBoard` takes the place of a real board's `ssf_node.hardware.Hardware`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

from ssf_node import last_error, ota
from ssf_node.compat import TICKS_MAX
from ssf_node.console import Console
from ssf_node.node import Node
from ssf_swarm.protocols.user.program import as_on_a_board
from ssf_swarm.protocols.user.source import compile_as_a_board
from ssf_swarm.virtual.air import Air
from ssf_swarm.virtual.ble.stack import Hang
from ssf_swarm.virtual.chassis import Chassis, ResetCause

from . import boot
from .cpu import POLL, SIGNED_COMMAND, SLOT, WATCHDOG_S, Cpu
from .disk import MemoryDisk
from .serial_port import VirtualPort
from .user_code import Meter, Metered

_TICK_S = 0.01  # The length of a FreeRTOS tick.
_POWER_UP_S = (0.2, 0.9)  # The range of times from power-up until MicroPython runs main.py.
_FILE_MODULES = 3  # The firmware loads three modules to handle files: ota, transfer and disk.
_BOOT_TEXT = b"ets Jul 29 2019 12:21:46\r\n\xfe\x00rst:0x1 (POWERON_RESET),boot:0x13\r\nentry 0x4"


class _Reset(BaseException):
    """Raised to leave the firmware at a reset, since `machine.reset` does not return."""


class _MeteredConsole(Console):
    def __init__(self, board: Any, execute: Callable[..., list[object]]) -> None:
        super().__init__(board, execute)
        self._cpu: Cpu = board.cpu

    def step(self) -> int:
        due_ms = super().step()
        if not due_ms:
            self._cpu.console_step()
        return due_ms


class _MeteredNode(Node):
    """The firmware's node, charging for the work that `Hardware` would not see."""

    console_class: type[Console] = _MeteredConsole

    # CPython slows down on an object with over 30 attributes in its dictionary.
    __slots__ = (
        *("_active", "_random_bits", "decoder", "driver", "gatt", "hardware", "mode", "outputs"),
        *("protocol", "radio", "read", "samples", "shown", "slot_at", "stop_relay", "tally"),
        *("_begin_at", "_console", "_cpu", "_duration_ms", "_frame", "_frames_sent", "_half"),
        *("_heard_in", "_latched", "_packet", "_receive", "_silent", "hook", "may_walk"),
    )

    def __init__(self, board: Any) -> None:
        self._cpu: Cpu = board.cpu
        super().__init__(board)

    def answer(self, line: bytes) -> bytes:
        self._cpu.spend(SIGNED_COMMAND)
        return super().answer(line)

    def absorb(self) -> None:
        """Every poll calls this once, so it also charges for the poll itself."""
        self._cpu.spend(POLL)
        packets = self.radio.queued()
        before = packets and self._sampled()
        super().absorb()
        if packets:  # A sample that a link's table discards is charged as a repeat.
            self._cpu.decode(packets, max(0, self._sampled() - before))

    def _sampled(self) -> int:
        return sum(self.decoder.halves) if self.tally else self.samples


class VirtualBoard(Chassis):
    uuid = str
    flashed = boot.FLASHED

    def __init__(self, air: Air, seed: int, files: dict[str, bytes], hook: Any = None) -> None:
        super().__init__(air, seed)
        self.files = dict(files)
        self.hook = hook
        self.queues_notifications = self.profile == "pico"
        self.build = self.flashed
        self.in_test_boot = False
        self.node: Node | None = None
        self.port = VirtualPort(self, air.scene.faults, self._rng)
        self.read = self.port.board_read
        self.write = self.port.board_write
        self.random_bits = self._rng.getrandbits
        self.urandom = self._rng.randbytes
        self._timeline = air.timeline
        self.cpu = Cpu(air.timeline, self.ble, len(air.room.positions), self.slowness)
        self._disk = MemoryDisk(self.files, self.costs, self.cpu.work, self.ble.stall_for_flash)
        self._meter = Meter(self.cpu, self.costs.line)
        self._booting = self._disk_loaded = False
        self.ble.busy_until = lambda: self.cpu.free_at
        self.ble.on_activity = self.wake
        self._coarse_waits = air.scene.faults.coarse_waits
        self._booted_at = 0.0
        # Generation counters: a timer from an earlier poll, or an earlier boot, does nothing.
        self._poll_number = self._boot_number = 0
        self.reboot()

    @property
    def booting(self) -> bool:
        return self._booting

    def power_off(self) -> None:
        self.node = None
        self._booting = False
        self._poll_number += 1
        self._boot_number += 1
        self._release()

    def reboot(self, cause: ResetCause = "power") -> None:
        self.reset_cause = self.reset_cause_after(cause)
        self.power_off()
        self._booting = True
        self._timeline.after(self._rng.uniform(*_POWER_UP_S), self._run_main, self._boot_number)

    def wake(self) -> None:
        if self.node:
            self._poll_at(max(self._timeline.time + 0.0005, self.cpu.free_at))

    def stall(self, seconds: float) -> None:
        """Block the main loop for this long, as a slow call does. IRQs still run."""
        self.cpu.block(max(0.0, self._timeline.time - self.cpu.free_at) + seconds)
        self.wake()

    def _run_main(self, boot_number: int) -> None:
        if boot_number != self._boot_number:
            return
        self._booted_at = self._timeline.time
        self.port.boot(_BOOT_TEXT if self.profile == "esp32" else b"")
        self.build, test_boot_s = boot.choose(self.files, self.flashed, self.was_hung())
        self.in_test_boot = bool(test_boot_s)
        if test_boot_s:
            timer_s = test_boot_s / self._air.scene.faults.timer_speed
            self._timeline.after(timer_s, self._end_test_boot, boot_number)
        self._timeline.after(self.costs.boot, self._start_node, boot_number)

    def _start_node(self, boot_number: int) -> None:
        if boot_number != self._boot_number:
            return
        self.cpu.reset()
        self._booting = self._disk_loaded = False
        try:
            self.node = _MeteredNode(cast(Any, self))
        except Hang:
            self._hang()
        self.wake()

    def _end_test_boot(self, boot_number: int) -> None:
        if boot_number == self._boot_number and self.in_test_boot:
            self.files[ota.FAILED] = boot.TOO_LATE
            self.reboot(cause="reset")

    def _hang(self) -> None:
        """Stop the main loop. The radio and the motors go on until the watchdog's reset."""
        self.node = None
        fires_at = max(self._timeline.time, self.cpu.fed_at + WATCHDOG_S)
        self._timeline.at(fires_at, self._fire_watchdog, self._boot_number)

    def _fire_watchdog(self, boot_number: int) -> None:
        if boot_number == self._boot_number:
            self.reboot(cause="watchdog")

    def _poll(self, poll_number: int) -> None:
        if poll_number != self._poll_number or not (node := self.node):
            return
        cpu = self.cpu
        try:
            if (irqs_end_at := self.ble.irqs_end_at) > self._timeline.time:
                if irqs_end_at - cpu.fed_at > WATCHDOG_S:
                    raise Hang
                self._timeline.at(irqs_end_at, self._poll, poll_number)
                return
            if cpu.skipped_polls:  # A real board has decoded these packets in the meantime.
                node.radio.drain(node.decoder.receive)
            cpu.begin_poll()
            self._poll_at(cpu.end_poll(node.poll() / 1000))
        except Hang:
            self._hang()
        except _Reset:
            self.reboot(cause="reset")
        except Exception as error:
            self._crash(node, error)

    def _crash(self, node: Node, error: Exception) -> None:
        """End the loop and store the error, as `ssf_node.boot` does. The watchdog then resets."""
        node.halt()
        last_error.keep(cast(Any, self), node.boot, "firmware", "", error)
        self.port.print(self.disk().traceback(error).encode())
        self._hang()

    def _poll_at(self, moment: float) -> None:
        self._poll_number += 1
        if self._coarse_waits and moment > self.cpu.free_at:
            moment += (self._booted_at - moment) % _TICK_S
        self._timeline.at(moment, self._poll, self._poll_number)

    # The rest is the interface of `Hardware`.

    def describe(self) -> str:
        return f"{self.build} virtual none virtual_{self.profile}"

    def ticks_ms(self) -> int:
        time = self._timeline.time
        ahead = self.cpu.free_at
        since_boot = int(((time if time > ahead else ahead) - self._booted_at) * self._ms_per_s)
        return (self._first_tick + since_boot) & TICKS_MAX

    def load(self, name: str) -> bytes:
        try:
            return self._disk.read(name)
        except OSError:
            return b""

    def save(self, name: str, data: bytes) -> None:
        self._disk.write(name, data)

    def compile(self, name: str) -> Callable[[], dict[str, Any]]:
        source = self._disk.read(name).decode()
        self.cpu.work(self.costs.compile(source))
        code = compile_as_a_board(source, name)
        builtins = as_on_a_board(self._rng)
        meter = self._meter

        def run() -> dict[str, Any]:
            names = {"__name__": "protocol", "__builtins__": builtins}
            meter.call(exec, code, names)
            agent: Any = names.get("Agent")
            return names | {"Agent": lambda bits: Metered(meter.call(agent, bits), meter)}

        return run

    def disk(self) -> MemoryDisk:
        if not self._disk_loaded:
            self._disk_loaded = True
            self.cpu.work(_FILE_MODULES * self.costs.load_module)
        return self._disk

    def output(self, number: int) -> Callable[[int], None]:
        self.open_pin(number)
        return partial(self.set_pin, number)

    def ws2812(self, number: int) -> Callable[[bytearray], None]:
        self.open_pin(number)
        return partial(self.send_colour, number)

    def feed_watchdog(self) -> None:
        self.cpu.heed_watchdog()
        self.cpu.fed_at = self.cpu.free_at
        self.cpu.spend(SLOT)  # Charge for a slot here: the firmware feeds the watchdog at each one.

    def was_hung(self) -> bool:
        return self.reset_cause != "power"

    def reset(self) -> None:
        raise _Reset

    def collect(self) -> None:
        self._disk_loaded = False
        self.cpu.collect()

    def free_heap(self) -> int:
        return -1  # CPython's heap says nothing about a board's.

    def user_hook(self) -> Any:
        names = [ota.NEXT_HOOK, ota.HOOK] if self.in_test_boot else [ota.HOOK]
        sources = [self.files[name] for name in names if name in self.files]
        hook = self.hook
        if sources == [b""]:  # As on a board, an empty file is no hook.
            return None
        if sources:
            self.cpu.work(self.costs.compile(sources[0].decode(errors="replace")))
            hook = boot.import_hook(sources[0], self, self._rng, self._meter)
        return hook and Metered(hook, self._meter)
