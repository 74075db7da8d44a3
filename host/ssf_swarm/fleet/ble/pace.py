"""Predicts how long a round of connections will take, from those that this adapter has made.

A round has a turn for each board, and one more for its end. The history is in seconds per turn.
A turn is long if its conversation carries a log, or a P for each link.
"""

from collections import deque
from statistics import median

from .scanner import FRESH_SCAN_S

_USUAL_S = 1.3  # Until a round has been timed.
_LONGER = 1.25  # How much slower a long turn is, until one has been timed.
_REMEMBERED = 5
# The share of connections that a start allows to be made twice: at first, and at most. It doubles
# with each start that comes too late.
_RETRIED = 0.1
_MOST_RETRIED = 0.5


class Pace:
    def __init__(self) -> None:
        self._rounds_s = deque[float](maxlen=_REMEMBERED)
        self._retried = _RETRIED
        self._short_s = deque[float](maxlen=_REMEMBERED)
        self._long_s = deque[float](maxlen=_REMEMBERED)

    def note_round(self, turns: int, took_s: float) -> None:
        self._rounds_s.append(took_s / turns)

    def round_s(self, turns: int) -> float:
        return turns * median(self._rounds_s or [_USUAL_S])

    def note_start(self, turns: int, long_turns: int, took_s: float, was_late: bool) -> None:
        """Learn from a round that started boards."""
        if was_late:
            self._retried = min(2 * self._retried, _MOST_RETRIED)
        if long_turns:
            others_s = (turns - long_turns) * self._slowest_short_s()
            self._long_s.append((took_s - others_s) / long_turns)
        else:
            self._short_s.append(took_s / turns)

    def lead_s(self, turns: int, long_turns: int) -> float:
        """Time enough for such a round at the slowest recent pace, with a scan and some retries."""
        short_s = self._slowest_short_s()
        long_s = max(short_s, *self._long_s or [_LONGER * self._slowest_round_s()])
        round_s = long_turns * long_s + (turns - long_turns) * short_s
        return round_s + max(short_s, self._retried * round_s) + FRESH_SCAN_S

    def _slowest_short_s(self) -> float:
        return max(self._short_s, default=self._slowest_round_s())

    def _slowest_round_s(self) -> float:
        # The cap leaves out rounds that were slow because they carried files.
        return min(max(self._rounds_s, default=_USUAL_S), 3 * self.round_s(1))
