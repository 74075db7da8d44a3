"""Runs inside a `micropython` board: pins, timers, the watchdog, sleep and reset."""

import _thread

import host_link
import uos
import utime

PWRON_RESET = 1
HARD_RESET = 2
WDT_RESET = 3
_CAUSES = {"power": PWRON_RESET, "reset": HARD_RESET, "watchdog": WDT_RESET}
_CAUSE = _CAUSES[uos.getenv("SSF_RESET_CAUSE")]
_TIMER_SPEED = float(uos.getenv("SSF_TIMER_SPEED"))


class Pin:
    """Nothing is wired to an input, so it reads the level of its pull resistor."""

    IN = PULL_DOWN = 0
    OUT = PULL_UP = 1

    def __init__(self, name: "int | str", mode: int, pull: int = 0, *, value: int = 0) -> None:
        self._number = 254 if name == "LED" else name
        host_link.call("open_pin", self._number)
        self(value if mode == self.OUT else pull)

    def __call__(self, level: "int | None" = None) -> "int | None":
        if level is None:
            return self._level
        self._level = level
        return host_link.call("set_pin", self._number, level)

    value = __call__


class WDT:
    """Like a real watchdog, it cannot be stopped, even by Ctrl-C."""

    def __init__(self, id: int = 0, timeout: int = 5000) -> None:
        if timeout > 8388:  # the RP2040's limit, in ms
            raise ValueError("timeout exceeds 8388")
        self._timeout = timeout
        self.feed()

    def feed(self) -> None:
        host_link.tell("watchdog", self._timeout)


class Timer:
    """Runs on a thread, so that it keeps firing at the REPL as a real timer does."""

    ONE_SHOT = 0
    PERIODIC = 1

    def __init__(self, id: int = -1, **settings: object) -> None:
        self._job = None
        if settings:
            self.init(**settings)

    def init(
        self, *, mode: int = PERIODIC, period: int = 1000, freq: float = 0, callback: object = None
    ) -> None:
        self._job = job = (mode, 1 / freq if freq else period / 1000, callback)
        _thread.start_new_thread(self._tick, (job,))

    def deinit(self) -> None:
        self._job = None

    def _tick(self, job: "tuple[int, float, object]") -> None:
        mode, period_s, callback = job
        while callback:
            utime.sleep(period_s / _TIMER_SPEED)
            if self._job is not job:
                return
            callback(self)
            if mode == self.ONE_SHOT:
                return


def lightsleep(time_ms: int = 1 << 29) -> None:
    host_link.call("interrupts", False)
    utime.sleep_ms(time_ms)
    host_link.call("interrupts", True)


def deepsleep(time_ms: int = 1 << 29) -> None:
    host_link.tell("reset", time_ms)
    utime.sleep(60)  # Until this process is ended.


def reset() -> None:
    deepsleep(0)


def reset_cause() -> int:
    return _CAUSE


def soft_reset() -> None:
    raise SystemExit


def bitstream(pin: Pin, encoding: int, timing: "tuple[int, ...]", data: bytes) -> None:
    """Set a WS2812's colour, if `timing` is within the 150 ns that its data sheet allows."""
    if encoding != 0:
        raise ValueError("encoding")
    if all(abs(ns - due) <= 150 for ns, due in zip(timing, (400, 850, 800, 450))):
        host_link.call("send_colour", pin._number, data)
