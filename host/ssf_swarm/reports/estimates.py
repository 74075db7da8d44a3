"""Means and medians over trials, with their 95% intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import bdtr, stdtrit

from ssf_swarm.theory.noise import Floats


@dataclass(frozen=True)
class Estimate:
    """A value and its 95% confidence interval, whose ends are NaN with too few trials."""

    value: Any
    low: Any
    high: Any


def median(seconds: Floats) -> Estimate:
    """The median, with an interval from order statistics.

    That interval holds for any distribution, even with infinite times. It needs six values.
    """
    ordered = np.sort(seconds)
    if not len(ordered):
        return Estimate(np.nan, np.nan, np.nan)
    rank = int((bdtr(np.arange(len(ordered)), len(ordered), 0.5) < 0.025).sum())
    ends = (ordered[rank - 1], ordered[-rank]) if rank else (np.nan, np.nan)
    return Estimate(float(np.median(ordered)), *map(float, ends))


def mean(shares: Floats) -> Estimate:
    """The mean over trials of `shares[trial, time]`, with Student's t interval at each time."""
    trials = len(shares)
    if trials < 2:
        only = shares.ravel()
        return Estimate(only, only * np.nan, only * np.nan)
    centre = shares.mean(axis=0)
    reach = stdtrit(trials - 1, 0.975) * shares.std(axis=0, ddof=1) / trials**0.5
    return Estimate(centre, (centre - reach).clip(0, 1), (centre + reach).clip(0, 1))
