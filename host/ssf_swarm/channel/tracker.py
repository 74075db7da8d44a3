"""Keeps a calibration up to date with the link counts of each trial.

It works like a Kalman filter on counts. New counts are added to a link's old ones, and when the two
disagree, the old ones get less weight. The size of recent disagreements becomes
`Calibration.scatter`, which plans allow for. The first shift of all links together is taken as a
lasting change. Such shifts count as scatter only if they recur.
"""

import numpy as np

from ssf_swarm.theory.noise import Floats

from . import erasures
from .calibration import Calibration
from .estimate import estimate
from .stretch import Stretch, link_outcomes

_MEMORY = 0.9  # forgetting factor: each trial multiplies the weight of earlier ones by this
# A shift of all links is taken as real beyond this z², or five standard errors. It is high because
# collisions make the losses of different links correlated.
_SHIFT_Z_SQUARED = 25


class Tracker:
    def __init__(self, calibration: Calibration) -> None:
        self._first = estimate([calibration]) if calibration.own is None else calibration
        self._outcomes = np.array([calibration.whole, calibration.half, calibration.offered], float)
        self._squares, self._freedom, self._sizes = np.zeros_like(self._outcomes)
        self._scatter = self._first.scatter
        self._scatter_s = self._first.scatter_s
        self._shared = 0.0
        self._last_packets = calibration.packets()
        self._columns = np.zeros(3)  # The running total of `erasures.shared_between`.

    def add(self, trial: list[Stretch]) -> None:
        new = link_outcomes(trial)
        new *= new[:2].any()  # Ignore a trial in which nothing was heard: no plan would help.
        # The links of moving robots keep changing, so only their mean is of use.
        if self._first.moving:
            self._outcomes = _MEMORY * self._outcomes + new
            return
        whole, half, offered = new
        packets = erasures.packets(whole, half, offered, self._first.options.slots_per_frame)
        rounds = _at_equal_delivery([self._last_packets, packets])
        self._columns = _MEMORY * self._columns + erasures.shared_between(rounds)
        self._last_packets = packets
        change, weight, size = self._rate_change(new)
        known = (size > 0).astype(float)
        squares = weight * change**2
        shared = float((size * change).sum() / max(size.sum(), 1e-9))
        recurring = (change - shared) ** 2 + min(shared**2, self._shared)
        self._shared = max(shared**2, _MEMORY * self._shared)
        self._squares = _MEMORY * self._squares + weight * recurring
        self._freedom = _MEMORY * self._freedom + known
        self._sizes = _MEMORY * self._sizes + size
        usual = self._sizes / np.maximum(self._freedom, 1e-9)
        self._scatter = erasures.excess(self._squares, self._freedom, usual)
        self._scatter_s = sum(part.seconds for part in trial)
        past = self._first.options.slots_per_frame * self._outcomes[2]
        # All links together show a shift that is too small for any one of them to show.
        beyond_doubt = max(0.0, shared**2 - _SHIFT_Z_SQUARED / max(weight.sum(), 1e-9))
        moved = np.maximum(
            erasures.excess(squares, known, size), beyond_doubt * weight / size.clip(1)
        )
        self._outcomes = self._outcomes / (1 + past * moved) + new

    def latest(self) -> Calibration:
        whole, half, offered = self._outcomes.round(2)
        measured = offered[offered > 0]
        return self._first.model_copy(
            update={
                "seconds": self._first.frame_s * (float(measured.mean()) if len(measured) else 1),
                "counts": np.zeros_like(self._first.counts),
                "unchecked": (whole + half).round(2),
                "whole": whole,
                "offered": offered,
                "scatter": None if self._scatter is None else self._scatter.round(6),
                "scatter_s": self._scatter_s,
                "shared": erasures.shared_after(self._first.shared, self._columns),
            }
        )

    def _rate_change(self, new: Floats) -> tuple[Floats, Floats, Floats]:
        """For each link: its change in delivery rate, 1/variance of that, and the sample size."""
        slots = self._first.options.slots_per_frame
        (had, of), (got, sent) = (
            erasures.packets(whole, half, offered, slots)
            for whole, half, offered in (self._outcomes, new)
        )
        total = np.maximum(of + sent, 1)
        size = of * sent / total
        change = got / np.maximum(sent, 1) - had / np.maximum(of, 1e-9)
        # Shared losses move all of a sender's links at once, in a still room too.
        delivery = (had + got) / total
        variance = erasures.packet_variance(delivery) + (self._first.shared or 0) * delivery**2
        return change, size / variance, size


def _at_equal_delivery(rounds: list[tuple[Floats, Floats]]) -> list[tuple[Floats, Floats]]:
    """Scale the rounds to the same mean delivery rate, so that a shift of all links cancels."""
    rates = [max(1e-9, arrived.sum() / max(1, sent.sum())) for arrived, sent in rounds]
    return [
        (arrived * min(rates) / rate, sent)
        for (arrived, sent), rate in zip(rounds, rates, strict=True)
    ]
