"""A discrete-event clock. Time passes only in `sleep`, and events run in a repeatable order."""

import heapq
import itertools
import threading
from collections.abc import Callable

from ssf_swarm.signals import postponed


class Timeline:
    def __init__(self) -> None:
        self.time = 0.0
        self.lock = threading.RLock()
        """Hold it to touch the simulation while a thread advances it in real time."""
        self._agenda: list[tuple[float, int, Callable[..., None], tuple[object, ...]]] = []
        self._order = itertools.count()

    def now(self) -> float:
        return self.time

    def after(self, delay_s: float, action: Callable[..., None], *arguments: object) -> None:
        heapq.heappush(self._agenda, (self.time + delay_s, next(self._order), action, arguments))

    def at(self, moment: float, action: Callable[..., None], *arguments: object) -> None:
        heapq.heappush(self._agenda, (moment, next(self._order), action, arguments))

    def next_in_s(self) -> float:
        return self._agenda[0][0] - self.time if self._agenda else float("inf")

    def sleep(self, seconds: float) -> None:
        until = self.time + max(0.0, seconds)
        agenda = self._agenda
        if not agenda or agenda[0][0] > until:  # As in most steps of a host that awaits a reply.
            self.time = until
            return
        with postponed() as signals:  # The host's Ctrl-C must not land inside a board's firmware.
            while agenda and agenda[0][0] <= until and not signals:
                self.time, _, action, arguments = heapq.heappop(agenda)
                action(*arguments)
        self.time = until
