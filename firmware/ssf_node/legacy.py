"""Support for early 0.1.0 hosts, which read settings with `get`. Loaded for that command only."""

from .settings import NAMED, Settings, decode


def readable_settings(data: bytes) -> bytes:
    """Settings that such a host can decode: it cannot decode those that name their protocol.

    Those are replaced by defaults with the same pins. The host keeps the LED's pin and uploads the
    rest anew, because no plan has these defaults.
    """
    if data[1:2] != bytes((NAMED,)):
        return data
    other = Settings()
    other.pins, other.schedule = decode(data).pins, (0, 0, 0, 1)
    return other.encode()
