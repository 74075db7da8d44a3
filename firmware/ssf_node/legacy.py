"""What only the earliest 0.1.0 hosts need. Loaded for one command at a time."""

from .settings import NAMED, Settings, decode


def readable_settings(data: bytes) -> bytes:
    """Settings that such a host can decode, which it cannot if they name their protocol.

    It keeps the LED's pin from them. It replaces the rest, because they differ from any plan's.
    """
    if data[1:2] != bytes((NAMED,)):
        return data
    other = Settings()
    other.pins, other.schedule = decode(data).pins, (0, 0, 0, 1)
    return other.encode()
