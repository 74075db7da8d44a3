"""The chance that a trial converges on a measured channel, quickly enough to search for m.

Each scenario is a plausible channel and a run of weak opinions from an all-wrong start. Counts are
taken as normal, with the variance of the paper's random sampling. A room samples its boards in
turn, which varies less, so the forecast errs towards a larger m. Every m sees the same scenarios.
"""

import numpy as np
from scipy.special import log_ndtr, ndtr

from ssf_swarm.reference.history import DEADLINE_WINDOW
from ssf_swarm.theory.noise import Floats

_SCENARIOS_PER_CHANNEL = 32


class Forecast:
    def __init__(self, channels: Floats, preferences: list[int | None], correct: int) -> None:
        """`channels[c, receiver, sender, sent, read]` is the chance of that sample, after P."""
        d = channels.shape[-1]
        flip = np.arange(d) ^ (1 - correct)  # From here on, 1 is the right opinion.
        channels = channels[..., flip, :][..., flip]
        per_frame = np.maximum(channels[..., 0, :].sum(axis=(2, 3)), 1e-9)
        self._reads = channels / per_frame[:, :, None, None, None]
        self._per_frame = per_frame.mean(axis=0)
        self._source = np.array([preference is not None for preference in preferences])
        self._prefers = np.array([preference == correct for preference in preferences], dtype=int)
        self._shape = (len(channels), _SCENARIOS_PER_CHANNEL, len(preferences))

    def ssf(self, m: int, windows: int) -> tuple[float, float]:
        """The chance that a weak opinion is right, and that the trial converges."""
        rng = np.random.default_rng(0)
        length = m / self._per_frame  # of each board's window, in frames
        # A quick board's third window may begin before a slow one has updated at all.
        fresh = 1 - np.clip((length + 1) / length[:, None] - (DEADLINE_WINDOW - 1), 0, 1)
        repeats = np.maximum(1, (windows * length.max() // length - 2) / (windows - 2))
        weak, log_chance = np.zeros(self._shape), np.zeros(self._shape)
        for window in range(1, windows + 1):
            reads = self._ssf_reads(weak, fresh if window == DEADLINE_WINDOW else 1.0)
            if window >= DEADLINE_WINDOW:
                log_chance += repeats * log_ndtr(_z(m, reads[1] + reads[3], reads[0] + reads[2]))
            p_weak = ndtr(_z(m, reads[3], reads[2]))
            weak = (rng.random(self._shape) < p_weak).astype(float)
        followers = p_weak if self._source.all() else p_weak[..., ~self._source]
        return float(followers.mean()), float(np.exp(log_chance.sum(axis=2)).mean())

    def sf(self, m: int, w: int, short_sub_phases: int) -> tuple[float, float]:
        rng = np.random.default_rng(0)
        ones = self._heard(np.where(self._source, self._prefers, 0))[..., 1].sum(axis=2)
        zeros = self._heard(np.where(self._source, self._prefers, 1))[..., 0].sum(axis=2)
        spread = np.sqrt(np.maximum(ones * (1 - ones) + zeros * (1 - zeros), 1e-12))
        chance = p_weak = ndtr(np.sqrt(m) * (ones - zeros) / spread)[:, None]
        base = self._reads[..., 0, 1].sum(axis=2)[:, None]
        slope = (self._reads[..., 1, 1] - self._reads[..., 0, 1]).transpose(0, 2, 1)
        for samples in [w] * short_sub_phases + [m]:
            right = base + (rng.random(self._shape) < chance).astype(float) @ slope
            chance = ndtr(_z(samples, right, 1 - right))
        return float(p_weak.mean()), float(chance.prod(axis=2).mean())

    def signal(self) -> Floats:
        """For each board, how far a sample leans to the right weak opinion when all are wrong."""
        if self._reads.shape[-1] == 2:
            shown = [np.where(self._source, self._prefers, phase) for phase in (0, 1)]
            lean = self._heard(shown[0])[..., 1] - self._heard(shown[1])[..., 0]
        else:
            reads = self._heard(np.where(self._source, 2 + self._prefers, 0))
            lean = reads[..., 3] - reads[..., 2]
        return np.asarray(lean.sum(axis=2).mean(axis=0))

    def _heard(self, shown: np.ndarray) -> Floats:
        """By channel, receiver, sender and symbol read, when each sender shows one symbol."""
        return self._reads[:, :, np.arange(len(shown)), shown]

    def _ssf_reads(self, weak: Floats, fresh: Floats | float) -> list[Floats]:
        wrong = self._heard(np.where(self._source, 2 + self._prefers, 0))
        gain = self._heard(np.where(self._source, 2 + self._prefers, 1)) - wrong
        return [
            wrong[..., read].sum(axis=2)[:, None]
            + weak @ (gain[..., read] * fresh).transpose(0, 2, 1)
            for read in range(4)
        ]


def _z(samples: int, right: Floats, wrong: Floats) -> Floats:
    lead = right - wrong
    return np.asarray(np.sqrt(samples) * lead / np.sqrt(np.maximum(right + wrong - lead**2, 1e-12)))
