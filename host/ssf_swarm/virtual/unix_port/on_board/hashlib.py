"""Runs inside a `micropython` board: `hashlib`, slowed to a real chip's speed."""

import pace
import uhashlib


class sha256:
    def __init__(self, data: bytes = b"") -> None:
        self._hash = uhashlib.sha256()
        self.digest = self._hash.digest
        self.update(data)

    def update(self, data: bytes) -> None:
        pace.pay(len(data) * pace.COSTS["hash_byte"])
        self._hash.update(data)
