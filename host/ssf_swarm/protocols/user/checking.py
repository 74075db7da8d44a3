"""Finds mistakes in a protocol file before it is sent to a board.

Static checks come first. Then the file is rehearsed: run briefly with each combination of
preference, opinion and typical counts, under CPython and then MicroPython. A mistake that needs a
long run to appear is not found.
"""

import inspect
import itertools
from functools import lru_cache
from typing import Any, NamedTuple

from ssf_swarm.errors import InputError
from ssf_swarm.reference.starts import UNDECIDED

from . import micropython
from .program import Program, as_held
from .source import ProtocolSource
from .vocabulary import check_names

_METHODS = {"__init__": ["random_bits"], "display": [], "update": ["counts"]}
_OPTIONAL = {"tick": ["elapsed_ms"]}
_DEFERRED = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
# The m to rehearse with if none is given, and a cap, since update() may loop over its samples.
_DEFAULT_M = 3
_MAX_M = 2000


class _Case(NamedTuple):
    preference: int | None
    opinion: int | None
    reading: int
    windows: list[list[int]]


def check(source: ProtocolSource, m: int | None, readings: int) -> None:
    """Raise InputError if the file has a mistake.

    If no m is given, the file passes if it works with either `_DEFAULT_M` or m = 1.
    """
    try:
        _check(source.name, source.text, readings, min(m or _DEFAULT_M, _MAX_M))
    except InputError as error:
        try:
            _check(source.name, source.text, readings, min(m or 1, _MAX_M))
        except InputError:
            raise error from None


@lru_cache(maxsize=256)  # Sweeps and searches for m check the same file many times.
def _check(name: str, text: str, readings: int, m: int) -> None:
    source = ProtocolSource(name, text)
    micropython.check_syntax(source)
    check_names(source)
    cases = _cases(source, m, readings)
    classes: dict[str, Any] = {}
    exec(micropython.SAME_RANDOM, classes)
    generator = classes["SameRandom"]()
    module = classes["RandomModule"](generator)
    program = Program(source, seed=0, watched=True, random_module=module)
    _check_methods(program)
    ours = [_rehearse(program, case, generator) for case in cases]
    for case, here, there in zip(cases, ours, micropython.rehearse(source, cases), strict=False):
        if here != there:
            raise source.mistake(
                source.line_of("update"),
                f"with the same random bits and counts = {case.windows}, its symbols and "
                f"opinions are {here} in CPython and {there} in MicroPython. Suspect the order "
                "of a dict or a set, which MicroPython does not keep.",
            )


def _check_methods(program: Program) -> None:
    source = program.source
    agent = program.namespace.get("Agent")
    if not isinstance(agent, type):
        raise source.mistake(
            None, "there is no `class Agent`. Add one, with __init__, display and update."
        )
    for name, arguments in (_METHODS | _OPTIONAL).items():
        wanted = f"def {name}({', '.join(['self', *arguments])})"
        method = inspect.getattr_static(agent, name, None)
        if method is None and name in _OPTIONAL:
            continue
        if method in (None, object.__init__):
            raise source.mistake(source.line_of(""), f"Agent has no {name}(). Add `{wanted}`.")
        if inspect.isfunction(method):
            if method.__code__.co_flags & _DEFERRED:
                what = f"a call does not run {name}(), since it has `yield` or `async`. Drop that."
                raise source.mistake(method.__code__.co_firstlineno, what)
            try:
                inspect.signature(method).bind("self", *arguments)
            except TypeError as error:
                what = f"{name}() takes the wrong arguments. Write `{wanted}`."
                raise source.mistake(source.line_of(name), what) from error
    with program.blame("__init__"):
        if source.has_weak and not hasattr(agent(program.random_bits), "weak"):
            what = "`weak` is set too late for a board to see it. Set it in __init__ too."
            raise source.mistake(source.line_of("__init__"), what)


def _cases(source: ProtocolSource, m: int, readings: int) -> list[_Case]:
    """Every preference and opinion, with counts that are even, tied, or led by one symbol."""
    symbols = source.symbols
    even = [len(range(symbol, m, symbols)) for symbol in range(symbols)]
    windows = [even]
    for symbol, rest in itertools.product(range(symbols), (0, m // (symbols + 1))):
        windows.append([rest] * symbols)
        windows[-1][symbol] += m - rest * symbols
    for pair in itertools.combinations(range(symbols), 2) if symbols > 2 and m > 1 else ():
        windows.append([m // 2 if symbol in pair else 0 for symbol in range(symbols)])
        windows[-1][windows[-1].index(0)] += m % 2
    opinions = [*range(source.opinions), None] if source.opinions else [0, 1]
    kinds = itertools.product((None, 0, 1), opinions, windows)
    return [
        _Case(preference, opinion, number % readings, [window, even])
        for number, (preference, opinion, window) in enumerate(kinds)
    ]


def _rehearse(program: Program, case: _Case, generator: Any) -> list[int | None]:
    """Run one case under CPython. Lists its symbols and opinions as `micropython.rehearse` does."""
    generator.state = 1
    seen = list[int | None]()

    def bits(k: int) -> int:
        program.random_bits(k)  # Called only to check that k is in range.
        return generator.getrandbits(k)

    opinion = UNDECIDED if case.opinion is None else case.opinion
    agents = program.agents([opinion], [opinion & 1], bits)
    when = f"preference = {case.preference} and opinion = {case.opinion}"
    try:
        agents[0].preference = case.preference
        if program.source.reads_sensor:
            agents[0].reading = case.reading
        for elapsed_ms, counts in enumerate(case.windows):
            if program.has_clock:
                program.tick(agents, elapsed_ms)
            seen.append(int(program.display(agents)[0]))
            when += f", then counts = {counts}"
            program.update(agents, [list(counts)])
            seen.append(as_held(int(program.read(agents, "opinion")[0])))
            if program.source.has_weak:
                program.read(agents, "weak")
            program.logged(agents)
        return [*seen, int(program.display(agents)[0])]
    except InputError as error:
        raise InputError(f"{error} It was tried with {when}.") from error
