"""The time, in seconds, that a simulated board takes for flash access, hashing and compiling.

docs/simulator.md says where each figure comes from. The figures are estimates for real chips.
Do not tune them to meet a performance target.
"""

import ast
import math
import warnings
from dataclasses import astuple, dataclass, replace

from .scene import Profile

CPU_SPEED = {"pico": 1.0, "esp32": 160 / 125}  # From clock rates only: no ESP32 was measured.

_BLOCK = 4096  # The flash's erase block, in bytes.
_BOOT_MODULES = 24  # The modules that the firmware imports at boot.
_MODULE_BYTES = 1400  # The mean size of a build's modules.


@dataclass(frozen=True)
class Costs:
    path_part: float
    """For each part of a path that is looked up: littlefs reads every folder on the way."""
    read_byte: float
    write_byte: float = 5e-6
    erase_block: float = 0.045
    folder_change: float = 0.02
    """For littlefs to commit a change to a folder: a file made, closed, renamed or removed."""
    hash_byte: float = 7e-6
    compile_file: float = 0.035
    compile_byte: float = 27e-6
    tuple_pair: float = 1.5e-6
    """For each pair of tuples in a file: the compiler compares every constant tuple with all."""
    line: float = 13e-6
    """For running one line of the user's code."""

    def look_up(self, path: str) -> float:
        return self.path_part * (path.strip("/").count("/") + 1)

    def write(self, size: int) -> float:
        """The time to write a file. An append costs the same: littlefs copies the last block."""
        return math.ceil(size / _BLOCK) * self.erase_block + size * self.write_byte

    def compile(self, source: str) -> float:
        try:
            with warnings.catch_warnings(action="ignore"):
                nodes = list(ast.walk(ast.parse(source)))
        except (SyntaxError, ValueError):
            nodes = []
        tuples = sum(isinstance(node, ast.Tuple) for node in nodes)
        return self.compile_file + len(source) * self.compile_byte + tuples**2 * self.tuple_pair

    @property
    def load_module(self) -> float:
        """The time for one import: look-ups of a folder, a .py and a .mpy, then open and read."""
        return 4 * self.look_up("ssf/BUILD/ssf_node/NAME") + _MODULE_BYTES * self.read_byte

    @property
    def boot(self) -> float:
        return _BOOT_MODULES * self.load_module


def costs_of(profile: Profile, slowness: float) -> Costs:
    costs = Costs(1.3e-3, 1e-6) if profile == "pico" else Costs(6.6e-3, 2.5e-6)
    of_the_cpu = ("hash_byte", "compile_file", "compile_byte", "tuple_pair", "line")
    costs = replace(
        costs, **{name: getattr(costs, name) / CPU_SPEED[profile] for name in of_the_cpu}
    )
    return Costs(*(slowness * cost for cost in astuple(costs)))
