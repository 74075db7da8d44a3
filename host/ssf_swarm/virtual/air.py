"""The air between simulated radios: fading, collisions, half duplex and strangers."""

import random
from collections import deque
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .room import Room
from .scene import Scene
from .timeline import Timeline

if TYPE_CHECKING:
    from .ble import VirtualBLE

_IRQ_SCAN_RESULT = 5
_PACKET_S = 256e-6  # 32 bytes at 1 Mbit/s
_SENDING_S = 1.2e-3  # One packet on each of three channels, during which the sender is deaf.
_CAPTURE_DB = 6  # A packet this much stronger than its rival survives the collision.
_MOVE_S = 0.2
_STRANGER = -1


class Air:
    def __init__(self, scene: Scene, count: int, seed: int) -> None:
        self.scene = scene
        self.timeline = Timeline()
        self.random = random.Random(f"air {seed}")
        self.room = Room(scene, count, np.random.default_rng(scene.layout))
        self.radios: list[VirtualBLE] = []
        self.ideal = scene.loss is not None
        self._loss_factor = 1.0
        self._links: list[list[tuple[VirtualBLE, float]]] = []
        self._margins_db: list[list[float]] = []
        self._recent: deque[tuple[float, int]] = deque(maxlen=12)
        self._moving = False
        for _ in range(scene.faults.strangers):
            self._stranger(self.random.randbytes(6), self.random.uniform(0.1, 2), first=True)

    def scale_loss(self, factor: float) -> None:
        """Make every link this many times as lossy, from now on."""
        self._loss_factor = factor
        self._links = []

    def drive(self, board: int, side: int, level: int) -> None:
        self.room.motors[board, side] = level
        if level and not self._moving:
            self._moving = True
            self.timeline.after(_MOVE_S, self._move)

    def transmit(self, sender: int, address: bytes, adv_type: int, data: bytes) -> None:
        if self.ideal:
            self._deliver(self._hearers(sender), address, adv_type, data)
            return
        packet = (self.timeline.time, sender)
        self._recent.append(packet)
        self.timeline.after(_PACKET_S, partial(self._land, packet, address, adv_type, data))

    def _land(self, packet: tuple[float, int], address: bytes, adv_type: int, data: bytes) -> None:
        began, sender = packet
        hearers = self._hearers(sender)
        for other_began, other in self._recent:
            if other_began < began - _SENDING_S or (other_began, other) == packet:
                continue
            hearers = [link for link in hearers if link[0].index != other]
            if other_began > began - _PACKET_S:
                ours, theirs = self._margins_db[sender], self._margins_db[other]
                hearers = [
                    link
                    for link in hearers
                    if ours[link[0].index] - theirs[link[0].index] > _CAPTURE_DB
                ]
        self._deliver(hearers, address, adv_type, data)

    def _deliver(
        self, hearers: "list[tuple[VirtualBLE, float]]", address: bytes, adv_type: int, data: bytes
    ) -> None:
        draw = self.random.random
        with memoryview(address) as address_view, memoryview(data) as data_view:
            event = [0, address_view, adv_type, -60, data_view]
            for radio, loss in hearers:
                if draw() >= loss and (listener := radio.listener):
                    try:
                        listener(_IRQ_SCAN_RESULT, event)
                    except Exception as error:
                        radio.drop_handler(error)
            event.clear()  # On a board all of this dangles now. Here, using it raises.

    def _hearers(self, sender: int) -> "list[tuple[VirtualBLE, float]]":
        if not self._links:
            margins_db = self.room.margins_db()
            losses = (self.room.losses(margins_db) * self._loss_factor).tolist()
            self._links = [
                [link for link in zip(self.radios, row, strict=True) if link[0].index != index]
                for index, row in enumerate(losses)
            ]
            # A last row for the strangers, who are all at the edge of the range.
            self._links.append([(radio, 0.5) for radio in self.radios])
            self._margins_db = [*margins_db.tolist(), [0.0] * len(self.radios)]
        return self._links[sender]

    def _move(self) -> None:
        self.room.move(_MOVE_S)
        self._links = []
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
