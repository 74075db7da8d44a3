"""A simulated Bluetooth adapter, as back ends for the real BleakScanner and BleakClient.

It copies the worst behaviour of real hosts: it drops repeated advertisements, hides addresses, and
always reports an MTU of 23. With `virtual` boards, its event loop runs on simulated time.
"""

import asyncio
import math
import random
import selectors
import uuid
from dataclasses import replace
from functools import partial
from typing import Any, Protocol, cast

from bleak.backends.characteristic import BleakGATTCharacteristic
from bleak.backends.client import BaseBleakClient
from bleak.backends.scanner import AdvertisementData, BaseBleakScanner
from bleak.backends.service import BleakGATTService, BleakGATTServiceCollection
from bleak.exc import BleakError

from ssf_swarm.fleet.base import Clock
from ssf_swarm.fleet.ble.fleet import Adapter
from ssf_swarm.virtual.air import Air
from ssf_swarm.virtual.timeline import Timeline

from .connection import TIMINGS, VirtualConnection
from .gatt import DEFAULT_MTU
from .stack import VirtualBLE

_SWEEP_S = 0.1  # how often a scan reports advertisements
_LOOK_S = 0.01  # how often a connection attempt checks for an advertisement
_LONGEST_STEP_S = 0.25  # Simulated seconds. The loop can handle Ctrl-C only between steps.
_SCAN_REQUESTS = 1 / 3  # The host scans one channel of the three at a time.
_PROPERTIES: dict[int, Any] = {2: "read", 4: "write-without-response", 8: "write", 16: "notify"}


class _InTheRoom(Protocol):
    air: Air
    clock: Clock


class VirtualAdapter(Adapter):
    def __init__(self, swarm: _InTheRoom, mtu: int | None = None) -> None:
        super().__init__()
        self.air = air = swarm.air
        self.clock = swarm.clock
        if self.clock is air.timeline:
            self.new_loop = partial(_VirtualLoop, air.timeline)
        self.timings = TIMINGS[air.scene.adapter]
        if interval_ms := air.scene.connection_interval_ms:
            self.timings = replace(self.timings, interval_s=interval_ms / 1000)
        self.mtu = mtu or air.scene.mtu
        self.opening = asyncio.Lock()
        self.links: list[VirtualConnection] = []
        self.heard_at: dict[str, float] = {}
        with air.timeline.lock:
            self.random = random.Random(air.random.random())
        self.radios: dict[str, VirtualBLE] = {}
        for radio in cast(list[VirtualBLE], air.radios):
            self.radios[str(uuid.uuid5(uuid.NAMESPACE_OID, radio.address.hex())).upper()] = radio
            radio.has_host = True
        self.scanner_backend = type("VirtualScanner", (_ScannerBackend,), {"adapter": self})
        self.client_backend = type("VirtualClient", (_ClientBackend,), {"adapter": self})

    def hears_one_of(self, packets: int) -> bool:
        return packets > 0 and self.random.random() >= self.timings.missed**packets

    async def open_link(self, radio: VirtualBLE) -> VirtualConnection:
        """Connect at the next connectable advertisement that is not missed."""
        while True:
            before = radio.packets
            await asyncio.sleep(_LOOK_S)
            self.links = [link for link in self.links if not link.closed.is_set()]
            if len(self.links) >= self.timings.connections:
                continue  # bleak hides BlueZ's refusal, and tries again until its own time-out.
            with self.air.timeline.lock:
                inviting = radio.connectable and radio.on_air() is not None
                if inviting and self.hears_one_of(radio.packets - before):
                    self.links.append(
                        VirtualConnection(self.air, radio, self.timings, self.mtu, self.random)
                    )
                    return self.links[-1]


