"""Runs inside a `micropython` board: it sleeps for as long as a chip would work.

The figures are those of `virtual/costs.py`.
"""

import builtins
import json

import host_link
import uos
import utime

COSTS = json.loads(uos.getenv("SSF_COSTS"))
_compile, _exec = builtins.compile, builtins.exec


def pay(seconds: float) -> None:
    utime.sleep(seconds)


def pay_to_compile(source: str) -> None:
    pay(host_link.call("compile_s", source))


def compile(source: str, name: str, mode: str) -> object:
    pay_to_compile(source)
    return _compile(source, name, mode)


def exec(code: object, *scopes: "dict[str, object]") -> None:
    """A protocol file, and its agent, take as much longer as the chip's lines do."""
    if not scopes or scopes[0].get("__name__") != "protocol":
        _exec(code, *scopes)
        return
    names = scopes[0]
    _slowly(_exec, code, names)
    agent = names.get("Agent")
    for method in ("display", "update", "tick"):
        if hasattr(agent, method):
            setattr(agent, method, _slowed(getattr(agent, method)))


def _slowed(method: object) -> object:
    return lambda *arguments: _slowly(method, *arguments)


def _slowly(function: object, *arguments: object) -> object:
    began = _cpu_s()
    result = function(*arguments)
    pay((_cpu_s() - began) * _SLOWER)
    return result


def _cpu_s() -> float:
    """Processor time where this build tells it: a busy host stretches the time on the wall."""
    return utime.clock() if hasattr(utime, "clock") else utime.ticks_us() / 1e6


def _line_s() -> float:
    began, total = _cpu_s(), 0
    for count in range(5000):
        total += abs(count & 3)
    return (_cpu_s() - began) / 10_000


_SLOWER = COSTS["line"] / max(1e-9, min(_line_s() for _ in range(3)))
