"""Turns termination signals into KeyboardInterrupt, so that Ctrl-C's clean-up runs for them all.

Only the main thread receives signals. On other threads, these context managers do nothing.
"""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

# The last four are how batch systems say that a job's time is up.
_NAMES = "SIGINT SIGHUP SIGTERM SIGQUIT SIGBREAK SIGUSR1 SIGUSR2 SIGXCPU SIGALRM"
_TERMINATING = [getattr(signal, name) for name in _NAMES.split() if hasattr(signal, name)]
_ECHO_S = 0.25  # A signal this soon after another is taken as a duplicate: see `_interrupt`.
_last_signal_at = 0.0
_postponing: list[list[int]] = []


@contextmanager
def interruptible() -> Iterator[None]:
    """A closed terminal, `kill` and their like raise KeyboardInterrupt within this block.

    A signal that is ignored, as under nohup, or that the caller handles, is left as it is.
    """
    defaults = (signal.SIG_DFL, signal.default_int_handler)
    with _handling(_interrupt, lambda handler: handler in defaults):
        yield


@contextmanager
def shielded() -> Iterator[None]:
    """Defer Ctrl-C and other termination signals until the block ends. It must not hang."""
    waiting: list[int] = []
    try:
        with _handling(
            lambda number, _: waiting.append(number),
            lambda handler: handler not in (signal.SIG_IGN, None),
        ):
            yield
    finally:
        for number in dict.fromkeys(waiting):
            if not (_unwinding() and signal.getsignal(number) in _INTERRUPTING):
                signal.raise_signal(number)


@contextmanager
def postponed() -> Iterator[list[int]]:
    """A cheaper `shielded`, for a loop that polls the yielded list and exits if it has a signal.

    KeyboardInterrupt is raised after the block. A second signal raises it at once, in case the loop
    is stuck.
    """
    if threading.current_thread() is not threading.main_thread():
        yield []
        return
    _postponing.append(waiting := list[int]())
    try:
        yield waiting
    finally:
        _postponing.pop()
    if waiting:
        raise KeyboardInterrupt(signal.Signals(waiting[0]).name)


def _interrupt(number: int, frame: object) -> None:
    """Raise KeyboardInterrupt. During a clean-up, only a new press of Ctrl-C does so.

    One signal can arrive twice: from the kernel, and from a shell or launcher that forwards it.
    """
    global _last_signal_at
    is_echo = time.monotonic() - _last_signal_at < _ECHO_S
    _last_signal_at = time.monotonic()
    if _unwinding() and (is_echo or number != signal.SIGINT):
        return
    if _postponing and (is_echo or not _postponing[-1]):
        _postponing[-1].append(number)
    else:
        raise KeyboardInterrupt(signal.Signals(number).name)


_INTERRUPTING = (_interrupt, signal.default_int_handler)


def _unwinding() -> bool:
    """Whether the running code is handling a KeyboardInterrupt, or an error raised during one."""
    error = sys.exception()
    while error and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


@contextmanager
def _handling(
    handler: Callable[[int, object], None], replaces: Callable[[object], bool]
) -> Iterator[None]:
    def restore(number: int, earlier: Callable[..., object] | int | None) -> None:
        if signal.getsignal(number) is handler:  # Keep a handler that the block installed.
            signal.signal(number, earlier)

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in _TERMINATING:
                if replaces(earlier := signal.getsignal(number)):
                    stack.callback(restore, number, earlier)
                    signal.signal(number, handler)
        yield
