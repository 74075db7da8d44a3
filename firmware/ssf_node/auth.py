"""Signs and verifies control frames sent by air, with HMAC-SHA256. See protocol_spec/gatt.md."""

from hashlib import sha256

from .compat import const

KEY_SIZE = const(32)
NONCE_SIZE = const(16)
TAG_SIZE = const(16)
_BLOCK = const(64)  # SHA-256's block size, in bytes


def hmac(key: bytes, message: bytes) -> bytes:
    """HMAC-SHA256, as in RFC 2104. MicroPython has no `hmac` module."""
    if len(key) > _BLOCK:
        key = sha256(key).digest()
    key += bytes(_BLOCK - len(key))
    inner = sha256(bytes(byte ^ 0x36 for byte in key) + message).digest()
    return sha256(bytes(byte ^ 0x5C for byte in key) + inner).digest()


class AuthSession:
    """Signs and verifies the frames at one end of one connection.

    Each signature covers both ends' nonces and a frame counter, so no frame can be replayed.
    """

    def __init__(self, key: bytes, board: int, challenge: bytes, nonce: bytes, host: bool) -> None:
        self._key = key
        self._context = board.to_bytes(3, "big") + challenge + nonce
        self._ours, self._theirs = (b">", b"<") if host else (b"<", b">")
        self._sent = self._received = 0
        self.inbox = b""

    def sign(self, line: bytes) -> bytes:
        self._sent += 1
        return bytes((len(line),)) + line + self._tag(self._ours, self._sent, line)

    def verify(self, data: bytes = b"") -> "bytes | None":
        """The next line, once all of it has arrived. Raises ValueError if it is not authentic."""
        inbox = self.inbox = self.inbox + data
        if not inbox or len(inbox) < 1 + inbox[0] + TAG_SIZE:
            return None
        end = 1 + inbox[0]
        line, self.inbox = inbox[1:end], inbox[end + TAG_SIZE :]
        self._received += 1
        difference = 0
        for at, byte in enumerate(self._tag(self._theirs, self._received, line)):
            difference |= byte ^ inbox[end + at]  # No early exit: its timing would leak the tag.
        if difference:
            raise ValueError("not authentic")
        return line

    def _tag(self, direction: bytes, counter: int, line: bytes) -> bytes:
        message = direction + self._context + counter.to_bytes(4, "big") + line
        return hmac(self._key, message)[:TAG_SIZE]
