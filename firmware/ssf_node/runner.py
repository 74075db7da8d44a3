"""A node's modes and slots: the state machine that joins radio, line code, noise and protocol.

See protocol_spec/node.md. It takes no commands itself, and nothing here waits. Between the
beginning of a run and its end, nothing here allocates.
"""

from . import advert, linecode, modes, settings, store
from .compat import TICKS_MAX, TYPE_CHECKING, const, ticks_add, ticks_diff
from .events import Events
from .modes import CALIBRATING, IDLE, RUNNING, WAITING
from .noise import BITS, KEEP, apply
from .outputs import Outputs
from .protocol_runner import ProtocolRunner, built_in
from .radio import Radio

if TYPE_CHECKING:
    from typing import Any, Iterator, Protocol

    from .hardware import Hardware
    from .stop_relay import StopRelay
    from .tally import Tally

    class Driver(Protocol):
        """Begins and ends trials in place of a host. `timetable.BatchRunner` implements it."""

        def poll(self, now: int) -> int: ...

        def cancel(self) -> None: ...


_LATE_MS = const(10)  # A slot that begins later than this counts in `late_slots`.
_RESETS_WITHOUT_FILE = const(4)  # After this many watchdog resets in a row, skip a protocol file.
_BEACON_MS = const(80)  # A Pico W reportedly lengthens connectable intervals from about 100 ms.
_IDLE_SLOT_MS = const(500)  # The slot length while no frames are sent.
# The frames of a trial in which samples' ages are noted: once all nodes have begun, and before
# jitter has moved their frame numbers apart.
_AGED_FROM = const(3)
_AGED_UNTIL = const(32)
_MOST_AGE = const(6)  # In frames. A sender that is further off did not start with this node.
_REPLY_MS = const(500)  # Time for a reply to be sent before a reboot.


