"""A Bluetooth adapter on the virtual air, as back ends for the real BleakScanner and BleakClient.

It is as awkward as the worst host: repeats are dropped, addresses are hidden, and the MTU is 23.
"""

import asyncio
import uuid
from collections import deque
from collections.abc import Callable
from typing import Any

from bleak.backends.characteristic import BleakGATTCharacteristic
from bleak.backends.client import BaseBleakClient
from bleak.backends.scanner import AdvertisementData, BaseBleakScanner
from bleak.backends.service import BleakGATTService, BleakGATTServiceCollection
from bleak.exc import BleakError

from ssf_swarm.fleet.untethered import Adapter

from .ble import VirtualBLE
from .gatt import DEFAULT_MTU, Central
from .swarm import Swarm

_CONNECTION_INTERVAL_S = 0.015
_CONNECT_S = 0.3
_PROPERTIES: dict[int, Any] = {0x02: "read", 0x08: "write", 0x10: "notify"}


class VirtualAdapter(Adapter):
    def __init__(self, swarm: Swarm, mtu: int = DEFAULT_MTU) -> None:
        super().__init__()
        self.clock = swarm.clock
        self.mtu = mtu
        self.lock = swarm.air.timeline.lock
        self.radios = {
            str(uuid.uuid5(uuid.NAMESPACE_OID, radio.address.hex())).upper(): radio
            for radio in swarm.air.radios
        }
        self.scanners: list[_Scanner] = []
        self.callbacks: deque[Callable[[], None]] = deque()
        self.scanner_backend = type("VirtualScanner", (_Scanner,), {"adapter": self})
        self.client_backend = type("VirtualClient", (_Client,), {"adapter": self})

    async def pause(self, seconds: float) -> None:
        self.clock.sleep(seconds)
        for scanner in self.scanners:
            scanner.sweep()
        while self.callbacks:
            self.callbacks.popleft()()
        await asyncio.sleep(0)


class _Scanner(BaseBleakScanner):
    adapter: VirtualAdapter

    def __init__(self, detection_callback: Any, service_uuids: Any, *_: Any, **__: Any) -> None:
        super().__init__(detection_callback, service_uuids)
        self._last: dict[str, bytes] = {}

    async def start(self) -> None:
        self.seen_devices, self._last = {}, {}
        self.adapter.scanners.append(self)

    async def stop(self) -> None:
        self.adapter.scanners.remove(self)

    def sweep(self) -> None:
        for address, radio in self.adapter.radios.items():
            data = radio.on_air()
            if data is not None and data != self._last.get(address):
                self._last[address] = data
                advert = AdvertisementData(None, _manufacturer_data(data), {}, [], None, -60, ())
                device = self.create_or_update_device(address, address, None, None, advert)
                self.call_detection_callbacks(device, advert)


def _manufacturer_data(data: bytes) -> dict[int, bytes]:
    found = {}
    while data and data[0]:
        field, data = data[1 : 1 + data[0]], data[1 + data[0] :]
        if field[:1] == b"\xff" and len(field) >= 3:
            found[int.from_bytes(field[1:3], "little")] = field[3:]
    return found


class _Client(BaseBleakClient):
    adapter: VirtualAdapter
    _radio: VirtualBLE | None = None

    @property
    def mtu_size(self) -> int:
        return self.adapter.mtu

    @property
    def is_connected(self) -> bool:
        return self._radio is not None

    async def connect(self, pair: bool, **kwargs: Any) -> None:
        adapter, radio = self.adapter, self.adapter.radios[self.address]
        self._subscribers: dict[int, Callable[[bytearray], None]] = {}
        until = adapter.clock.now() + self._timeout
        while not self._radio:
            await adapter.pause(_CONNECT_S)
            with adapter.lock:
                if radio.on_air() is not None and radio.connectable:
                    self._radio = radio
                    radio.accept(Central(adapter.mtu, self._notified, self._lost))
                elif adapter.clock.now() > until:
                    raise TimeoutError
        self.services = services = BleakGATTServiceCollection()
        for handle, found in radio.characteristics.items():
            service = services.get_service(found.service)
            if service is None:
                services.add_service(service := BleakGATTService(None, handle - 1, found.service))
            properties = [name for flag, name in _PROPERTIES.items() if found.flags & flag]
            services.add_characteristic(
                BleakGATTCharacteristic(
                    None, handle, found.uuid, properties, lambda: adapter.mtu - 3, service
                )
            )

    async def disconnect(self) -> None:
        with self.adapter.lock:
            if self._radio:
                self._radio.break_connection()

    async def read_gatt_char(self, characteristic: BleakGATTCharacteristic, **_: Any) -> bytearray:
        radio = await self._exchange(characteristic, "read")
        return bytearray(radio.gatts_read(characteristic.handle))

    async def write_gatt_char(
        self, characteristic: BleakGATTCharacteristic, data: Any, response: bool
    ) -> None:
        radio = await self._exchange(characteristic, "write")
        with self.adapter.lock:
            radio.receive_write(characteristic.handle, bytes(data))

    async def start_notify(
        self, characteristic: BleakGATTCharacteristic, callback: Any, **_: Any
    ) -> None:
        await self._exchange(characteristic, "notify")
        self._subscribers[characteristic.handle] = callback

    async def stop_notify(self, characteristic: BleakGATTCharacteristic) -> None:
        self._subscribers.pop(characteristic.handle, None)

    async def _unsupported(self, *_: Any, **__: Any) -> Any:
        raise BleakError("the virtual adapter has no pairing and no descriptors")

    pair = unpair = read_gatt_descriptor = write_gatt_descriptor = _unsupported

    async def _exchange(self, characteristic: BleakGATTCharacteristic, need: str) -> VirtualBLE:
        await self.adapter.pause(2 * _CONNECTION_INTERVAL_S)
        if self._radio is None:
            raise BleakError("Not connected")
        if need not in characteristic.properties:
            raise BleakError(f"{need} not permitted")
        return self._radio

    def _notified(self, handle: int, data: bytes) -> None:
        if subscriber := self._subscribers.get(handle):
            self.adapter.callbacks.append(lambda: subscriber(bytearray(data)))

    def _lost(self) -> None:
        self._radio = None
        if self._disconnected_callback:
            self.adapter.callbacks.append(self._disconnected_callback)
