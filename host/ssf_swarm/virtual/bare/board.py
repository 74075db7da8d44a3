"""A simulated board with no MicroPython. It boots as a `micropython` board once it has an image."""

import os
import selectors
import shutil
from contextlib import suppress
from pathlib import Path

from ssf_swarm.fleet.install import drives
from ssf_swarm.fleet.install.images import CHIPS, chip_of
from ssf_swarm.virtual.air import Air
from ssf_swarm.virtual.chassis import ResetCause
from ssf_swarm.virtual.unix_port.board import ProcessBoard

from .serial_loader import SerialLoader

_CHIPS = {"esp32": ("ESP32", "ESP32-C3", "ESP32-S3", "ESP32-C6"), "pico": ("RP2040", "RP2350")}
_SYNC = b"\x07\x07\x12\x20" + b"\x55" * 32
_RESET_S = 1.0  # This much silence after a verified write is taken as a reset by the host.
_CHECK_S = 0.1  # The time between two checks for an installed image.


class BareBoard(ProcessBoard):
    """An ESP32 appears as a serial boot loader. A Pico appears as a USB drive, with no port yet."""

    def __init__(self, air: Air, seed: int, folder: Path, selector: selectors.BaseSelector) -> None:
        super().__init__(air, seed, folder, selector)
        kinds = _CHIPS[self.profile]
        index = self.ble.index
        self.chip = CHIPS[kinds[index // (1 + (air.scene.profile == "mixed")) % len(kinds)]]
        self.has_micropython = False
        self.loader = SerialLoader(self.chip) if self.profile == "esp32" else None
        self.drive = None if self.loader else folder.with_name(f"drive-{index}")
        self._heard_at = 0.0
        self.next_port_name: str | None = None
        """The port's name once it has MicroPython, if that differs. `port_name` must be a link."""
        if self.drive:
            self.port_name = str(folder.with_name(f"port-{index}"))
            self.drive.mkdir()
            board_id = next(id for id, chip in drives.BOARD_IDS.items() if chip is self.chip)
            (self.drive / drives.INFO).write_text(f"UF2 Bootloader v3.0\nBoard-ID: {board_id}\n")
        air.timeline.after(_CHECK_S, self._check_for_image)

    def reboot(self, cause: ResetCause = "power") -> None:
        if self.has_micropython:
            super().reboot(cause)

    def _receive(self, data: bytes) -> None:
        if self.has_micropython and self.loader and _SYNC in data:
            # A pseudo-terminal has no lines by which esptool could reset the chip into its loader.
            self.power_off()
            self.has_micropython = False
            self._air.timeline.after(_CHECK_S, self._check_for_image)
        if self.has_micropython or not self.loader:
            super()._receive(data)
            return
        if reply := self.loader.receive(data):
            self._heard_at = self._air.timeline.time
        while reply:
            reply = reply[os.write(self._port, reply) :]

    def _check_for_image(self) -> None:
        if not self._has_an_image():
            self._air.timeline.after(_CHECK_S, self._check_for_image)
            return
        if self.drive:
            shutil.rmtree(self.drive)
            os.symlink(os.ttyname(self._users_end), self.port_name)
        elif self.next_port_name:
            os.rename(self.port_name, self.next_port_name)
            self.port_name = self.next_port_name
        self.has_micropython = True
        self.reboot()

    def _has_an_image(self) -> bool:
        if loader := self.loader:
            is_reset = loader.verified and self._air.timeline.time > self._heard_at + _RESET_S
            loader.verified &= not is_reset
            return is_reset and loader.can_boot()
        for file in Path(str(self.drive)).glob("*.uf2"):
            with suppress(OSError, ValueError):  # A Pico silently ignores another chip's image.
                if chip_of(file.read_bytes()) is self.chip:
                    return True
        return False