class Runner:
    def __init__(self, hardware: "Hardware") -> None:
        self.hardware = hardware
        self._random_bits = hardware.random_bits
        self.boot = hardware.random_bits(24)
        self.mode = IDLE
        self.run = self.samples = self.late_slots = 0
        self.shown, self.read = [0] * 4, [0] * 4  # This run's frames and samples, by symbol.
        self.stored = store.load(hardware)
        self.settings = settings.decode(self.stored) if self.stored else settings.Settings()
        self._active = self.settings  # Differs from `settings` only during a calibration.
        self._wiring = self.settings.wiring()
        self.outputs = Outputs(hardware, self._wiring)  # Early, since it turns the motors off.
        self.events = Events(hardware.ticks_ms)
        self.protocol = ProtocolRunner(hardware, self.events, self.keep_error)
        self.decoder = linecode.Decoder(hardware.random_bits)
        self.tally: "Tally | None" = None
        self.driver: "Driver | None" = None
        self.update_work: "Any" = None  # An `update step` command that has more to do.
        self.batch: "Any" = None  # The last timetable, kept for its log.
        self.stop_relay: "StopRelay | None" = None  # Set only on a board with a swarm key.
        self.radio = Radio(hardware.ble)
        self._packet = advert.blank(self.radio.board_id)
        # How far this node's frame number was ahead of a sample's, summed over `aged` samples.
        self.age = self.aged = self.frames = 0
        # With an h: the samples heard, and those that were their sender's second in one frame.
        self.heard = self.doubled = 0
        self._heard_in = bytearray()  # By the decoder's row, this node's frame at its last sample.
        self._frames_sent = 0  # In this trial, up to just past _AGED_UNTIL.
        self._frame = self._half = self._latched = self._duration_ms = 0
        self._begin_at = self.slot_at = hardware.ticks_ms()
        self.may_walk = self._silent = False
        # From the hook's drive(): 2 for the left motor plus 1 for the right, or −1 for the walk.
        self.steering = -1
        self.hook: "Iterator[None] | None" = None
        # 0, or else 1 plus the trials of the last batch that had ended when the hook failed.
        self.hook_failed = 0
        self.name = hardware.load(store.NAME_FILE)
        self.battery_mv = -1  # Stays -1 unless a hook measures it.
        self.has_error = bool(hardware.load(store.ERROR_FILE))
        self.reboot_at: "int | None" = None
        self.boots_idle = False  # Whether a requested reboot is to leave the node idle.
        self.take_role(self.settings.role)
        self.resets = len(hardware.load(store.RESETS_FILE))
        self._tune_radio()
        name = self.settings.name
        if name.endswith(".py") and self.resets >= _RESETS_WITHOUT_FILE:
            self.protocol.fault = self.keep_error("protocol", name, self.suspected_hang())
            return
        self.protocol.choose(self.settings)
        if self.stored and not store.take_idle_mark(hardware) and not self.protocol.scheduled:
            self._schedule(0, self._begin_at, 0)

    def configure(self, data: bytes) -> None:
        """Check, store and apply settings.

        A run of the same protocol keeps its opinions and window, so a source's preference can
        change in mid-run.
        """
        new, protocol = settings.decode(data), self.protocol
        if not new.name.endswith(".py"):
            built_in(new.name)
        elif not self.hardware.load(new.name):
            raise ValueError("no file " + new.name)
        outputs = self._outputs_for(new)
        self.radio.pause()
        store.save(self.hardware, data)
        same = new.name == self.settings.name and not protocol.scheduled
        carry_on = same and self.mode == RUNNING and not self.driver
        self.stored, self.settings, self._active = data, new, new
        self._wiring = outputs.wiring
        self._set_outputs(outputs)
        if not carry_on:
            self.stop()
        self.take_role(new.role)
        protocol.choose(new)
        if carry_on:
            protocol.begin()
            self._listen()

    def start(self, run: int, at: int, duration_ms: int) -> None:
        """Run the protocol from tick `at`, for `duration_ms` or, if that is 0, until stopped."""
        if not self.stored:
            raise ValueError("not configured")
        self.stop()
        self.tally = self.batch = self.update_work = None
        self.hook_failed = min(1, self.hook_failed)
        self.age = self.aged = self.frames = self.protocol.window.taken = 0
        self.heard = self.doubled = 0
        if self.protocol.fault:
            self.protocol.choose(self.settings)
        self._schedule(run, at, duration_ms)

    def calibrate(self, run: int, at: int, duration_ms: int, data: bytes) -> None:
        """Exchange calibration frames under the settings in `data`, which are not stored."""
        from .tally import Tally

        temporary = settings.decode(data)
        outputs = self._outputs_for(temporary)
        self.stop()
        self.tally = self.batch = None  # Free the old buffers before allocating a new tally.
        self.tally = Tally(self._random_bits, duration_ms, temporary.slot_ms)
        self._active = temporary
        self._set_outputs(outputs)
        self._schedule(run, at, duration_ms)

    def stop(self) -> None:
        driver, self.driver = self.driver, None
        if driver:
            driver.cancel()
        if self.stop_relay:
            self.stop_relay.leave()
        if self.mode == CALIBRATING:
            self.decoder.age(2 * linecode.ROWS)  # Count the frames that still await a half.
            self.radio.restart_if_deaf(self.hardware.ticks_ms())
        self._leave_the_air()
        if self.outputs.wiring != self._wiring:
            self._set_outputs(Outputs(self.hardware, self._wiring))
        self._change_mode(modes.STOP)
        self._active = self.settings

    def begin(self, at: int) -> None:
        """Start sending and listening, in a run whose clock counts from tick `at`."""
        if self.radio.gatt and self._duration_ms:
            self.radio.gatt.drop()
        self.radio.quiet()
        self._change_mode(modes.BEGIN_CALIBRATION if self.tally else modes.BEGIN_RUN)
        self._begin_at = at
        if self.mode == RUNNING:
            self._frame = self._frames_sent = 0
            self._heard_in = bytearray(linecode.ROWS if self._active.h() else 0)
            self.protocol.begin()
        self._listen()
        self._stagger()

    def end_trial(self) -> None:
        """Stop sending frames, listening and driving, until the next `begin`."""
        self._leave_the_air()
        self._change_mode(modes.END_TRIAL)

    def silence(self, silent: bool) -> None:
        """Stop or resume sending and hearing frames. The run goes on, and a host can connect."""
        if silent != self._silent:
            self._half, self._silent = 0, silent
            self.protocol.window.drop_pool()
            self.radio.quiet()
            self.radio.drop_queued()
            if not silent:
                self.radio.listen(self._active.swarm)
            self._stagger()

    def reboot_soon(self) -> None:
        """Reboot once the reply to the command has been sent."""
        self.reboot_at = ticks_add(self.hardware.ticks_ms(), _REPLY_MS)

    def keep_error(self, source: str, file: str, error: BaseException) -> str:
        """Store an exception as the board's last, and return its file, line and text."""
        from . import last_error

        self.radio.pause()
        self.has_error = True
        return last_error.keep(self.hardware, self.boot, source, file, error)

    def suspected_hang(self) -> Exception:
        why = "the watchdog or a panic reset the board %d times in a row, so it left this file out"
        return RuntimeError(why % self.resets)

    def take_role(self, role: int) -> None:
        self.protocol.preference = None if role == settings.NOT_SOURCE else role

    def keep_time(self, now: int) -> int:
        """Begin and end runs. Returns the milliseconds until the next such step."""
        due_ms = self.driver.poll(now) if self.driver else self._keep_run(now)
        if self.mode == RUNNING:
            if self.protocol.has_clock:
                self.protocol.tick(ticks_diff(now, self._begin_at))
            if self.protocol.fault:
                self.stop()
        return due_ms

    def next_slot(self, now: int) -> None:
        self.outputs.show(self.protocol.opinion | self._source_look())
        if self.mode >= RUNNING and self.may_walk and self.outputs.walk:
            self.outputs.walk.step(now, self.steering)
        if self.mode >= RUNNING and not self._silent:
            self._send_half(now)
            self._next_slot_time(now)
            if self.protocol.fault and self.mode == RUNNING:
                self.stop()
        else:
            self.slot_at = ticks_add(now, _IDLE_SLOT_MS)
            if self.stop_relay:
                self._advertise(_BEACON_MS, 0, advert.BEACON)
                self.stop_relay.on_beacon_slot(self._packet)

    def _source_look(self) -> int:
        return 0 if self.protocol.preference is None else settings.SOURCE

    def _change_mode(self, event: int) -> None:
        self.mode = modes.after(self.mode, event)

    def _leave_the_air(self) -> None:
        self.outputs.stand()
        self.decoder.close()
        self.radio.quiet()
        self._half, self._silent = 0, False
        self.slot_at = self.hardware.ticks_ms()

    def _outputs_for(self, new: settings.Settings) -> Outputs:
        if new.wiring() == self.outputs.wiring:
            return self.outputs
        outputs = Outputs(self.hardware, new.wiring())
        if outputs.missing:
            raise ValueError("no pin %d" % outputs.missing[0])
        return outputs

    def _set_outputs(self, outputs: Outputs) -> None:
        if outputs is not self.outputs:
            self.outputs.stand()
            self.outputs.blinking = None
            if self.outputs.wiring[0] != outputs.wiring[0]:
                self.outputs.show(settings.DARK)
            self.outputs = outputs

    def _schedule(self, run: int, at: int, duration_ms: int) -> None:
        self._change_mode(modes.SCHEDULE)
        self.boots_idle = False
        self.run, self._begin_at, self._duration_ms = run, at, duration_ms
        self.may_walk = run != 0  # A robot never drives off at power-up.

    def _keep_run(self, now: int) -> int:
        elapsed_ms = ticks_diff(now, self._begin_at)
        if self.mode == WAITING:
            if elapsed_ms < 0:
                return -elapsed_ms
            self.begin(self._begin_at)
        if self.mode != IDLE and self._duration_ms:
            if elapsed_ms < self._duration_ms:
                return self._duration_ms - elapsed_ms
            self.stop()
        return _IDLE_SLOT_MS

    def _tune_radio(self) -> None:
        interval_ms, window_ms, self._connectable_in_trials = self._active.radio()
        self.radio.scan_interval_us = 1000 * interval_ms
        self.radio.scan_window_us = 1000 * window_ms

    def _listen(self) -> None:
        self._tune_radio()
        if self.tally:
            self.decoder.open(advert.CALIBRATION, self._active.injected, self.tally.add)
        else:
            self.decoder.open(self._kind(), self._active.injected, self._sample)
        self.shown, self.read = [0] * 4, [0] * 4
        self.radio.listen(self._active.swarm, not self.driver and not self._duration_ms)

    def _kind(self) -> int:
        return advert.SF if self.protocol.window.symbols == 2 else advert.SSF

    def _sample(self, row: int, sender: int, symbol: int, body: int) -> None:
        """Apply the artificial noise P, and add the symbol to the window, without its sender."""
        if _AGED_FROM <= self._frames_sent <= _AGED_UNTIL:
            self._note_age(body >> 8)
        if self._heard_in and self._frames_sent:
            self._note_sender(row)
        table = self._active.links.get(sender)
        if table is None:
            table = self._active.artificial
        elif self._random_bits(BITS) >= table[KEEP]:
            return
        self.samples = self.samples % TICKS_MAX + 1
        # Nesting these two calls would make the call frame over 11 words, and so allocate it.
        draw = self._random_bits(BITS)
        symbol = apply(table, symbol, draw)
        self.read[symbol] = self.read[symbol] % TICKS_MAX + 1
        self.protocol.window.add(symbol)

    def _note_age(self, frame: int) -> None:
        """All nodes count frames from a trial's start, so this tells a host the radio's delay."""
        ahead = self._frame - frame
        if -_MOST_AGE <= ahead <= _MOST_AGE:
            self.age += ahead
            self.aged += 1

    def _note_sender(self, row: int) -> None:
        """A sample that comes late can share a pool with its sender's next. A host models that."""
        self.heard = self.heard + 1 & TICKS_MAX
        if self._heard_in[row] == self._frame:
            self.doubled = self.doubled + 1 & TICKS_MAX
        self._heard_in[row] = self._frame

    def _end_frame(self) -> None:
        """What was heard before the node's first frame belongs to no frame."""
        if self._frames_sent:
            self.frames = self.frames + 1 & TICKS_MAX
            self.protocol.window.end_frame()
        else:
            self.protocol.window.drop_pool()
        if self._frames_sent <= _AGED_UNTIL:
            self._frames_sent += 1

    def _send_half(self, now: int) -> None:
        self.decoder.age()
        if self._half == 0:
            if self.tally is None:
                self._end_frame()
            # Latched for the whole frame: both halves must come from one symbol.
            self._latched = self._latch(now)
            self._frame = self._frame + 1 & 0xFF
        direct = self._active.code == settings.DIRECT
        body = linecode.body(self._latched, direct, self._half)
        self._half = 0 if direct else 1 - self._half
        if self._half == 0 and self._latched & advert.KIND:
            self.shown[self._latched & 3] += 1
        self._advertise(self._active.interval_ms, self._frame, body)

    def _latch(self, now: int) -> int:
        if self.tally is None:
            return self._kind() | self.protocol.display()
        return self.tally.latch(ticks_diff(now, self._begin_at))

    def _advertise(self, interval_ms: int, frame: int, body: int) -> None:
        advert.fill(self._packet, self._active.swarm, frame << 8 | body, self._status())
        self.radio.advertise(interval_ms, self._packet, self._connectable())

    def _connectable(self) -> bool:
        """Whether a host may connect. In an untimed run it may, or it could not stop the run."""
        closed = self._status() & (advert.TIMED | advert.OPEN) == advert.TIMED
        return self.stop_relay is not None and not closed

    def _status(self) -> int:
        protocol = self.protocol
        status = protocol.bits() if protocol.opinion < 2 else advert.BEYOND | protocol.opinion - 2
        status |= self.mode << advert.MODE_SHIFT
        status |= 0 if protocol.preference is None else advert.SOURCE
        if self.driver or (self.mode >= RUNNING and self._duration_ms):
            status |= advert.TIMED
            if self._connectable_in_trials or self.mode < RUNNING:
                status |= advert.OPEN
        return status

    def _stagger(self) -> None:
        """Delay the first slot at random, so that boards that start together do not collide."""
        # With an h a frame is a round, and every node must begin within the first.
        in_one_slot = self._active.code == settings.DIRECT and self._active.h()
        delay_ms = self._random_bits(16) % ((1 if in_one_slot else 2) * self._active.slot_ms)
        self.slot_at = ticks_add(self.hardware.ticks_ms(), delay_ms)

    def _next_slot_time(self, now: int) -> None:
        """Add up to 7 ms of jitter either way, or two boards could keep colliding for minutes."""
        slot_ms = self._active.slot_ms + self._random_bits(3) - self._random_bits(3)
        # Do not catch up: the next slot could become shorter than one advertising interval.
        if ticks_diff(now, self.slot_at) > _LATE_MS:
            self.late_slots += 1
            self.slot_at = now
        self.slot_at = ticks_add(self.slot_at, slot_ms)
