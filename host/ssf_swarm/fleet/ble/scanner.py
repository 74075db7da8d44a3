"""Scans for boards' advertisements: which boards are in range, and the status of each.

Advertisements are not signed. So they are used to decide which board to connect to, and for the
live view, but never for the record.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from bleak import BleakScanner
from bleak.backends.device import BLEDevice
from bleak.backends.scanner import AdvertisementData
from bleak.exc import BleakBluetoothNotAvailableError

from ssf_node import advert, encoding
from ssf_swarm.errors import BoardError, Reason, logged, warn
from ssf_swarm.fleet.base import Clock
from ssf_swarm.fleet.status_byte import StatusByte
from ssf_swarm.log import Log

from .connection import BLEAK_ERRORS

_LOOK_S = 0.05  # How often to check whether a scan has heard enough.
# How often to restart the scan. Linux reports a device once in a scan, even if its advertisement
# changes.
_RESTART_S = 1.0
FRESH_SCAN_S = 1.0  # Long enough for ten beacons from each board.


_log = Log(__name__)


@dataclass(frozen=True)
class ScanResult:
    device: BLEDevice
    swarm: int
    status: StatusByte
    at: float


class Scanner:
    def __init__(self, backend: Any, clock: Clock) -> None:
        self._backend = backend
        self._clock = clock
        self._scanner: BleakScanner | None = None
        self._started_at = 0.0
        self.results: dict[str, ScanResult] = {}

    async def open(self) -> None:
        try:
            await self._start()
        except BleakBluetoothNotAvailableError as error:
            raise BoardError(
                f"Bluetooth is not available: {str(error.args[0]).rstrip('.')}. "
                "Plug in an adapter, turn Bluetooth on, or use cables.",
                Reason.NO_ADAPTER,
            ) from error
        except BLEAK_ERRORS as error:
            raise BoardError(
                f"no Bluetooth adapter can be reached ({error}). Check that there is one and that "
                "Bluetooth is on, or use cables.",
                Reason.NO_ADAPTER,
            ) from error

    async def listen(self, seconds: float, enough: Callable[[], bool] | None = None) -> None:
        until = self._clock.now() + seconds
        while (left_s := until - self._clock.now()) > 1e-6 and not (enough and enough()):
            if self._clock.now() - self._started_at >= _RESTART_S:
                await self.stop()
            try:
                await self._start()
            except BLEAK_ERRORS as error:  # Not fatal: the boards run on, and need no scan.
                warn(f"cannot scan for the boards' status ({error}).")
            await asyncio.sleep(min(left_s, _LOOK_S if enough and self._scanner else _RESTART_S))

    async def present(self, expected: set[str | None]) -> set[str]:
        """The boards that were heard just now. Scans only if some that are `expected` were not."""
        since = self._clock.now() - FRESH_SCAN_S
        heard = {id for id, seen in self.results.items() if seen.at > since}
        if missing := expected - heard:
            heard.update(await self.fresh_scan(lambda fresh: missing <= fresh.keys()))
        return heard

    async def fresh_scan(
        self, enough: Callable[[dict[str, ScanResult]], bool]
    ) -> dict[str, ScanResult]:
        """The boards that are advertising now. Restarts the scan, since a scan drops repeats."""
        await self.stop()
        earlier = dict(self.results)

        def present() -> dict[str, ScanResult]:
            return {id: seen for id, seen in self.results.items() if seen is not earlier.get(id)}

        await self.listen(FRESH_SCAN_S, lambda: enough(present()))
        return present()

    async def stop(self) -> None:
        scanner = self._scanner
        self._scanner = None
        if scanner:
            with logged(_log, "stopping the scan", *BLEAK_ERRORS):
                await scanner.stop()

    async def _start(self) -> None:
        if self._scanner is None:
            scanner = BleakScanner(self._heard, backend=self._backend)
            await scanner.start()
            self._scanner = scanner
            self._started_at = self._clock.now()

    def _heard(self, device: BLEDevice, advertisement: AdvertisementData) -> None:
        if found := encoding.parse_advertisement(
            advertisement.manufacturer_data.get(advert.COMPANY, b"")
        ):
            swarm, board, status = found
            if (id := f"{board:06x}") not in self.results:
                _log.info("heard board %s at %d dBm", id, advertisement.rssi)
            self.results[id] = ScanResult(device, swarm, StatusByte(status), self._clock.now())
