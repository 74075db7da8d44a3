"""The name that boards share when they are started together. See protocol_spec/alarm.md."""

import secrets
from binascii import crc32
from collections.abc import Iterable

_NONCE_SIZE = 12


def group_of(ids: Iterable[str]) -> str:
    """Stands for a set of boards, so that a stop meant for others is not passed on among them."""
    return f"{crc32(','.join(sorted(ids)).encode()):08x}"


def new_cohort(group: str) -> str:
    return group + secrets.token_hex(_NONCE_SIZE)
