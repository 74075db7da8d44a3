"""A virtual board's serial console: small buffers, damaged lines, and DTR and RTS."""

import random
from typing import Protocol

from ssf_node.compat import BLOCK, BURST
from ssf_node.node import Node
from ssf_swarm.errors import BoardError, Reason
from ssf_swarm.virtual.ble.stack import VirtualBLE
from ssf_swarm.virtual.scene import Faults, Profile

# Buffer sizes, in bytes.
_INPUT_BUFFER = 260
_OUTPUT_BUFFER = 256
_STALL_S = 0.5


class _PortOwner(Protocol):
    ble: VirtualBLE
    profile: Profile
    node: Node | None

    def reboot(self) -> None: ...
    def power_off(self) -> None: ...
    def wake(self) -> None: ...
    def stall(self, seconds: float) -> None: ...


class VirtualPort:
    def __init__(self, board: _PortOwner, faults: Faults, rng: random.Random) -> None:
        self.name = f"virtual:{board.ble.index}"
        self.problem: BoardError | None = None
        self.openings = 0
        self._board = board
        self._faults = faults
        self._rng = rng
        self._to_board = self._leaving = self._to_host = b""
        self._opening = faults.opening_port if board.profile == "esp32" else "harmless"
        self._lines_high = False

    # The host's end.

    def open(self) -> "VirtualPort":
        self.openings += 1
        self.problem = None
        self._to_host = b""
        self._lines_high = False
        self.toggle_handshake_lines()
        if self._opening == "resets":
            self._board.reboot()
        return self

    def read(self) -> bytes:
        data = self._to_host
        self._to_host = b""
        return data

    def write(self, data: bytes) -> None:
        if self._board.node and not self.problem:
            self._to_board = (self._to_board + self._over_the_wire(data))[:_INPUT_BUFFER]
            self._board.wake()

    def other_reader(self) -> None:
        """Always None: no other program can open a virtual port."""

    def toggle_handshake_lines(self) -> None:
        self._lines_high = not self._lines_high
        if self._opening == "holds in reset":
            (self._board.power_off if self._lines_high else self._board.reboot)()

    def close(self) -> None:
        """Closing the port does not affect the board."""

    def unplug(self) -> None:
        self.problem = BoardError("was unplugged.", Reason.UNPLUGGED)
        self._board.power_off()

    def plug_in(self) -> None:
        self._board.reboot()
        self.open()

    # The board's end.

    def boot(self, text: bytes) -> None:
        self._to_board = b""
        self._leaving = b""
        self._to_host = text

    def print(self, text: bytes) -> None:
        self._to_host += text

    def board_read(self) -> bytes:
        data = self._to_board
        if data:
            self._to_board = data[BLOCK:]
        return data[:BLOCK]

    def board_write(self, data: memoryview) -> int:
        pico = self._board.profile == "pico"
        data = data[: BLOCK if pico else BURST]
        room = max(0, _OUTPUT_BUFFER - len(self._to_host) - len(self._leaving))
        self._leaving += data[:room]
        if len(data) > room or self._leaving.endswith(b"\n"):  # Damage applies to whole lines.
            self._to_host += self._over_the_wire(self._leaving)
            self._leaving = b""
        if len(data) > room and self._faults.write_stalls:
            self._board.stall(_STALL_S)
        elif pico:
            # USB reports a short write. A UART drops the excess silently.
            return min(room, len(data))
        return len(data)

    def _over_the_wire(self, line: bytes) -> bytes:
        rng = self._rng
        if not line or not self._faults.line_damage or rng.random() >= self._faults.line_damage:
            return line
        at = rng.randrange(len(line))
        flipped = line[:at] + bytes((line[at] ^ 1 << rng.randrange(8),)) + line[at + 1 :]
        return rng.choice((b"", line[:at], line[at:], flipped))
