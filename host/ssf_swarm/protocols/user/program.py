"""Runs a protocol file under CPython, and reports its errors with their file and line."""

import ast
import builtins
import random
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from operator import attrgetter
from types import FrameType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from ssf_node.extras import MAX_VALUE
from ssf_swarm.errors import InputError
from ssf_swarm.reference.starts import UNDECIDED, Bits

from .source import ProtocolSource
from .vocabulary import MODULES, cannot_import

# The most lines that one call may run. They take many seconds on a board, whose watchdog resets it
# after 8 s.
_MOST_LINES = 1_000_000


def _same(value: Any) -> Any:
    return value


_MICROPYTHON = SimpleNamespace(const=_same, native=_same, viper=_same)


class _Endless(BaseException):
    """Stops a call that runs too long. The file's `except Exception` cannot catch it."""


def as_on_a_board(chance: random.Random) -> dict[str, Any]:
    """The built-in names that a protocol file sees."""

    def import_(name: str, *rest: Any, **more: Any) -> Any:
        if name not in MODULES:
            raise ImportError(cannot_import(name))
        stand_ins = {"micropython": _MICROPYTHON, "random": chance}
        return stand_ins.get(name) or builtins.__import__(name, *rest, **more)

    # print() is silenced, because standard output carries the host's results.
    return vars(builtins) | {"__import__": import_, "const": _same, "print": lambda *_, **__: None}


def as_held(opinion: int) -> int | None:
    return None if opinion == UNDECIDED else opinion


