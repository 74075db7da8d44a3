"""The Source Filter: Algorithm 1 of the paper, on a clock instead of rounds.

Phases 0 and 1 last `phase_ms` each and boosting follows. Nothing is counted within `guard_ms` of a
change of phase, when a neighbour may be in the other phase. The first window holds the zeros and
ones of phase 0, then those of phase 1, and the clock closes it. Each later window is a sub-phase of
boosting: the short ones have w samples, and the last has m.
"""

from ..compat import TYPE_CHECKING, const

if TYPE_CHECKING:
    from typing import Callable

    from ..window import Window

SYMBOLS = 2
_BOOSTING = const(2)


class Agent:
    preference: "int | None"  # None unless this agent is a source

    def __init__(self, random_bits: "Callable[[int], int]") -> None:
        self._random_bits = random_bits
        self.weak = self.opinion = random_bits(1)
        self._phase = 0
        self._counting = False

    def follow(self, schedule: "tuple[int, int, int, int]", window: "Window") -> None:
        self._phase_ms, self._guard_ms, self._w, self._short_left = schedule
        self._window, self._m = window, window.size
        window.size = 2 * self._m + 1  # Both phases cannot fill this, so only `tick` closes it.
        window.place = self._place

    def display(self) -> int:
        if self._phase == _BOOSTING:
            return self.opinion
        return self._phase if self.preference is None else self.preference

    def update(self, counts: "list[int]") -> None:
        if self._phase == _BOOSTING:
            self.opinion = self._majority(counts[0], counts[1])
            self._short_left -= 1
        else:
            self._even_out(counts)
            self.weak = self.opinion = self._majority(counts[2], counts[1])
        self._window.size = self._w if self._short_left else self._m

    def tick(self, elapsed_ms: int) -> None:
        if self._phase == _BOOSTING and self._counting:
            return
        phase = min(elapsed_ms // self._phase_ms, _BOOSTING)
        if phase == _BOOSTING and self._phase != _BOOSTING:
            self._window.close()
        self._phase = phase
        into_ms = elapsed_ms - phase * self._phase_ms
        self._counting = into_ms >= self._guard_ms and (
            phase == _BOOSTING or into_ms < self._phase_ms - self._guard_ms
        )

    def _place(self, symbol: int) -> int:
        """The index of the count that this sample adds to, or -1 to drop the sample."""
        if not self._counting or self._short_left < 0:
            return -1
        if self._phase == _BOOSTING:
            return symbol
        counts, at = self._window.counts, 2 * self._phase
        return at + symbol if counts[at] + counts[at + 1] < self._m else -1

    def _majority(self, zeros: int, ones: int) -> int:
        return self._random_bits(1) if zeros == ones else int(ones > zeros)

    def _even_out(self, counts: "list[int]") -> None:
        """Drop samples at random from the fuller phase, whose extra noise would bias the vote."""
        surplus = counts[0] + counts[1] - counts[2] - counts[3]
        at = 0 if surplus > 0 else 2
        for _ in range(abs(surplus)):
            self._drop(counts, at)

    def _drop(self, counts: "list[int]", at: int) -> None:
        pick = self._random_bits(30) % (counts[at] + counts[at + 1])
        counts[at if pick < counts[at] else at + 1] -= 1
