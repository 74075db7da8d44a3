"""The simulated radio medium: fading, collisions, half duplex and foreign advertisers."""

import random
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from itertools import compress
from typing import Any, Protocol

import numpy as np

from ssf_swarm.theory.noise import Floats

from .room import Room, fading
from .scene import Scene
from .timeline import Timeline
from .trace import open_replay

_IRQ_SCAN_RESULT = 5
_PACKET_S = 256e-6  # 32 bytes at 1 Mbit/s
_TURN_S = _PACKET_S + 150e-6  # A packet, and Bluetooth's gap before the answer to it.
_SENDING_S = 1.2e-3  # One packet on each of three channels, during which the sender is deaf.
_CAPTURE_DB = 6  # A packet this much stronger than its rival survives the collision.
_MOVE_S = 0.2  # the time step of moving robots
# An idle board is woken once _WAKE_AT_RESULTS scan results await it. That is checked every
# _CHECK_EVERY_PACKETS packets, so that the firmware never takes skipped polls for an overload.
_WAKE_AT_RESULTS = 32
_CHECK_EVERY_PACKETS = 16
_STRANGER = -1  # the sender index of every foreign advertiser
_STRANGER_LOSS = 0.5  # Foreign advertisers are all at the edge of the range.


class Receiver(Protocol):
    listener: Callable[[int, Any], object] | None
    """Where scan results go: None while nothing would reach the firmware."""
    is_listening: Callable[[], bool] | None
    """Whether the scan can hear a packet now. None if it always can."""
    heard: int
    irq_s: float
    irqs_end_at: float
    on_activity: Callable[[], None]

    def drop_handler(self, error: Exception) -> None: ...


Link = tuple[Receiver, float]
"""A receiver, and the chance that it loses a packet that does not collide."""
Packet = tuple[float, int]
"""A packet's start time and its sender."""


