"""Parts for a forecast of convergence on a measured channel, fast enough to search for m.

A forecast averages over scenarios: each is a plausible channel and a random run of opinions from an
all-wrong start. Counts are taken as normal. Every m is tried on the same random numbers.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssf_swarm.theory.noise import Floats

_SCENARIOS_PER_CHANNEL = 32  # More would reduce the Monte Carlo error, and slow the search.
_KEPT_DRAWS = 8  # Arrays of random numbers that are cached. Later ones are drawn again each time.


class Outlook:
    """The channels and random numbers of a forecast. Values are relabelled so that 1 is correct."""

    def __init__(
        self,
        channels: Floats,
        preferences: Sequence[int | None],
        correct: int,
        shared_loss_variance: float = 0,
        shared_misreads: float = 0,
        zealots: Sequence[int | None] | None = None,
        scored: NDArray[np.bool_] | None = None,
    ) -> None:
        """`channels[c, receiver, sender, sent, read]` is the chance of that sample, after P.

        `shared_loss_variance` and `shared_misreads` are as in `Calibration`. `zealots` has the
        symbol of each board that is one.
        """
        self._channels = channels
        self._flip = 1 - correct
        self._per_frame = np.einsum("cijr->ci", channels[..., self._flip, :]).clip(1e-9)
        self.samples_per_frame = self._per_frame.mean(axis=0)
        self.source = np.array([preference is not None for preference in preferences])
        self.prefers = np.array([preference == correct for preference in preferences], dtype=int)
        self.shape = (len(channels), _SCENARIOS_PER_CHANNEL, len(preferences))
        self._rng = np.random.default_rng(0)
        self._draws = list[Floats]()
        self._zealots = np.array(
            [-1 if it is None else it ^ self._flip for it in zealots or [None] * len(preferences)]
        )
        self.scored = np.ones(len(preferences), bool) if scored is None else scored
        # A zealot that displays the tag is one more source to the others.
        right = int(self.prefers.sum() + np.sum(self._zealots == 3))
        sources = int(self.source.sum() + np.sum(self._zealots >= 2))
        bias = 2 * right - sources or 1
        self._shared_loss_variance = shared_loss_variance * sources / bias**2
        self._shared_misreads = shared_misreads * len(preferences) / bias**2
        self._normals = np.random.default_rng(1).standard_normal(
            (2, _KEPT_DRAWS, *self.shape[:2], 1)
        )

    def heard(self, shown: NDArray[Any], read: int) -> Floats:
        """The share of a receiver's samples that come from a given sender and are read as `read`.

        Sender j displays `shown[j]`, unless it is a zealot. The result is indexed by channel,
        receiver and sender.
        """
        shown = np.where(self._zealots < 0, shown, self._zealots)
        chances = self._channels[:, :, np.arange(len(shown)), shown ^ self._flip, read ^ self._flip]
        return np.asarray(chances / self._per_frame[..., None])

    def fixed_variance(self, leads: Floats) -> Floats:
        """The part of a vote's variance that random sampling would have, and a radio does not.

        A board hears each sender once in a frame, so who is sampled hardly varies. `leads` is each
        sender's share of the votes for, less its share of those against, as from `heard`.
        """
        return np.asarray((leads**2).sum(axis=2) * self.samples_per_frame)[:, None]

    def influence(self, m: int, window: int) -> Floats:
        """By channel and scenario, the sources' net influence in one window, relative to its mean.

        It varies because the sources' packets are lost at all receivers together.
        """
        return (
            1
            + self._window_sd(self._shared_loss_variance, m)
            * self._normals[0, window % _KEPT_DRAWS]
        )

    def excess_misreads(self, m: int, window: int) -> Floats:
        """By channel and scenario, how far all boards' misread samples exceed their mean.

        This is for one window. The unit is the sources'
        mean net influence, so an excess of 1 cancels the sources.
        """
        return self._window_sd(self._shared_misreads, m) * self._normals[1, window % _KEPT_DRAWS]

    def _window_sd(self, variance: float, m: int) -> Floats:
        """The standard deviation of a window's mean of noise that has this variance in a frame."""
        return np.asarray(np.sqrt(variance * self.samples_per_frame.mean() / m))

    def draws(self) -> Iterator[Floats]:
        """Uniform numbers by channel, scenario and board: the same ones at every call."""
        for number in range(_KEPT_DRAWS):
            if number == len(self._draws):
                self._draws.append(self._rng.random(self.shape))
            yield self._draws[number]
        rng = np.random.Generator(np.random.PCG64(0).advance(_KEPT_DRAWS * self._draws[0].size))
        yield from (rng.random(self.shape) for _ in count())


class Forecast(ABC):
    @abstractmethod
    def chances(self, m: int, windows: int, span: float) -> tuple[float, float]:
        """The chance that a weak opinion is right, and that the trial converges.

        Only `windows` windows are simulated. A trial of `span` windows is extrapolated from them.
        """

    def sub_phases(self, m: int, slack: float) -> int:
        """For SF: the fewest short sub-phases that lower the forecast by at most `slack`."""
        raise NotImplementedError

    @abstractmethod
    def signal(self) -> Floats:
        """For each board, the expected lead per sample of the correct weak opinion.

        This is for the start in which all agents are wrong.
        """


def lead_z(samples: int, right: Floats, wrong: Floats, fixed: Floats | float = 0) -> Floats:
    """By how many standard deviations the right side leads, given each side's share of samples.

    `fixed` is from `Outlook.fixed_variance`. Without it the samples are independent draws.
    """
    lead = right - wrong
    variance = right + wrong - np.maximum(lead**2, fixed)
    return np.asarray(np.sqrt(samples) * lead / np.sqrt(np.maximum(variance, 1e-12)))
