"""Relays a stop or a radio restart from board to board. See protocol_spec/alarm.md.

A host cannot advertise, and each connection is slow, so it tells one board, which advertises a
token to the others. That is a "call". Boards that were started together share a cohort name, new
for each start, and each token is an HMAC of that name under the swarm key. A token is secret until
it is called, and of no use after that.

`_hear` runs in the IRQ handler: it allocates nothing, and hashes nothing.
"""

from . import advert
from .auth import hmac
from .compat import TYPE_CHECKING, const

if TYPE_CHECKING:
    from .radio import Radio

ANY_GROUP = "-"
_TOKEN_SIZE = const(12)
_CALL_MS = const(80)  # The advertising interval of a call.
_CALLS = const(8)  # A call lasts this many beacon slots: 4 s.
_LISTEN_SLOTS = const(360)  # Scan for calls for this many beacon slots after a run: 3 minutes.


def stop_token(key: bytes, cohort: bytes) -> bytes:
    return hmac(key, b"!" + cohort)[:_TOKEN_SIZE]


def restart_token(key: bytes, board: int, cohort: bytes) -> bytes:
    return hmac(key, b"?" + board.to_bytes(3, "big") + cohort)[:_TOKEN_SIZE]


class StopRelay:
    def __init__(self, radio: "Radio", key: bytes) -> None:
        self._radio, self._key = radio, key
        self._cohort = self._stop = self._restart = self._heard = b""
        self._packet = bytearray(advert.CALL_SIZE)
        self._slots_left = self._listen_slots = 0
        radio.on_token = self._hear

    def join(self, cohort: str) -> None:
        self._cohort = cohort.encode()
        self._stop = stop_token(self._key, self._cohort)
        self._restart = restart_token(self._key, self._radio.board_id, self._cohort)
        self._listen_slots = _LISTEN_SLOTS
        self._radio.scan_for_tokens = True

    def leave(self) -> None:
        """Forget the stop token when a run ends, so that it can never end a later run."""
        self._stop = b""

    def relay_stop(self, group: str) -> None:
        """Advertise the stop token, if `group` is ANY_GROUP or the start of the cohort's name."""
        if self._stop and (group == ANY_GROUP or self._cohort.startswith(group.encode())):
            self.call(self._stop)

    def call(self, token: bytes) -> None:
        if len(token) != _TOKEN_SIZE:
            raise ValueError("token of another size")
        self._packet[advert.SIZE :] = token
        self._slots_left = _CALLS

    def poll(self) -> bool:
        """Act on a token that was heard. Returns True if the run must stop."""
        heard = self._heard
        if heard and heard is self._restart:
            self._restart = b""
            self._radio.restart_soon()
        elif heard and heard is self._stop:
            self.call(heard)
            return True
        return False

    def on_beacon_slot(self, beacon: bytearray) -> None:
        """Send any pending call. After a run, scan on until a host connects or time runs out."""
        radio = self._radio
        connected = radio.gatt and radio.gatt.connection is not None
        if self._listen_slots and not self._stop:
            self._listen_slots = 0 if connected else self._listen_slots - 1
            radio.scan_for_tokens = self._listen_slots > 0
        if self._slots_left:
            self._slots_left -= 0 if connected else 1
            self._send(beacon)

    def _send(self, beacon: bytearray) -> None:
        for at in range(advert.SIZE):
            self._packet[at] = beacon[at]
        self._packet[3] += _TOKEN_SIZE  # The length of the manufacturer data.
        self._radio.advertise(_CALL_MS, self._packet, True)

    def _hear(self, packet: memoryview) -> None:
        if _carries(packet, self._stop):
            self._heard = self._stop
        elif _carries(packet, self._restart):
            self._heard = self._restart


def _carries(packet: memoryview, token: bytes) -> bool:
    difference = 0 if token else 1
    for at in range(len(token)):
        difference |= packet[advert.SIZE + at] ^ token[at]  # Constant time, to leak no token.
    return not difference