class _VirtualLoop(asyncio.SelectorEventLoop):
    """An event loop that advances the simulation where a real one would wait."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        super().__init__(_Stepper(timeline))

    def time(self) -> float:
        return self._timeline.now()


class _Stepper(selectors.SelectSelector):
    def __init__(self, timeline: Timeline) -> None:
        super().__init__()
        self._timeline = timeline

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        self._timeline.sleep(_LONGEST_STEP_S if timeout is None else min(timeout, _LONGEST_STEP_S))
        return []


class _ScannerBackend(BaseBleakScanner):
    adapter: VirtualAdapter

    def __init__(self, detection_callback: Any, service_uuids: Any, *_: Any, **__: Any) -> None:
        super().__init__(detection_callback, service_uuids)

    async def start(self) -> None:
        self.seen_devices = {}
        self.adapter.air.scan_requests = _SCAN_REQUESTS * (1 - self.adapter.timings.missed)
        self._scan = asyncio.create_task(self._sweep())

    async def stop(self) -> None:
        self.adapter.air.scan_requests = 0
        self._scan.cancel()

    async def _sweep(self) -> None:
        radios = self.adapter.radios
        last: dict[str, tuple[bytes | None, float]] = dict.fromkeys(radios, (None, -math.inf))
        while True:
            before = [radio.packets for radio in radios.values()]
            await asyncio.sleep(_SWEEP_S)
            for (address, radio), packets in zip(radios.items(), before, strict=True):
                data = radio.on_air()
                (before_data, at) = last[address]
                now = self.adapter.clock.now()
                if data in (None, before_data) or now - at < self.adapter.timings.duplicates_s:
                    continue
                if self.adapter.hears_one_of(radio.packets - packets):
                    last[address] = (data, now)
                    self.adapter.heard_at[address] = now
                    found = _manufacturer_data(data or b"")
                    advert = AdvertisementData(None, found, {}, [], None, -60, ())
                    device = self.create_or_update_device(address, address, None, None, advert)
                    self.call_detection_callbacks(device, advert)


def _manufacturer_data(data: bytes) -> dict[int, bytes]:
    found = {}
    while data and data[0]:
        field = data[1 : 1 + data[0]]
        data = data[1 + data[0] :]
        if field[:1] == b"\xff" and len(field) >= 3:
            found[int.from_bytes(field[1:3], "little")] = field[3:]
    return found


class _ClientBackend(BaseBleakClient):
    adapter: VirtualAdapter
    _link: VirtualConnection | None = None

    @property
    def mtu_size(self) -> int:
        return DEFAULT_MTU

    @property
    def is_connected(self) -> bool:
        return self._link is not None

    async def connect(self, pair: bool, **kwargs: Any) -> None:
        adapter = self.adapter
        radio = self.adapter.radios[self.address]
        if adapter.clock.now() - adapter.heard_at[self.address] > adapter.timings.forgets_after_s:
            raise BleakError(f"device 'dev_{self.address}' not found")
        try:
            async with asyncio.timeout(self._timeout), adapter.opening:
                self._link = link = await adapter.open_link(radio)
                link.on_closed = self._lost
                await link.discover()
        except BaseException:
            await self.disconnect()
            raise
        self.services = services = BleakGATTServiceCollection()
        for handle, found in list(radio.characteristics.items()):
            service = services.get_service(found.service)
            if service is None:
                services.add_service(service := BleakGATTService(None, handle - 1, found.service))
            properties = [name for flag, name in _PROPERTIES.items() if found.flags & flag]
            services.add_characteristic(
                BleakGATTCharacteristic(
                    None, handle, found.uuid, properties, lambda: DEFAULT_MTU - 3, service
                )
            )

    async def disconnect(self) -> None:
        if link := self._link:
            if not self.adapter.air.scene.faults.link_lingers:
                await link.disconnect()
            self._lost()

    async def read_gatt_char(self, characteristic: BleakGATTCharacteristic, **_: Any) -> bytearray:
        return bytearray(await self._permit(characteristic, "read").read(characteristic.handle))

    async def write_gatt_char(
        self, characteristic: BleakGATTCharacteristic, data: Any, response: bool
    ) -> None:
        link = self._permit(characteristic, "write" if response else "write-without-response")
        await (link.write if response else link.post)(characteristic.handle, bytes(data))

    async def start_notify(
        self, characteristic: BleakGATTCharacteristic, callback: Any, **_: Any
    ) -> None:
        await self._permit(characteristic, "notify").subscribe(characteristic.handle, callback)

    async def stop_notify(self, characteristic: BleakGATTCharacteristic) -> None:
        await self._permit(characteristic, "notify").subscribe(characteristic.handle, None)

    async def _unsupported(self, *_: Any, **__: Any) -> Any:
        raise BleakError("the virtual adapter has no pairing and no descriptors")

    pair = unpair = read_gatt_descriptor = write_gatt_descriptor = _unsupported

    def _permit(self, characteristic: BleakGATTCharacteristic, need: str) -> VirtualConnection:
        if self._link is None:
            raise BleakError("Not connected")
        if need not in characteristic.properties:
            raise BleakError(f"{need} not permitted")
        return self._link

    def _lost(self) -> None:
        link = self._link
        self._link = None
        self.adapter.heard_at[self.address] = self.adapter.clock.now()
        if link and self._disconnected_callback:
            self._disconnected_callback()
