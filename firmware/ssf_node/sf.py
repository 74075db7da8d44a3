"""The Source Filter: Algorithm 1 of the paper, with h = 1, on a clock instead of rounds.

Phases 0 and 1 last `phase_ms` each and boosting follows. Nothing is counted within `guard_ms` of a
change of phase, when a neighbour may be on the other side of it. While listening, `counts` holds
the zeros and ones of phase 0, then those of phase 1; while boosting, the first two are the memory.
"""

from .basics import const
from .ssf import Agent

_BOOSTING = const(2)


class SourceFilter(Agent):
    def begin(self, schedule: "tuple[int, int, int, int]") -> None:
        self._phase_ms, self._guard_ms, self._w, self._short_left = schedule
        self._phase = 0
        self._counting = False
        self._forget()

    def display(self) -> int:
        if self._phase == _BOOSTING:
            return self.opinion & 1
        return self._phase if self.preference is None else self.preference

    def observe(self, symbol: int) -> None:
        if not self._counting:
            return
        counts = self.counts
        if self._phase != _BOOSTING:
            at = 2 * self._phase
            if counts[at] + counts[at + 1] < self.m:
                at += symbol & 1
                counts[at] += 1
        elif self._short_left >= 0:
            counts[symbol & 1] += 1
            if counts[0] + counts[1] >= (self._w if self._short_left else self.m):
                self._short_left -= 1
                self.opinion = self._vote()
                self._report()

    def tick(self, elapsed_ms: int) -> None:
        if self._phase == _BOOSTING and self._counting:
            return
        phase = min(elapsed_ms // self._phase_ms, _BOOSTING)
        if phase == _BOOSTING and self._phase != _BOOSTING:
            self._even_out()
            self.weak = self.opinion = self._majority(self.counts[2], self.counts[1])
            self._report()
        self._phase = phase
        into_ms = elapsed_ms - phase * self._phase_ms
        self._counting = into_ms >= self._guard_ms and (
            phase == _BOOSTING or into_ms < self._phase_ms - self._guard_ms
        )

    def _vote(self) -> int:
        # Apart from `observe`, whose call frame must stay small enough for the stack.
        return self._majority(self.counts[0], self.counts[1])

    def _even_out(self) -> None:
        """Drop samples at random from the fuller phase, whose extra noise would bias the vote."""
        counts = self.counts
        surplus = counts[0] + counts[1] - counts[2] - counts[3]
        at = 0 if surplus > 0 else 2
        for _ in range(abs(surplus)):
            pick = self._random_bits(30) % (counts[at] + counts[at + 1])
            counts[at if pick < counts[at] else at + 1] -= 1