class Program:
    """A loaded protocol file, with all its randomness seeded. Methods act on lists of agents.

    If `watched`, its code is traced line by line, which is slow, so that an endless loop is
    stopped.
    """

    def __init__(
        self,
        source: ProtocolSource,
        seed: int,
        watched: bool = False,
        sensor: Sequence[float] = (),
        random_module: Any = None,
    ) -> None:
        self.source = source
        self._sensor = sensor
        self._watched = watched
        self._lines_left = 0
        self._last_line = 0
        # Python 3.11 reports no line for a jump to itself, as in `while True: pass`.
        loops = (node for node in ast.walk(source.tree) if isinstance(node, ast.While))
        self._tight_loops = {loop.lineno for loop in loops if loop.lineno == loop.end_lineno}
        self._random = random.Random(seed)
        self._builtins = as_on_a_board(random_module or self._random)
        self.namespace = self._load()
        self.has_clock = hasattr(self.namespace.get("Agent"), "tick")

    def random_bits(self, k: int) -> int:
        if not 0 <= k <= 32:
            raise ValueError(f"random_bits gives at most 32 bits at a time, not {k}")
        return self._random.getrandbits(k)

    def agents(self, opinions: list[int], weak: list[int], bits: Any = None) -> list[Any]:
        """Non-sources with these opinions. As on boards, no two share a global variable."""
        apart = self._watched or self._has_globals()
        made = []
        with self.blame("__init__"):
            for opinion, weak_opinion in zip(opinions, weak, strict=True):
                agent = (self._load() if apart else self.namespace)["Agent"](
                    bits or self.random_bits
                )
                agent.preference = None
                agent.opinion = as_held(opinion)
                if self.source.has_weak:
                    agent.weak = weak_opinion
                made.append(agent)
        return made

    def display(self, agents: list[Any]) -> Bits:
        with self.blame("display"):
            symbols = [agent.display() for agent in agents]
        line = self._last_line or self.source.line_of("display")
        return self._within(symbols, self.source.symbols, line, "display() returned")

    def update(self, agents: list[Any], counts: list[list[int]]) -> None:
        if self._sensor:
            readings = self._random.choices(range(len(self._sensor)), self._sensor, k=len(agents))
            for agent, reading in zip(agents, readings, strict=True):
                agent.reading = reading
        with self.blame("update"):
            for agent, row in zip(agents, counts, strict=True):
                agent.update(row)

    def tick(self, agents: list[Any], elapsed_ms: int) -> None:
        with self.blame("tick"):
            for agent in agents:
                agent.tick(elapsed_ms)

    def read(self, agents: list[Any], name: str) -> Bits:
        """Each agent's `opinion` or `weak`."""
        with self.blame("update"):
            values = list(map(attrgetter(name), agents))
        line = self.source.line_of("update")
        count = self.source.opinions
        if name == "weak" or count is None:
            return self._within(values, 2, line, f"`{name}` became")
        decided = self._within(
            [0 if it is None else it for it in values], count, line, "`opinion` became"
        )
        return np.where([it is None for it in values], UNDECIDED, decided).astype(np.int8)

    def logged(self, agents: list[Any]) -> list[list[int]]:
        with self.blame("update"):
            rows = [[getattr(agent, name) for name in self.source.logged] for agent in agents]
        for value in (value for row in rows for value in row):
            if type(value) not in (int, bool) or abs(value) > MAX_VALUE:
                raise self.source.mistake(
                    self.source.line_of("update"),
                    f"a LOGGED variable became {value!r:.40}, and must be a whole number within "
                    f"±{MAX_VALUE:,}.",
                )
        return rows

    @contextmanager
    def blame(self, method: str) -> Iterator[None]:
        """Turn an exception from the file's code into an InputError that gives the line."""
        tracer = sys.gettrace()
        self._lines_left = _MOST_LINES
        try:
            if self._watched:
                sys.settrace(self._watch)
            yield
        except (InputError, KeyboardInterrupt):
            raise
        except BaseException as error:
            lines = [
                line
                for frame, line in traceback.walk_tb(error.__traceback__)
                if frame.f_code.co_filename == self.source.name
            ]
            line = lines[-1] if lines else self.source.line_of(method)
            kind = "" if isinstance(error, _Endless) else type(error).__name__
            what = ": ".join(filter(None, [kind, str(error).rstrip(".")]))
            raise self.source.mistake(line, f"{what}.") from error
        finally:
            if self._watched:
                sys.settrace(tracer)

    def _watch(self, frame: FrameType, event: str, _: object) -> Any:
        if frame.f_code.co_filename != self.source.name:
            return None
        frame.f_trace_opcodes = frame.f_lineno in self._tight_loops
        self._last_line = frame.f_lineno
        self._lines_left = self._lines_left - 1
        if self._lines_left < 0:
            raise _Endless(
                f"still running after {_MOST_LINES:,} lines, which would stall a board. "
                "Look for a loop with no end"
            )
        return self._watch

    def _within(self, values: list[Any], limit: int, line: int | None, what: str) -> Bits:
        if set(map(type, values)) <= {int, bool} and set(values) <= set(range(limit)):
            return np.frombuffer(bytes(values), np.int8)
        bad = next(v for v in values if type(v) not in (int, bool) or not 0 <= v < limit)
        raise self.source.mistake(
            line,
            f"{what} {bad!r:.40}, and must be a whole number from 0 to {limit - 1}.",
        )

    def _load(self) -> dict[str, Any]:
        namespace: dict[str, Any] = {"__name__": "protocol", "__builtins__": self._builtins}
        with self.blame(""):
            exec(self.source.code, namespace)
        return namespace

    def _has_globals(self) -> bool:
        """Whether agents could share mutable state.

        Only then is the file loaded afresh for each agent, since that is slow.
        """
        other_uses = 0  # of PARAMETERS, than to read one item
        for node in ast.walk(self.source.tree):
            match node:
                case ast.Global() | ast.Nonlocal():
                    return True
                case ast.Attribute(value=owner, ctx=ast.Store()) if ast.unparse(owner) != "self":
                    return True
                case ast.Name("PARAMETERS", ast.Load()):
                    other_uses += 1
                case ast.Subscript(ast.Name("PARAMETERS"), ctx=ast.Load()):
                    other_uses -= 1
                case ast.Expr(ast.Call(ast.Attribute(ast.Name("PARAMETERS"), "update"))):
                    if node in self.source.tree.body:  # As `with_parameters` writes it.
                        other_uses -= 1
        return other_uses > 0 or self._can_change(self.namespace, depth=4)

    def _can_change(self, value: Any, depth: int) -> bool:
        """Whether `value` may hold mutable state. Anything nested deeper than `depth` might."""
        if isinstance(value, type) and value.__module__ == "protocol":
            inner = [item for name, item in vars(value).items() if not name.startswith("__")]
            inner.append(value.__init__)  # type: ignore[misc]
        elif value is self.namespace:
            inner = [it for name, it in value.items() if not name.startswith("__")]
        elif value is self.namespace.get("PARAMETERS") and isinstance(value, dict):
            inner = list(value.values())
        elif isinstance(value, FunctionType):
            inner = [*(value.__defaults__ or ()), *(value.__closure__ or ())]
        elif isinstance(value, tuple | frozenset):
            inner = list(value)
        else:
            fixed = int | float | str | bytes | range | ModuleType | property | None
            ours = value is _MICROPYTHON or value is self._random
            stateless = callable(value) and type(value).__module__ == "builtins"
            return not (ours or stateless or isinstance(value, fixed))
        return depth == 0 or any(self._can_change(item, depth - 1) for item in inner)
