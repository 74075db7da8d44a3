"""Tunes Python's garbage collector, in the processes that are ours and not the user's."""

import atexit
import gc

# New objects between two collections. Python's default of 700 has it search numpy's, scipy's and
# matplotlib's objects again and again while they are imported.
_THRESHOLD = 50_000


def collect_seldom() -> None:
    """This saves about a third of a short command's time."""
    gc.set_threshold(_THRESHOLD)
    atexit.register(gc.freeze)  # Spares the last collection: the process is ending anyway.
