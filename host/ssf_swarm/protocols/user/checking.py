"""Finds mistakes in a protocol file before it is sent to a board.

Static checks come first. Then the file is rehearsed: run briefly with each combination of
preference, opinion and typical counts, under CPython and then MicroPython. A mistake that needs a
long run to appear is not found.
"""

import inspect
import itertools
from functools import lru_cache
from typing import NamedTuple

from ssf_swarm.errors import InputError

from . import micropython
from .program import Program
from .source import ProtocolSource
from .vocabulary import check_names

_METHODS = {"__init__": ["random_bits"], "display": [], "update": ["counts"]}
_OPTIONAL = {"tick": ["elapsed_ms"]}
_DEFERRED = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
# The m to rehearse with if none is given, and a cap, since update() may loop over its samples.
_DEFAULT_M, _MAX_M = 3, 2000


class _Case(NamedTuple):
    preference: int | None
    opinion: int
    windows: list[list[int]]


def check(source: ProtocolSource, m: int | None) -> None:
    _check(source.name, source.text, min(m or _DEFAULT_M, _MAX_M))


@lru_cache(maxsize=256)  # Sweeps and searches for m check the same file many times.
def _check(name: str, text: str, m: int) -> None:
    source = ProtocolSource(name, text)
    micropython.check_syntax(source)
    check_names(source)
    cases = _cases(source.symbols, m)
    program = Program(source, seed=0, watched=True)
    _check_methods(program)
    for case in cases:
        _rehearse(program, case)
    micropython.rehearse(source, cases)


def _check_methods(program: Program) -> None:
    source, agent = program.source, program.namespace.get("Agent")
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


def _cases(symbols: int, m: int) -> list[_Case]:
    """Every preference and opinion, with counts that are even, all one symbol, or led by one."""
    even = [len(range(symbol, m, symbols)) for symbol in range(symbols)]
    windows = [even]
    for symbol, rest in itertools.product(range(symbols), (0, m // (symbols + 1))):
        windows.append([rest] * symbols)
        windows[-1][symbol] += m - rest * symbols
    kinds = itertools.product((None, 0, 1), (0, 1), windows)
    return [_Case(preference, opinion, [window, even]) for preference, opinion, window in kinds]


def _rehearse(program: Program, case: _Case) -> None:
    agents = program.agents([case.opinion], [case.opinion])
    when = f"preference = {case.preference} and opinion = {case.opinion}"
    try:
        agents[0].preference = case.preference
        for elapsed_ms, counts in enumerate(case.windows):
            if program.has_clock:
                program.tick(agents, elapsed_ms)
            program.display(agents)
            when += f", then counts = {counts}"
            program.update(agents, [list(counts)])
            for name in ("opinion", "weak")[: 1 + program.source.has_weak]:
                program.read(agents, name)
        program.display(agents)
    except InputError as error:
        raise InputError(f"{error} It was tried with {when}.") from error
