"""Runs a user's hook or protocol file on a virtual board, charging time for each line and sleep.

The host's own clock plays no part, so the same seed still gives the same run.
"""

import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import Any

from .cpu import Cpu


class Meter:
    def __init__(self, cpu: Cpu, line_s: float) -> None:
        self._cpu = cpu
        self._line_s = line_s
        self._file: str | None = None

    def call(self, function: Callable[..., Any], *arguments: object) -> Any:
        tracer = sys.gettrace()
        sleep = time.sleep
        self._file = None
        time.sleep = partial(self._sleep, threading.get_ident(), sleep)
        sys.settrace(self._enter)
        try:
            return function(*arguments)
        finally:
            sys.settrace(tracer)
            time.sleep = sleep

    def _sleep(self, thread: int, sleep: Callable[[float], None], seconds: float) -> None:
        if threading.get_ident() == thread:
            self._cpu.block(seconds)
            self._cpu.heed_watchdog()
        else:
            sleep(seconds)

    def _enter(self, frame: FrameType, event: str, argument: object) -> Any:
        """Trace only the user's own file. Other code stands for a sensor or a C function."""
        self._file = self._file or frame.f_code.co_filename
        return self._step if frame.f_code.co_filename == self._file else None

    def _step(self, frame: FrameType, event: str, argument: object) -> Any:
        if event == "line":
            self._cpu.work(self._line_s)
        return self._step


class Metered:
    """A proxy for a hook's module or an agent, which meters each call of its functions."""

    def __init__(self, target: Any, meter: Meter) -> None:
        vars(self).update(_target=target, _meter=meter)

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._target, name)
        return partial(self._meter.call, value) if callable(value) else value

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self._target, name, value)
