"""Runs inside a `micropython` board: sleeps that slow the process to a real chip's speed.

The figures are those of `virtual/costs.py`.
"""

import builtins
import json

import host_link
import uos
import utime

COSTS = json.loads(uos.getenv("SSF_COSTS"))
_compile = builtins.compile
_exec = builtins.exec


def pay(seconds: float) -> None:
    utime.sleep(seconds)


def pay_to_compile(source: str) -> None:
    pay(host_link.call("compile_s", source))


def compile(source: str, name: str, mode: str) -> object:
    pay_to_compile(source)
    return _compile(source, name, mode)


def exec(code: object, *scopes: "dict[str, object]") -> None:
    """The built-in `exec`, but a protocol file and its agent are slowed to the chip's speed."""
    if not scopes or scopes[0].get("__name__") != "protocol":
        _exec(code, *scopes)
        return
    names = scopes[0]
    began = utime.ticks_us()
    cpu_began = _cpu_s()
    _exec(code, names)
    # Take the smaller: a busy host inflates wall time, and CPU time may come in steps of 10 ms.
    pay(min(_seconds_since(began), _cpu_s() - cpu_began) * _SLOWER)
    agent = names.get("Agent")
    for method in ("display", "update", "tick"):
        if hasattr(agent, method):
            setattr(agent, method, _slowed(getattr(agent, method)))


def _slowed(method: object) -> object:
    """Wrap `method` so that it sleeps after each call, in proportion to its running time.

    The quickest of the last three calls counts, since a busy host may have delayed the others.
    """
    times_s = [0.0] * 3

    def slowly(*arguments: object) -> object:
        began = utime.ticks_us()
        result = method(*arguments)
        times_s[:] = times_s[1:] + [_seconds_since(began)]
        pay(min(times_s) * _SLOWER)
        return result

    return slowly


def _seconds_since(ticks_us: int) -> float:
    return utime.ticks_diff(utime.ticks_us(), ticks_us) / 1e6


def _cpu_s() -> float:
    return utime.clock() if hasattr(utime, "clock") else 0.0


def _line_s() -> float:
    began = utime.ticks_us()
    total = 0
    for count in range(5000):
        total += abs(count & 3)
    return _seconds_since(began) / 10_000


_SLOWER = COSTS["line"] / min(_line_s() for _ in range(3))
