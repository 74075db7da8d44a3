"""Combines the runs of one point into its results and their 95% intervals.

Trials of one run share a calibration and a plan, so they understate the scatter between runs. With
two repeats or more, an interval is Student's t over the runs' values. It is never narrower than the
interval over all their trials, since a few runs may agree by chance.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ssf_swarm.reports.estimates import median
from ssf_swarm.theory.noise import Floats
from ssf_swarm.verdict.statistics import clopper_pearson

Row = dict[str, Any]
Interval = tuple[float, float]

ESTIMATED = ("success_rate", "opinion_correct", "seconds_median")

# The fewest trials that must end with mixed opinions before their variance is trusted.
_LEAST_IMPERFECT = 8
_WORST_FIRST = ("inconsistent", "drifted", "consistent", "steady", "inconclusive", "unknown")
_NONE = (math.nan, math.nan)


def moments(shares: Floats) -> list[float]:
    """The variance of the trials' shares of correct opinions, and how many are not 0 or 1."""
    return [float(shares.var()) if len(shares) else 0.0, int(((shares > 0) & (shares < 1)).sum())]


def combined(runs: Sequence[Row]) -> Row:
    """Combine a point's runs into one row. Columns with no rule here come from the first run."""
    runs = sorted(runs, key=lambda run: not run.get("trials"))  # Those with no trial go last.
    row: Row = dict(runs[0]) | {
        "repeats": len(runs),
        "interval": "repeats" if runs[1:] else "trials",
    }
    for name in ("verdict", "channel"):
        if found := Counter(run[name] for run in runs if run.get(name) in _WORST_FIRST):
            row[name] = min(found, key=_WORST_FIRST.index)
    row["lost"] = "; ".join(dict.fromkeys(run["lost"] for run in runs if run.get("lost")))
    for name in ESTIMATED:
        row[f"{name}_reference"] = _rounded(_mean(runs, f"{name}_reference"))
    if not (runs := [run for run in runs if run.get("trials")]):
        return row
    trials = row["trials"] = sum(run["trials"] for run in runs)
    seconds = np.array([each for run in runs for each in run.get("seconds", ())])
    if runs[1:]:
        row["m"] = round(_mean(runs, "m"))
        row |= {name: _rounded(_mean(runs, name)) for name in ESTIMATED}
        if all("seconds" in run for run in runs):
            row["seconds_median"] = _rounded(median(seconds).value)
    wins = round((row.get("success_rate") or 0) * trials)
    row |= {"converged": wins, "unconverged": trials - wins}
    over_trials = {
        "success_rate": clopper_pearson(wins, trials),
        "opinion_correct": _of_opinions(runs, row.get("opinion_correct"), trials),
        "seconds_median": (median(seconds).low, median(seconds).high),
    }
    for name in (name for name in ESTIMATED if row.get(name) is not None):
        lows, highs = zip(over_trials[name], _over_repeats(runs, name, row[name]), strict=True)
        low, high = np.fmin(*lows), np.fmax(*highs)
        most = math.inf if name == "seconds_median" else 1
        row |= {f"{name}_low": _rounded(low.clip(0)), f"{name}_high": _rounded(high.clip(0, most))}
    return row


def _mean(runs: Sequence[Row], name: str) -> float:
    known = [(run[name], run.get("trials") or 1) for run in runs if run.get(name) is not None]
    return sum(a * b for a, b in known) / sum(b for _, b in known) if known else math.nan


def _over_repeats(runs: Sequence[Row], name: str, centre: float) -> Interval:
    values = [run[name] for run in runs if run.get(name) is not None]
    if len(values) < 2:
        return _NONE
    return _around(centre, float(np.var(values, ddof=1)), len(values))


def _of_opinions(runs: Sequence[Row], mean: float | None, trials: int) -> Interval:
    if mean is None:
        return _NONE
    variance, imperfect = np.mean([run.get("opinion_moments", (0, 0)) for run in runs], axis=0)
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
