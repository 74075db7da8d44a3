"""Every ending that can be caught unwinds as Ctrl-C does, so that one clean-up serves them all.

Only the main thread receives signals. On any other, these context managers do nothing.
"""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

# The last four are how batch systems say that a job's time is up.
_NAMES = "SIGINT SIGHUP SIGTERM SIGQUIT SIGBREAK SIGUSR1 SIGUSR2 SIGXCPU SIGALRM"
_ENDINGS = [getattr(signal, name) for name in _NAMES.split() if hasattr(signal, name)]
_ECHO_S = 0.25
_came_at = 0.0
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
    """Ctrl-C and the other endings wait for the end of this block, so it must be sure to end."""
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
    """A cheap `shielded`, for a loop that ends its step once the list holds a signal.

    A second signal does not wait, in case that step has no end.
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
    """Only another press of Ctrl-C cuts a clean-up short.

    One ending can come twice: from the kernel, and from a shell or launcher that passes it on.
    """
    global _came_at
    is_echo, _came_at = time.monotonic() - _came_at < _ECHO_S, time.monotonic()
    if _unwinding() and (is_echo or number != signal.SIGINT):
        return
    if _postponing and (is_echo or not _postponing[-1]):
        _postponing[-1].append(number)
    else:
        raise KeyboardInterrupt(signal.Signals(number).name)


_INTERRUPTING = (_interrupt, signal.default_int_handler)


def _unwinding() -> bool:
    """Whether the running code is cleaning up after an ending."""
    error = sys.exception()
    while error and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


@contextmanager
def _handling(
    handler: Callable[[int, object], None], replaces: Callable[[object], bool]
) -> Iterator[None]:
    def restore(number: int, earlier: Callable[..., object] | int | None) -> None:
        if signal.getsignal(number) is handler:  # Else the block has set its own.
            signal.signal(number, earlier)

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in _ENDINGS:
                if replaces(earlier := signal.getsignal(number)):
                    stack.callback(restore, number, earlier)
                    signal.signal(number, handler)
        yield
