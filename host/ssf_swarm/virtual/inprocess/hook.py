"""Runs a user's hook on a virtual board, charging simulated time for its lines and sleeps.

Real time plays no part, so a run with the same seed still repeats exactly.
"""

import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import Any

from .cpu import LINE, Cpu


class ChargedHook:
    def __init__(self, hook: Any, cpu: Cpu) -> None:
        self._hook, self._cpu = hook, cpu
        self._file: str | None = None

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return partial(self._call, getattr(self._hook, name))

    def _call(self, function: Callable[..., Any], *arguments: int) -> Any:
        tracer, sleep, self._file = sys.gettrace(), time.sleep, None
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
        else:
            sleep(seconds)

    def _enter(self, frame: FrameType, event: str, argument: object) -> Any:
        """Trace only the hook's own file. Code that it calls stands for a sensor or C function."""
        self._file = self._file or frame.f_code.co_filename
        return self._step if frame.f_code.co_filename == self._file else None

    def _step(self, frame: FrameType, event: str, argument: object) -> Any:
        if event == "line":
            self._cpu.spend(LINE)
            self._cpu.heed_watchdog()
        return self._step
