"""Control frames on the serial console.

The board speaks only when asked, and holds one reply at most, so it keeps its pace with no host.
"""

from .basics import TYPE_CHECKING
from .control import Lines

if TYPE_CHECKING:
    from typing import Callable

    from .hardware import Hardware


class Console:
    def __init__(self, hardware: "Hardware", answer: "Callable[[bytes], bytes]") -> None:
        self._hardware = hardware
        self._answer = answer
        self._lines = Lines()
        self.unsent = b""

    def poll(self) -> None:
        data = self._hardware.read()
        if data:
            for line in self._lines.feed(data):
                self.unsent = self._answer(line) or self.unsent
        if self.unsent:
            self.unsent = self.unsent[self._hardware.write(self.unsent) :]
