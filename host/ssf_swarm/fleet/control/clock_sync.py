"""Estimates the offset and rate of a board's clock, to convert the fleet's time to its ticks."""

from dataclasses import dataclass

from ssf_node.compat import ticks_add, ticks_diff

CRYSTAL = 100e-6
"""The assumed bound on a board's clock rate error (100 ppm), until its rate has been measured."""
_CABLE_S = 0.01  # The least uncertainty of a reading's time. A cable's delay is not measured.


@dataclass(frozen=True)
class _Reading:
    at: float
    ms: int  # the board's ticks, unwrapped
    within_s: float


class BoardClock:
    """One board's clock. Keep it for the whole run: a longer span gives a better rate."""

    def __init__(self) -> None:
        self.boot: int | None = None
        self._first = self._last = _Reading(0.0, 0, 0.0)

    def note(self, boot: int, ticks: int, at: float, within_s: float = 0.0) -> None:
        """Add a reading: the board showed `ticks` at the fleet's time `at`, ± `within_s`."""
        within_s = max(within_s, _CABLE_S)
        if boot != self.boot:
            self.boot = boot
            self._first = self._last = _Reading(at, ticks, within_s)
        else:
            expected = self._ms_at(at)
            self._last = _Reading(at, expected + ticks_diff(ticks, expected), within_s)

    @property
    def rate(self) -> float:
        """Board seconds per host second.

        It is taken as 1 until the readings rule that out, or measure it to within ±CRYSTAL.
        """
        low, high = self._rates()
        return (low + high) / 2 if high - low < 2 * CRYSTAL or not low <= 1 <= high else 1.0

    @property
    def read_at(self) -> float:
        return self._last.at

    def ticks_at(self, moment: float) -> int:
        return ticks_add(0, self._ms_at(moment))

    def error_s(self, moment: float) -> float:
        """The most by which the board may be early or late, if it is to act at `moment`."""
        low, high = self._rates()
        drift = min((high - low) / 2, CRYSTAL) if low <= 1 <= high else (high - low) / 2
        return self._last.within_s + drift * abs(moment - self._last.at)

    def _ms_at(self, moment: float) -> int:
        return self._last.ms + round((moment - self._last.at) * 1000 * self.rate)

    def _rates(self) -> tuple[float, float]:
        """The lowest and highest rate that the first and last readings allow."""
        first = self._first
        last = self._last
        span_s = last.at - first.at
        doubt_s = first.within_s + last.within_s
        # Wait until the readings fix the rate within 0.2%, or a slow reply would look like drift.
        if span_s < 500 * doubt_s:
            return 1 - CRYSTAL, 1 + CRYSTAL
        counted_s = (last.ms - first.ms) / 1000
        return (counted_s - doubt_s) / span_s, (counted_s + doubt_s) / span_s
