"""Runs inside a `micropython` board: `select`, whose waits are where IRQs get delivered."""

import host_link
import uselect

POLLIN = uselect.POLLIN
POLLOUT = uselect.POLLOUT


class poll:
    def __init__(self) -> None:
        self._asked = uselect.poll()
        self._or_irq = uselect.poll()
        self._or_irq.register(host_link.stream, POLLIN)

    def register(self, stream: object, events: int) -> None:
        self._asked.register(stream, events)
        self._or_irq.register(stream, events)

    def ipoll(self, timeout_ms: int) -> object:
        if not self._or_irq.poll(timeout_ms) and not host_link.events:
            return ()
        host_link.run_handler()
        return self._asked.ipoll(0)
