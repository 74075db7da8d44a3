"""The statistical tests. Each compares one number from the boards with the reference's.

Every measure is first reduced to one value for each trial, because the windows of a trial are
correlated. The reference's trials come in groups, one for each channel. If the channels were
measured in the trials, each trial is paired with its group. If they were drawn from a calibration,
the spread between groups is the calibration's uncertainty.

Each test forgives a small allowance for what the reference does not model, such as the exact moment
within a frame at which a sample is taken.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy.special import bdtr, bdtrc, betaincinv, stdtr, stdtrit

from ssf_swarm.planning.plan import Plan
from ssf_swarm.reference.history import History
from ssf_swarm.theory.noise import Floats

from .measures import Measure, of_logged, of_the_swarm, over_time, paces, roles

ALPHA = 0.05
SUCCESS = "share of trials converged"


# Degrees of freedom of the paired t-test. The number is fixed, however many trials there are,
# because a rare bad trial skews the means.
_FREEDOM = 30


@dataclass(frozen=True)
class Check:
    """The result of one test. `interval` is the 95% interval of `effect`, observed − expected."""

    name: str
    board: str | None
    observed: float
    expected: float
    interval: tuple[float, float]
    p_value: float
    failed: bool = False
    allowance: float = 0.0
    """How far from `expected` the truth may be, for what the reference does not model."""

    @property
    def tested_against(self) -> float:
        """The value that `p_value` is for: the nearest to `observed` within the allowance."""
        return self.expected + max(-self.allowance, min(self.allowance, self.effect))

    @property
    def effect(self) -> float:
        return self.observed - self.expected

    def __str__(self) -> str:
        return f"{self.name} was {self.observed:.3g}, against {self.expected:.3g}"


@dataclass(frozen=True)
class Comparison:
    """A check, whose effect has the variance `per_trial` / trials + `fixed`."""

    check: Check
    per_trial: float
    fixed: float


def against_replicas(boards: History, replicas: History, plan: Plan) -> list[Comparison]:
    def measures(history: History) -> Iterator[Measure]:
        return chain(
            of_the_swarm(history, plan),
            over_time(history, plan),
            of_logged(history, plan),
            paces(history, plan),
            roles(history, plan),
        )

    pairs = zip(measures(boards), measures(replicas), strict=True)
    found = [_paired(*ours, theirs[-1].reshape(boards.trials, -1)) for ours, theirs in pairs]
    found.append(compare_success(boards.converged, replicas.converged))
    return [comparison for comparison in found if comparison]


def holm(checks: list[Check]) -> list[Check]:
    """Holm's correction: mark failures so that the chance of any false one is at most ALPHA."""
    failed = set()
    for rank, at in enumerate(sorted(range(len(checks)), key=lambda at: checks[at].p_value)):
        if checks[at].p_value > ALPHA / (len(checks) - rank):
            break
        failed.add(at)
    return [replace(check, failed=at in failed) for at, check in enumerate(checks)]


def _paired(
    name: str, board: str | None, allowance: tuple[float, float], ours: Floats, groups: Floats
) -> Comparison | None:
    counts = (~np.isnan(groups)).sum(axis=1)
    known = ~np.isnan(ours) & (counts >= 2)
    if known.sum() < 2:
        return None
    ours = ours[known]
    means = np.nanmean(groups[known], axis=1)
    within = np.nanvar(groups[known], axis=1, ddof=1)
    per_trial = max(float(within.mean()), float((ours - means).var(ddof=1)))
    spread = (per_trial, float((within / counts[known]).mean()) / len(ours), len(ours), _FREEDOM)
    return t_test(name, board, allowance, float(ours.mean()), float(means.mean()), *spread)


def t_test(
    name: str,
    board: str | None,
    allowance: tuple[float, float],
    observed: float,
    expected: float,
    per_trial: float,
    fixed: float,
    trials: int,
    freedom: int,
) -> Comparison:
    error = max(1e-9, (fixed + per_trial / trials) ** 0.5)
    effect = observed - expected
    forgiven = float(allowance[0] + allowance[1] * abs(expected))
    excess = max(0.0, abs(effect) - forgiven)
    reach = float(stdtrit(freedom, 1 - ALPHA / 2)) * error
    p_value = float(2 * stdtr(freedom, -excess / error))
    check = Check(
        name,
        board,
        observed,
        expected,
        (effect - reach, effect + reach),
        p_value,
        allowance=forgiven,
    )
    return Comparison(check, per_trial, fixed)


def compare_success(ours: np.ndarray, theirs: np.ndarray) -> Comparison:
    """Test the boards' share of converged trials (`ours`) against the reference's (`theirs`).

    It is an exact binomial test, against the nearer end of the reference's confidence interval.
    """
    wins = int(ours.sum())
    trials = len(ours)
    expected = float(theirs.mean())
    effective = len(theirs) / 4  # Trials on one channel are correlated, so they count for less.
    low, high = clopper_pearson(expected * effective, effective)
    p_value = 2 * min(bdtr(wins, trials, low), bdtrc(wins - 1, trials, high))
    ours_low, ours_high = clopper_pearson(wins, trials)
    interval = (ours_low - expected, ours_high - expected)
    margin = high - expected if wins / trials > expected else expected - low
    p_value = min(1.0, float(p_value))
    check = Check(SUCCESS, None, wins / trials, expected, interval, p_value, allowance=margin)
    return Comparison(check, expected * (1 - expected), 0.0)


def clopper_pearson(wins: float, trials: float) -> tuple[float, float]:
    low = betaincinv(wins, trials - wins + 1, ALPHA / 2) if wins > 0 else 0
    high = betaincinv(wins + 1, trials - wins, 1 - ALPHA / 2) if wins < trials else 1
    return float(low), float(high)
