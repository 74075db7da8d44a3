"""Runs a protocol file, built in or the user's. See protocol_spec/protocols.md.

Only this module calls the protocol's `Agent`. The first exception or value out of range is stored
in `fault`, and the agent is not called again. The rest of the node reads the copies of the agent's
opinions that are kept here, which are always in range.
"""

from .compat import TYPE_CHECKING
from .settings import UNDECIDED
from .window import Window

if TYPE_CHECKING:
    from typing import Any, Callable, Generator, Iterator

    from .events import Events
    from .extras import Extras
    from .hardware import Hardware
    from .settings import Settings

    KeepError = Callable[[str, str, BaseException], str]
    Load = Callable[[], dict[str, Any]]


def built_in(name: str) -> "dict[str, Any]":
    try:
        return __import__("ssf_node.protocols." + name, None, None, ("Agent",)).__dict__
    except ImportError:
        raise ValueError("no protocol " + name)


class ProtocolRunner:
    def __init__(self, hardware: "Hardware", events: "Events", keep_error: "KeepError") -> None:
        self._hardware = hardware
        self._events = events
        self._keep_error = keep_error
        self.window = Window(self._update, self._full, hardware.random_bits)
        self.preference: "int | None" = None
        self.weak = self.opinion = hardware.random_bits(1)
        self.sensor: "Iterator[int] | None" = None  # The hook's readings.
        self.extras: "Extras | None" = None
        self._opinions = 0  # The file's OPINIONS. 0 if unset: two opinions, and no "undecided".
        # Whether the protocol needs all boards to start together, as SF does.
        self.scheduled = False
        self.fault = ""
        self._agent: "Any" = None
        self._file: "Load | None" = None
        self._has_weak = self.has_clock = False
        self._symbol = self._elapsed_ms = 0
        guard = self._guard()
        next(guard)
        self._try = guard.send

    def choose(self, settings: "Settings") -> None:
        """Select the protocol. A user's file is compiled here, and run at each `begin`."""
        self._settings, self.fault = settings, ""
        self._agent = self._file = None
        self.scheduled = False
        self._try(ProtocolRunner._choose)

    def begin(self) -> None:
        """Make a new agent, which inherits the opinions and, unless `scheduled`, the window."""
        self._try(ProtocolRunner._begin)

    def set_opinions(self, weak: int, opinion: int) -> None:
        self.weak, self.opinion = weak, opinion
        self._try(ProtocolRunner._write_opinions)

    def display(self) -> int:
        self._try(ProtocolRunner._display)
        return self._symbol

    def bits(self) -> int:
        """Both opinions packed: opinion & 1 in bit 0, weak in bit 1, opinion >> 1 from bit 3 up."""
        return self.opinion >> 1 << 3 | self.weak << 1 | self.opinion & 1

    def tick(self, elapsed_ms: int) -> None:
        self._elapsed_ms = elapsed_ms
        self._try(ProtocolRunner._tick)

    def _guard(self) -> "Generator[None, Callable[[ProtocolRunner], None], None]":
        # Runs each step that is sent to it, and turns an exception into `fault`. It is a generator
        # so that its call frame is reused: a function with this `try` would allocate a frame at
        # each call.
        while True:
            step = yield
            try:
                if not self.fault:
                    step(self)
            except KeyboardInterrupt:
                raise
            except BaseException as error:
                self._agent = self._file = None
                name = self._settings.name
                file = name if name.endswith(".py") else name + ".py"
                self.fault = self._keep_error("protocol", file, error)

    def _choose(self) -> None:
        name = self._settings.name
        if name.endswith(".py"):
            self._file = self._hardware.compile(name)
        else:
            self.scheduled = hasattr(built_in(name)["Agent"], "follow")

    def _begin(self) -> None:
        self._agent = self.extras = None
        names = self._file() if self._file else built_in(self._settings.name)
        if self._file:
            from .extras import for_file

            bits = self._hardware.random_bits
            self.extras = for_file(names, self._settings.options, bits, bool(self.sensor))
        self.window.symbols, self._opinions = int(names["SYMBOLS"]), names.get("OPINIONS", 0)
        self._agent = agent = names["Agent"](self._hardware.random_bits)
        self._has_weak, self.has_clock = hasattr(agent, "weak"), hasattr(agent, "tick")
        self._write_opinions()
        self.window.size, self.window.place = self._settings.m, None
        self.window.h = self._settings.h()
        self.window.drop_pool()
        if self.scheduled:
            self.window.clear()
            agent.follow(self._settings.schedule, self.window)

    def _write_opinions(self) -> None:
        if self._agent is not None:
            undecided = self._opinions and self.opinion == UNDECIDED
            if not undecided:
                self.opinion %= self._opinions or 2  # The last protocol may have had more.
            self._agent.opinion = None if undecided else self.opinion
            if self._has_weak:
                self._agent.weak = self.weak

    def _display(self) -> None:
        self._symbol = _checked(self._ready().display(), self.window.symbols, "display() returned")
        self._read_back()

    def _tick(self) -> None:
        self._ready().tick(self._elapsed_ms)
        self._read_back()

    def _full(self) -> None:
        self._try(ProtocolRunner._close)

    def _close(self) -> None:
        self.window.close()

    def _update(self) -> None:
        counts = self.window.counts
        if self.extras and self.extras.senses:
            reading = self.extras.reading(self.sensor)
            if reading < 0:
                return  # Nothing is made up in place of a reading, so the window is dropped.
            self._agent.reading = reading
        # A user's agent gets a copy, which it may keep or change, as it may in the simulator.
        self._ready().update(counts[: self.window.symbols] if self._file else counts)
        self._read_back()
        if self.extras:
            self.extras.read_back(self._agent)
        self._events.add(counts, self.bits())

    def _ready(self) -> "Any":
        self._agent.preference = self.preference
        return self._agent

    def _read_back(self) -> None:
        agent = self._agent
        if agent.opinion is None and self._opinions:
            self.opinion = UNDECIDED
        else:
            self.opinion = _checked(agent.opinion, self._opinions or 2, "opinion became")
        self.weak = _checked(agent.weak, 2, "weak became") if self._has_weak else self.opinion & 1


def _checked(value: "Any", limit: int, what: str) -> int:
    if (type(value) is int or type(value) is bool) and 0 <= value < limit:
        return int(value)
    raise ValueError("%s %r" % (what, value))