class Air:
    def __init__(self, scene: Scene, count: int, seed: int) -> None:
        self.scene = scene
        self.timeline = Timeline()
        self.random = random.Random(f"air {seed}")
        self.room = Room(scene, count, np.random.default_rng(scene.layout))
        self.replay = open_replay(scene, count)
        self.radios: list[Receiver] = []
        self.ideal = scene.loss is not None or self.replay is not None
        """Whether to send one packet a slot, with no collisions: a given loss includes them."""
        self.scan_requests = 0.0
        """The chance that a packet draws a scan request from the host, and so a scan response."""
        self._loss_factor = 1.0
        self._links: dict[int, list[Link]] = {}  # By sender, worked out when first needed.
        self._drowned: dict[tuple[int, int], bytes] = {}
        self._margins_db = self._padded_margins_db()
        self._recent: deque[Packet] = deque(maxlen=12)
        self._packets = 0
        self._moving = False
        for _ in range(scene.faults.strangers):
            self._stranger(self.random.randbytes(6), self.random.uniform(0.1, 2), first=True)

    def scale_loss(self, factor: float) -> None:
        """Make every link this many times as lossy, from now on."""
        self._loss_factor = factor
        self._links.clear()

    def drive(self, board: int, side: int, level: int) -> None:
        self.room.motors[board, side] = level
        if level and not self._moving:
            self._moving = True
            self.timeline.after(_MOVE_S, self._move)

    def transmit(self, sender: int, address: bytes, adv_type: int, data: bytes) -> None:
        if self.ideal:
            self._deliver(self._links_from(sender), address, adv_type, data)
            return
        packet = (self.timeline.time, sender)
        self._recent.append(packet)
        self.timeline.after(_PACKET_S, self._land, packet, address, adv_type, data)
        if self.scan_requests and self.random.random() < self.scan_requests:
            self.timeline.after(_TURN_S, self._occupy, _STRANGER)
            self.timeline.after(2 * _TURN_S, self._occupy, sender)

    def _occupy(self, sender: int) -> None:
        """Put a scan request or response on the air. No board receives it, but it can collide."""
        self._recent.append((self.timeline.time, sender))

    def _land(self, packet: Packet, address: bytes, adv_type: int, data: bytes) -> None:
        began, sender = packet
        links: Iterable[Link] = self._links_from(sender)
        others = []
        for other in reversed(self._recent):
            if other[0] < began - _SENDING_S:
                break
            if other is not packet:
                others.append(other)
        if others:
            links = compress(links, self._reached(packet, others))
        self._deliver(links, address, adv_type, data)

    def _reached(self, packet: Packet, others: list[Packet]) -> bytearray:
        """For each of the sender's links, whether the receiver was not sending or drowned out."""
        began, sender = packet
        reached = bytearray(b"\1") * (len(self.radios) + 1)  # Last: the foreign advertisers.
        for other_began, other in others:
            reached[other] = False
            if other_began > began - _PACKET_S:
                for receiver in self._drowned_by(other, sender):
                    reached[receiver] = False
        del reached[sender]  # A sender has no link to itself.
        return reached

    def _drowned_by(self, rival: int, sender: int) -> bytes:
        """The receivers at which `sender` does not beat `rival` by the capture margin."""
        if (rival, sender) not in self._drowned:
            lead_db = self._margins_db[sender] - self._margins_db[rival]
            self._drowned[rival, sender] = bytes(np.flatnonzero(lead_db <= _CAPTURE_DB).tolist())
        return self._drowned[rival, sender]

    def _deliver(self, links: Iterable[Link], address: bytes, adv_type: int, data: bytes) -> None:
        draw = self.random.random
        now = self.timeline.time
        with memoryview(address) as address_view, memoryview(data) as data_view:
            event = [0, address_view, adv_type, -60, data_view]
            for radio, loss in links:
                if draw() >= loss and (listener := radio.listener):
                    if radio.is_listening and not radio.is_listening():
                        continue
                    radio.heard += 1
                    ends_at = radio.irqs_end_at
                    radio.irqs_end_at = (ends_at if ends_at > now else now) + radio.irq_s
                    try:
                        listener(_IRQ_SCAN_RESULT, event)
                    except Exception as error:
                        radio.drop_handler(error)
            # On a board these buffers are invalid after the IRQ. Here, using them raises.
            event.clear()
        self._packets += 1
        if self._packets % _CHECK_EVERY_PACKETS == 0:
            for radio in self.radios:
                if radio.heard >= _WAKE_AT_RESULTS:
                    radio.on_activity()

    def _links_from(self, sender: int) -> list[Link]:
        """The sender's links to every other radio, in the order of `radios`."""
        if (replay := self.replay) and self.timeline.time >= replay.next_step_s:
            for changed in replay.advance(self.timeline.time):
                self._links.pop(changed, None)
        if sender not in self._links:
            links = enumerate(zip(self.radios, self._losses_from(sender), strict=True))
            self._links[sender] = [link for receiver, link in links if receiver != sender]
        return self._links[sender]

    def _losses_from(self, sender: int) -> list[float]:
        if sender == _STRANGER:
            return [_STRANGER_LOSS] * len(self.radios)
        replay = self.replay
        natural = 1 - replay.delivery[sender] if replay else fading(self._margins_db[sender])
        return list((self.room.losses(sender, natural) * self._loss_factor).tolist())

    def _padded_margins_db(self) -> Floats:
        """The room's signal margins in dB, with an extra last row for the foreign advertisers."""
        return np.pad(self.room.margins_db(), ((0, 1), (0, 0)))

    def _move(self) -> None:
        self.room.move(_MOVE_S)
        self._margins_db = self._padded_margins_db()
        self._links.clear()
        self._drowned.clear()
        self._moving = bool(self.room.motors.any())
        if self._moving:
            self.timeline.after(_MOVE_S, self._move)

    def _stranger(self, address: bytes, interval_s: float, first: bool = False) -> None:
        rng = self.random
        if not first:
            lookalike = b"\x02\x01\x06\x0c\xff\xff\xff" + bytes((rng.randrange(0x51),))
            kinds = (b"", b"\x00", b"\x1e\xff\xff", lookalike + rng.randbytes(8), rng.randbytes(31))
            self.transmit(_STRANGER, address, rng.randrange(5), rng.choice(kinds))
        delay_s = interval_s * (rng.random() if first else 1) + rng.uniform(0, 0.01)
        self.timeline.after(delay_s, partial(self._stranger, address, interval_s))
