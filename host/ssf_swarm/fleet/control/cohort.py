"""Cohort names. Boards that are started together share one, and derive stop tokens from it.

See protocol_spec/alarm.md.
"""

import secrets
from binascii import crc32
from collections.abc import Iterable

_NONCE_SIZE = 12


def group_of(ids: Iterable[str]) -> str:
    """A CRC that names a set of boards. It begins a cohort name, and limits a stop to that set."""
    return f"{crc32(','.join(sorted(ids)).encode()):08x}"


def new_cohort(group: str) -> str:
    return group + secrets.token_hex(_NONCE_SIZE)
