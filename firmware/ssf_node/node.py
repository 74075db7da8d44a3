"""One robot: the state machine that joins radio, line code, noise and protocol.

See protocol_spec/node.md. Everything happens in `poll`, which never waits.
"""

from . import air, linecode, settings, store
from .basics import TICKS_MAX, TYPE_CHECKING, const, ticks_add, ticks_diff
from .body import Body
from .commands import Commands
from .console import Console
from .events import Events
from .noise import BITS, KEEP, apply
from .radio import Radio
from .ssf import Agent

if TYPE_CHECKING:
    from .gatt import Gatt
    from .hardware import Hardware
    from .hook import Hook
    from .tally import Tally

IDLE = const(0)
WAITING = const(1)
RUNNING = const(2)
CALIBRATING = const(3)

KEY_FILE = "ssf_key"
MARGIN_MS = const(300)  # A calibration listens this long before and after it sends, for skew.
_BEACON_MS = const(100)
_IDLE_SLOT_MS = const(500)
_SOON_MS = const(5)


class Node:
    def __init__(self, hardware: "Hardware") -> None:
        self.hardware = hardware
        self._random_bits = hardware.random_bits
        self.boot = hardware.random_bits(24)
        self.mode = IDLE
        self.run = self.samples = 0
        self.shown, self.read = [0] * 4, [0] * 4  # This run's frames and samples, by symbol.
        self.stored = store.load(hardware)
        self.settings = settings.decode(self.stored) if self.stored else settings.Settings()
        self._active = self.settings  # Differs only while calibrating.
        self._body = Body(hardware, self.settings.pins)  # First, so that the motors are off.
        self.events = Events(hardware.ticks_ms)
        self.agent = Agent(hardware.random_bits, self.events)
        self.decoder = linecode.Decoder(hardware.random_bits)
        self._receive = self.decoder.receive  # Bound once: binding allocates.
        self.tally: "Tally | None" = None
        self.radio = Radio(hardware.ble)
        answer = Commands(self).answer
        self._console = Console(hardware, answer)
        self.gatt: "Gatt | None" = None
        key = hardware.load(KEY_FILE)
        if len(key) == 32:
            from .gatt import Gatt

            self.gatt = self.radio.gatt = Gatt(hardware, self.radio.board_id, key, answer)
        self._hook: "Hook | None" = None
        self.hook_failed = False
        self._frame = self._half = self._latched = self._duration_ms = 0
        self._begin_at = self._slot_at = hardware.ticks_ms()
        self._may_walk = False
        self.reboot_at: "int | None" = None
        self._adopt()
        try:
            module = hardware.user_hook()
            if module:
                from .hook import Hook

                self._hook = Hook(module)
        except Exception:
            self.hook_failed = True
        # SF needs a start that all boards share, so only SSF can begin unasked.
        if self.stored and self.settings.protocol == settings.SSF:
            self._schedule(0, self._begin_at, 0)

    def runs(self, protocol: int) -> bool:
        return self.mode == RUNNING and self.settings.protocol == protocol

    def configure(self, data: bytes) -> None:
        """Check, store and apply. SSF carries on with its memory, as when a source turns."""
        new = settings.decode(data)
        body = self._body_for(new)
        self.radio.pause()
        store.save(self.hardware, data)
        carry_on = self.runs(settings.SSF) and new.protocol == settings.SSF
        self.stored, self.settings, self._active = data, new, new
        self._wear(body)
        self._adopt()
        if carry_on:
            self._listen()
        else:
            self.stop()

    def start(self, run: int, at: int, duration_ms: int) -> None:
        """Run the protocol from tick `at`, for `duration_ms` or, if that is 0, until stopped."""
        if not self.stored:
            raise ValueError("not configured")
        if run != self.run:
            self.stop()
            self.tally = None
            self._schedule(run, at, duration_ms)

    def calibrate(self, run: int, at: int, duration_ms: int, data: bytes) -> None:
        """Exchange calibration frames under the settings in `data`, which are not stored."""
        from .tally import Tally

        if run != self.run:
            trial = settings.decode(data)
            body = self._body_for(trial)
            self.stop()
            self.tally = None  # Free the last one before asking for the next.
            self.tally, self._active = Tally(), trial
            self._wear(body)
            self._schedule(run, at, duration_ms)

    def stop(self) -> None:
        self._body.stand()
        if self.mode == CALIBRATING:
            self.decoder.age(2 * linecode.ROWS)  # Count the frames that still await a half.
        self._wear(self._body_for(self.settings))
        self.decoder.close()
        self.radio.quiet()
        self.mode = IDLE
        self._active = self.settings
        self._half = 0
        self._slot_at = self.hardware.ticks_ms()

    def halt(self) -> None:
        """The loop has ended, by Ctrl-C or an exception: leave nothing running."""
        self._body.stand()
        self.radio.quiet()

    def absorb(self) -> None:
        """From the radio's ring to the agent's counters. Allocates nothing."""
        self.radio.drain(self._receive)

    def poll(self) -> int:
        """Do what is due, and return the milliseconds until something is due again."""
        self.absorb()
        self._console.poll()
        now = self.hardware.ticks_ms()
        gatt = self.gatt
        if gatt:
            gatt.poll(now)
        due_ms = self._keep_time(now)
        if ticks_diff(now, self._slot_at) >= 0:
            self._next_slot(now)
        connected = gatt and gatt.connection is not None
        # Advertising while connected would fail, or invite a second central.
        if connected or not self.radio.poll(now) or self._console.unsent:
            due_ms = min(due_ms, _SOON_MS)
        return max(0, min(due_ms, ticks_diff(self._slot_at, now)))

    def _body_for(self, new: settings.Settings) -> Body:
        return self._body if new.pins == self._body.pins else Body(self.hardware, new.pins)

    def _wear(self, body: Body) -> None:
        if body is not self._body:
            self._body.stand()
            self._body.show(0)
            self._body = body

    def _adopt(self) -> None:
        self.agent.m = self.settings.m
        role = self.settings.role
        self.agent.preference = None if role == settings.NOT_SOURCE else role

    def _schedule(self, run: int, at: int, duration_ms: int) -> None:
        self.mode = WAITING
        self.run, self._begin_at, self._duration_ms = run, at, duration_ms
        self._may_walk = run != 0  # A robot never drives off at power-up.

    def _keep_time(self, now: int) -> int:
        """Begin and end the run. Returns the milliseconds until the next such step."""
        elapsed_ms = ticks_diff(now, self._begin_at)
        if self.mode == WAITING:
            if elapsed_ms < 0:
                return -elapsed_ms
            self._begin(now)
        if self.mode == RUNNING:
            self.agent.tick(elapsed_ms)
        if self.mode != IDLE and self._duration_ms:
            if elapsed_ms < self._duration_ms:
                return self._duration_ms - elapsed_ms
            self.stop()
        return _IDLE_SLOT_MS

    def _begin(self, now: int) -> None:
        if self.gatt and self._duration_ms:
            self.gatt.drop()
        self.radio.quiet()
        self.mode = CALIBRATING if self.tally else RUNNING
        if self.mode == RUNNING:
            self._choose_agent()
        self._listen()
        # Boards that start together must not all send together.
        self._slot_at = ticks_add(now, self._random_bits(16) % (2 * self._active.slot_ms))

    def _choose_agent(self) -> None:
        old = self.agent
        if self.settings.protocol == settings.SF:
            from .sf import SourceFilter

            self.agent = SourceFilter(self._random_bits, self.events)
            self.agent.begin(self.settings.schedule)
        else:
            self.agent = Agent(self._random_bits, self.events)
            self.agent.counts = old.counts
        self.agent.weak, self.agent.opinion = old.weak, old.opinion
        self._adopt()

    def _listen(self) -> None:
        if self.tally:
            self.decoder.open(air.CALIBRATION, self._active.injected, self.tally.add)
        else:
            self.decoder.open(self._active.protocol << 6, self._active.injected, self._sample)
        self.shown, self.read = [0] * 4, [0] * 4
        self.radio.listen(self._active.swarm)

    def _sample(self, row: int, sender: int, symbol: int, body: int) -> None:
        """Here the sender's name is dropped: the agent sees an anonymous symbol, after P."""
        table = self._active.links.get(sender)
        if table is None:
            table = self._active.artificial
        elif self._random_bits(BITS) >= table[KEEP]:
            return
        self.samples = self.samples % TICKS_MAX + 1
        # In steps: a call frame of more than 11 words would come from the heap.
        draw = self._random_bits(BITS)
        symbol = apply(table, symbol, draw)
        self.read[symbol] += 1
        self.agent.observe(symbol)

    def _next_slot(self, now: int) -> None:
        self.hardware.feed_watchdog()
        if self.reboot_at is not None and ticks_diff(now, self.reboot_at) >= 0:
            self.hardware.reset()
        if self._hook:
            self._call_hook(self._hook)
        active, agent = self._active, self.agent
        self._body.show(agent.opinion & 1)
        status = self.mode << 3 | (agent.weak & 1) << 1 | agent.opinion & 1
        status |= 0 if agent.preference is None else air.SOURCE
        if self.mode in (IDLE, WAITING):
            self._slot_at = ticks_add(now, _IDLE_SLOT_MS)
            if self.gatt:
                beacon = air.advertisement(active.swarm, self.radio.board_id, 0, air.BEACON, status)
                self.radio.advertise(_BEACON_MS, beacon, True)
            return
        if self._may_walk and self._body.walk:
            self._body.walk.step(now)
        self.decoder.age()
        if self._half == 0:
            # Latched for the whole frame: both halves must come from one symbol.
            self._latched = self._latch(now)
            self._frame = self._frame + 1 & 0xFF
        direct = active.code == settings.DIRECT
        body = linecode.body(self._latched, direct, self._half)
        self._half = 0 if direct else 1 - self._half
        if self._half == 0 and self._latched & air.KIND:
            self.shown[self._latched & 3] += 1
        status |= air.TIMED if self._duration_ms else 0
        data = air.advertisement(active.swarm, self.radio.board_id, self._frame, body, status)
        self.radio.advertise(active.interval_ms, data, bool(self.gatt) and not self._duration_ms)
        # Dithered, or two boards that collide once would collide for minutes. A late slot is
        # not made up for, which would squeeze the next one below an advertising interval.
        late = ticks_diff(now, self._slot_at) > 10
        slot_ms = active.slot_ms + self._random_bits(3) - self._random_bits(3)
        self._slot_at = ticks_add(now if late else self._slot_at, slot_ms)

    def _latch(self, now: int) -> int:
        if self.tally is None:
            return self._active.protocol << 6 | self.agent.display()
        last_ms = self._duration_ms - MARGIN_MS - 2 * self._active.slot_ms
        if not MARGIN_MS <= ticks_diff(now, self._begin_at) < last_ms:
            return air.BEACON
        self.tally.frames_sent += 1
        symbol = self._random_bits(2)
        return air.CALIBRATION | symbol << 2 | symbol

    def _call_hook(self, hook: "Hook") -> None:
        try:
            hook.call(self.agent, self.events.count)
        except Exception:
            # The user's bug must not take the board off the air, nor leave it driving.
            self._hook = None
            self.hook_failed = True
            self._may_walk = False
            self._body.stand()
            self._adopt()
