"""The seconds that a simulated board pays for its flash, for hashing and for compiling.

docs/simulator.md says where each figure comes from. They are estimates of real parts, and are never
to be tuned to meet a target.
"""

import ast
import math
import warnings
from dataclasses import astuple, dataclass, replace

from .scene import Profile

CPU_SPEED = {"pico": 1.0, "esp32": 160 / 125}  # By their clocks alone: no ESP32 was measured.

_BLOCK = 4096
_BOOT_MODULES = 24
_MODULE_BYTES = 1400  # The mean of a build's.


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
    """For the square of a file's constant tuples, since the compiler compares each with all."""
    line: float = 13e-6
    """For a line of the user's code."""

    def look_up(self, path: str) -> float:
        return self.path_part * (path.strip("/").count("/") + 1)

    def write(self, size: int) -> float:
        """A whole file, or an append, for which littlefs copies the last block too."""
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
        """MicroPython looks for a folder, a source file and bytecode, and then opens that."""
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
