"""Every ending that can be caught unwinds as Ctrl-C does, so that one clean-up serves them all.

Only the main thread receives signals. On any other, both context managers do nothing.
"""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

_NAMES = ("SIGINT", "SIGHUP", "SIGTERM", "SIGQUIT", "SIGBREAK")
_ENDINGS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]


@contextmanager
def interruptible() -> Iterator[None]:
    """A closed terminal, `kill` and their like raise KeyboardInterrupt within this block.

    A signal that is ignored, as under nohup, or that the caller handles, is left as it is.
    """
    with _handling(_interrupt, lambda handler: handler == signal.SIG_DFL):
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
            if not (_unwinding() and signal.getsignal(number) == signal.default_int_handler):
                signal.raise_signal(number)


def _interrupt(number: int, frame: object) -> None:
    # A closing terminal sends SIGHUP twice: once from the kernel, and once from the shell.
    if not _unwinding():
        raise KeyboardInterrupt(signal.Signals(number).name)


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
