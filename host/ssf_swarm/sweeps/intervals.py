"""The 95% intervals of a point's main results.

Trials of one run share a calibration and a plan, so they understate the scatter between runs. With
two repeats or more, an interval is Student's t over the runs' values. It is never narrower than the
interval over all their trials, since a few runs may agree by chance.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from ssf_swarm.reports.estimates import median
from ssf_swarm.theory.noise import Floats
from ssf_swarm.verdict.statistics import clopper_pearson

from .columns import Outcome, Row, Sample, combined

Interval = tuple[float, float]

ESTIMATED = ("success_rate", "opinion_correct", "seconds_median", "rounds_median")
# The fewest trials that must end with mixed opinions before their variance is trusted.
_LEAST_IMPERFECT = 8
_NONE = (math.nan, math.nan)


def moments(shares: Floats) -> list[float]:
    """As `Outcome.opinion_moments`, from each trial's share of correct opinions."""
    return [float(shares.var()) if len(shares) else 0.0, float(((shares > 0) & (shares < 1)).sum())]


def estimated(runs: Sequence[Outcome]) -> Row:
    """`combined`, with the intervals and the counts that they rest on."""
    row = combined(runs) | {"repeats": len(runs)}
    runs = [run for run in runs if run.trials]
    row["interval"] = "repeats" if runs[1:] else "trials"
    if not runs:
        return row
    trials = row["trials"]
    wins = sum(round((run.success_rate or 0) * (run.trials or 0)) for run in runs)
    row |= {"converged": wins, "unconverged": trials - wins}
    over_trials = {
        "success_rate": clopper_pearson(wins, trials),
        "opinion_correct": _of_opinions(runs, row.get("opinion_correct"), trials),
        "seconds_median": _of_median([run.times for run in runs]),
        "rounds_median": _of_median([run.frames for run in runs]),
    }
    alone = [combined([run]) for run in runs]
    for name in (name for name in ESTIMATED if row.get(name) is not None):
        lows, highs = zip(over_trials[name], _over_repeats(alone, name, row[name]), strict=True)
        most = math.inf if name.endswith("_median") else 1
        row[f"{name}_low"] = _rounded(np.fmin(*lows).clip(0))
        row[f"{name}_high"] = _rounded(np.fmax(*highs).clip(0, most))
    return row


def _of_median(samples: Sequence[Sample | None]) -> Interval:
    values = [at for sample in samples for at, count in sample or () for _ in range(round(count))]
    found = median(np.array(values))
    return found.low, found.high


def _over_repeats(runs: Sequence[Row], name: str, centre: float) -> Interval:
    values = [run[name] for run in runs if run.get(name) is not None]
    if len(values) < 2:
        return _NONE
    return _around(centre, float(np.var(values, ddof=1)), len(values))


def _of_opinions(runs: Sequence[Outcome], mean: float | None, trials: int) -> Interval:
    if mean is None:
        return _NONE
    variance, imperfect = np.mean([run.opinion_moments for run in runs], axis=0)
    if imperfect * len(runs) < _LEAST_IMPERFECT:
        # A binomial interval is conservative: no share varies more than a 0-or-1 outcome with the
        # same mean.
        return clopper_pearson(mean * trials, trials)
    return _around(mean, variance * trials / (trials - 1), trials)


def _around(centre: float, variance: float, count: int) -> Interval:
    reach = float(stdtrit(count - 1, 0.975)) * math.sqrt(variance / count)
    return centre - reach, centre + reach


def _rounded(value: float) -> float | None:
    return round(float(value), 6) if math.isfinite(value) else None
