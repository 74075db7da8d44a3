"""The GATT server of the simulated `bluetooth.BLE`: the firmware's calls, and the central's."""

import errno
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from ssf_swarm.virtual.air import Air
from ssf_swarm.virtual.scene import Profile

_IRQ_CONNECT = 1
_IRQ_DISCONNECT = 2
_IRQ_WRITE = 3
_IRQ_MTU = 21
DEFAULT_MTU = 23
_NOTIFY_BUFFERS = 8  # How many notifications the controller can buffer: a guess.
_QUEUED_BYTES = 44  # The overhead of BTstack and of the heap, for each queued notification.
# NimBLE reads the central's features first, so it reports a connection this many intervals late.
_UNREPORTED_INTERVALS = (1, 3)


@dataclass
class Characteristic:
    service: str
    uuid: str
    flags: int
    value: bytes = b""
    size: int = 20


@dataclass
class Central:
    mtu: int
    on_notify: Callable[[int, bytes], None]
    on_disconnect: Callable[[], None]
    interval_s: float = 0.0
    waiting: Callable[[], list[int]] = list
    """The sizes of the notifications that have not yet been sent to this central."""
    on_fade: Callable[[], None] | None = None
    """Makes the link fall silent. If None, both ends notice a broken link at once."""
    told_to_go: bool = False
    """Whether the disconnection was orderly. If not, the central waits for its timeout."""


class GattServer(ABC):
    def __init__(self, air: Air, profile: Profile) -> None:
        self._air = air
        self.profile = profile
        self._faults = air.scene.faults
        self.characteristics: dict[int, Characteristic] = {}
        self.on_activity: Callable[[], None] = lambda: None
        self._central: Central | None = None
        self._connection = 0
        self._reported = self._lost_by_stack = False
        self.busy_until: Callable[[], float] = lambda: 0.0
        """When the firmware's current work ends. A notification cannot leave before then."""
        self.leaked = 0
        """Bytes of the board's heap that BTstack will never free."""

    @property
    def connected(self) -> bool:
        return self._central is not None

    # What the firmware calls.

    def gatts_register_services(self, services: Any, /) -> list[list[int]]:
        self._require_active()
        if self._busy():
            raise OSError(errno.EBUSY, "scanning or advertising")
        self.characteristics = {}
        handles: list[list[int]] = []
        for service, characteristics in services:
            handles.append([])
            for uuid, flags in characteristics:
                handles[-1].append(16 + 2 * len(self.characteristics))
                self.characteristics[handles[-1][-1]] = Characteristic(service, uuid, flags)
        return handles

    def gatts_set_buffer(self, handle: int, size: int, /) -> None:
        self._lookup(handle).size = size

    def gatts_read(self, handle: int, /) -> bytes:
        return self._lookup(handle).value

    def gatts_write(self, handle: int, data: bytes, /) -> None:
        self._require_active()
        self._lookup(handle).value = bytes(data)

    def gatts_notify(self, connection: int, handle: int, data: bytes, /) -> None:
        if self._central is None or connection != self._connection or self._lost_by_stack:
            raise OSError(
                errno.EINVAL if self.profile == "pico" else errno.ENOTCONN, "not connected"
            )
        full = self.profile == "esp32" and len(self._central.waiting()) >= _NOTIFY_BUFFERS
        if full or self._happens(self._faults.notify_fails):
            raise OSError(errno.ENOMEM, "out of buffers")
        self._central.on_notify(handle, bytes(data[: self._central.mtu - 3]))

    def gap_disconnect(self, connection: int, /) -> bool:
        central = self._central
        if central is None or connection != self._connection or self._lost_by_stack:
            return self.profile == "pico"
        self._after(central.interval_s, partial(self.end_connection, central))
        return True

    # What a central does.

    def accept(self, central: Central) -> None:
        self._central = central
        self._connection += 1
        unreported = self.profile == "esp32" and self._happens(self._faults.unreported_connections)
        self._reported = self._lost_by_stack = unreported
        self._on_connect()
        late = self._air.random.uniform(*_UNREPORTED_INTERVALS) if self.profile == "esp32" else 0
        self._after(late * central.interval_s, partial(self._report, central))

    def receive_write(self, handle: int, data: bytes) -> None:
        if self._central is None or self._happens(self._faults.connection_breaks):
            self.lose_link()
            return
        self._report(self._central)
        # A longer write goes in pieces, and BTstack puts each of them at offset 0.
        piece = self._central.mtu - 5
        if len(data) > self._central.mtu - 3:
            data = data[(len(data) - 1) // piece * piece :]
        characteristic = self._lookup(handle)
        characteristic.value = data[: characteristic.size]
        self._tell(_IRQ_WRITE, handle)

    def end_connection(self, central: Central) -> None:
        if central is self._central:
            central.told_to_go = True
            self.break_connection()

    def lose_link(self) -> None:
        """Lose the link with no orderly disconnection, as when a robot drives out of range."""
        if self._central and self._central.on_fade:
            self._central.on_fade()
        else:
            self.break_connection()

    def break_connection(self) -> None:
        if central := self._central:
            self._report(central)
            # With its buffers full, BTstack queues copies on the heap, and frees only those sent.
            self.leaked += sum(_QUEUED_BYTES + size for size in central.waiting()[_NOTIFY_BUFFERS:])
            self._central = None
            central.on_disconnect()
            if self._lost_by_stack:
                return
            self._tell(_IRQ_DISCONNECT, 0, b"\0" * 6)

    def _report(self, central: Central) -> None:
        if central is self._central and not self._reported:
            self._reported = True
            if central.mtu != DEFAULT_MTU:
                # Some versions of NimBLE report the MTU before the connection.
                self._tell(_IRQ_MTU, central.mtu)
            self._tell(_IRQ_CONNECT, 0, b"\0" * 6)

    def _after(self, delay_s: float, action: Callable[[], None]) -> None:
        if delay_s:
            self._air.timeline.after(delay_s, action)
        else:
            action()

    def _tell(self, event: int, *data: object) -> None:
        self._raise_irq(event, [self._connection, *data])
        self.on_activity()

    def _forget_services(self) -> None:
        self.characteristics = {}
        self.break_connection()

    def _lookup(self, handle: int) -> Characteristic:
        if handle not in self.characteristics:
            raise OSError(errno.EINVAL, "no such handle")
        return self.characteristics[handle]

    def _happens(self, chance: float) -> bool:
        return chance > 0 and self._air.random.random() < chance

    @abstractmethod
    def _raise_irq(self, event: int, data: list[Any]) -> None: ...

    @abstractmethod
    def _require_active(self) -> None: ...

    @abstractmethod
    def _on_connect(self) -> None: ...

    @abstractmethod
    def _busy(self) -> bool: ...
