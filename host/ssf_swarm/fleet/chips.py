"""Recognises the supported chips by the names that MicroPython reports, and their reserved pins."""

import re

_SIMULATED = {"virtual": "virtual", "linux": "micropython", "darwin": "micropython"}
_PORTS = ("esp32", "rp2")

# A family's name begins its members' names, as in ESP32-D2WD, ESP32-S3-FN8 and RP2350-RISCV.
_FAMILY = re.compile(r"\b(esp32[-_ ]?[schp]\d+|esp32|rp2040|rp2350|pico$)")
# The pins of the console, flash and radio, which MicroPython will drive if asked.
_RESERVED = {
    "esp32": {1, 3, *range(6, 12)},
    "esp32s3": {19, 20, *range(26, 33), 43, 44},
    "esp32c3": set(range(12, 22)),
    "esp32c6": {12, 13, 16, 17, *range(24, 31)},
    **{name: {23, 24, 25, 29} for name in ("rp2040", "rp2350", "pico")},
}


def family(chip: str) -> str | None:
    """The chip's family, from a name such as "Generic ESP32 module with ESP32-D2WD"."""
    # The chip follows "with". If `hello` cut a long name short, use the board's name before it.
    found = _FAMILY.search(chip.lower().rpartition(" with ")[2]) or _FAMILY.search(chip.lower())
    return re.sub("[-_ ]", "", found[1]) if found else None


def kind_of(platform: str, chip: str) -> str:
    """The kind of a board: `hardware` only for a known chip on MicroPython's esp32 or rp2 port."""
    if platform in _PORTS and family(chip):
        return "hardware"
    return _SIMULATED.get(platform, "unknown")


def reserved_pins(chip: str) -> set[int]:
    return _RESERVED.get(family(chip) or "", set())
