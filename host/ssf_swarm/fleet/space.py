"""Saying how much a board with a full file system is short of."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from ssf_swarm.errors import BoardError

from .errnos import FULL

_BLOCK_KB = 4  # littlefs spends whole blocks.


@contextmanager
def room_for(what: str, sizes: Iterable[int]) -> Iterator[None]:
    """Around a conversation that writes files of these sizes. The outermost has the last word."""
    try:
        yield
    except BoardError as error:
        if FULL not in str(error):
            raise
        needed = _BLOCK_KB * sum(math.ceil(size / (1024 * _BLOCK_KB)) for size in sizes)
        raise BoardError(
            f"cannot store {what}: {FULL}, and that needs {needed} KB. "
            "Remove files with `mpremote fs rm`."
        ) from error
