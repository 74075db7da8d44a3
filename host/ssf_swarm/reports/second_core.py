"""Runs work that only writes files on a second core, where that is cheap.

Only a fork is cheap enough, since a new interpreter would take as long to import matplotlib as to
draw. And only Linux can fork safely once system libraries, such as Bluetooth's, are loaded.
"""

import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


def is_available() -> bool:
    return sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1


@contextmanager
def meanwhile(work: Callable[[], object]) -> Iterator[None]:
    """Do `work` in a child process while the block runs.

    If it fails or warns there, it is done again here, so that the user is told in the usual way.
    """
    child = _fork(work)
    try:
        yield
        is_done = _has_succeeded(child)
    except BaseException:
        if child:
            # Unlike SIGKILL, this lets the child remove a file that it has half written.
            with suppress(ProcessLookupError):
                os.kill(child, signal.SIGINT)
            _has_succeeded(child)
        raise
    if not is_done:
        work()


def _has_succeeded(child: int | None) -> bool:
    """Wait for the child. Its status is lost if whatever started this process ignores SIGCHLD."""
    with suppress(ChildProcessError):
        return child is not None and os.waitpid(child, 0)[1] == 0
    return False


def _fork(work: Callable[[], object]) -> int | None:
    """The child's id, or None if the system has no room for another process."""
    parent = os.getpid()
    try:
        # Python warns of a fork beside threads. Those of the live views share no lock with `work`.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            if child := os.fork():
                return child
        with warnings.catch_warnings(record=True) as warned:
            work()
        os._exit(len(warned) > 0)
    except OSError:
        return None
    finally:
        if os.getpid() != parent:  # Whatever happens, the child must not return to the caller.
            os._exit(1)
