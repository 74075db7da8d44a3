"""Features that only a user's protocol file has: parameters, a sensor and logged variables."""

import json
import struct

from .compat import TYPE_CHECKING, const
from .noise import BITS
from .settings import PARAMETERS, SENSOR

if TYPE_CHECKING:
    from typing import Any, Callable, Iterator

MAX_LOGGED = const(4)
MAX_VALUE = const(0xFFFFFFF)  # The largest absolute value of a logged variable.


def for_file(
    names: "dict[str, Any]", options: "dict[int, bytes]", bits: "Callable[[int], int]", senses: bool
) -> "Extras | None":
    """Check a file's constants and set its parameters. None if it has no sensor and no LOGGED."""
    if names["SYMBOLS"] not in (2, 3, 4) or names.get("OPINIONS", 2) not in (2, 3, 4):
        raise ValueError("SYMBOLS and OPINIONS must be 2, 3 or 4")
    if PARAMETERS in options:
        names["PARAMETERS"].update(json.loads(options[PARAMETERS]))
    senses = senses or SENSOR in options
    return Extras(names, options, bits, senses) if senses or "LOGGED" in names else None


class Extras:
    def __init__(
        self,
        names: "dict[str, Any]",
        options: "dict[int, bytes]",
        bits: "Callable[[int], int]",
        senses: bool,
    ) -> None:
        self._bits, self.senses = bits, senses
        sensor = options.get(SENSOR, b"")
        self._thresholds = struct.unpack("<%dH" % (len(sensor) // 2), sensor)
        self._names = names.get("LOGGED", ())[:MAX_LOGGED]
        self.values = [0] * len(self._names)

    def reading(self, sensor: "Iterator[int] | None") -> int:
        """The hook's reading, which is −1 if the hook has failed.

        A board with no sensor draws one from the SENSOR option's chances.
        """
        if sensor:
            return next(sensor)
        reading, draw = 0, self._bits(BITS)
        while reading < len(self._thresholds) and draw >= self._thresholds[reading]:
            reading += 1
        return reading

    def read_back(self, agent: "Any") -> None:
        for at in range(len(self._names)):
            self.values[at] = _whole(getattr(agent, self._names[at]), self._names[at])


def _whole(value: "Any", name: str) -> int:
    if (type(value) is int or type(value) is bool) and -MAX_VALUE <= value <= MAX_VALUE:
        return int(value)
    raise ValueError("%s became %r" % (name, value))
