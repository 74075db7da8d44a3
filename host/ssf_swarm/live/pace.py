"""Slows simulated boards down to real time, so that a person can follow the live view."""

import time

from ssf_swarm.snapshot import Snapshot

_LONGEST_S = 1.0  # The longest wait. Longer gaps, such as calibration, have nothing to show.


class Pacer:
    def __init__(self) -> None:
        self._last: tuple[float, float] | None = None  # The fleet's time, and real time.

    def wait_for(self, snapshot: Snapshot) -> None:
        """Sleep until real time catches up with the snapshot. Real boards never need that."""
        due = time.monotonic()
        if self._last:
            due = max(due, self._last[1] + min(snapshot.clock_s - self._last[0], _LONGEST_S))
        time.sleep(max(0.0, due - time.monotonic()))
        self._last = snapshot.clock_s, due
