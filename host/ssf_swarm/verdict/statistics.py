"""The statistical tests. Each compares one number from the boards with the reference's.

Windows of one trial depend on each other, so every measure is first reduced to one value a trial.
The reference ran in groups, one for each channel. Where those are the trials' own, each trial is
held against its group. Where they are plausible ones of a calibration, the spread between groups is
its uncertainty. Each test forgives a small stated allowance for what the reference does not model,
such as the exact moment within a frame at which a sample is taken.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy.stats import beta, binom
from scipy.stats import t as student

from ssf_swarm.planning.plan import Plan
from ssf_swarm.reference.history import History
from ssf_swarm.theory.noise import Floats

ALPHA = 0.05
WEAK = "share of right weak opinions"
SUCCESS = "share of trials converged"
TIME = "seconds to consensus"
RIGHT = "share of right opinions over time"
PACE = "seconds a window"

Measure = tuple[str, str | None, tuple[float, float], Floats]
"""Name, board, allowance (absolute and relative), and a value for each trial."""

_FIRST_WINDOWS = 3
_MOMENTS = 32
_FREEDOM = 30  # of a paired test: its means are skewed by the rare bad trial
_SHARE_ALLOWANCE = 0.002
_OPINION_ALLOWANCE = 0.01  # for weak opinions, and the shares that follow from them
_TIME_ALLOWANCE = 0.03  # of the expected time, plus one frame


@dataclass(frozen=True)
class Check:
    """`interval` is the 95% interval of the effect, observed − expected."""

    name: str
    board: str | None
    observed: float
    expected: float
    interval: tuple[float, float]
    p_value: float
    failed: bool = False

    @property
    def effect(self) -> float:
        return self.observed - self.expected

    def __str__(self) -> str:
        return f"{self.name} was {self.observed:.3g}, against {self.expected:.3g}"


@dataclass(frozen=True)
class Comparison:
    """A check, and the two parts of its variance: the one that more trials shrink, and the rest."""

    check: Check
    per_trial: float
    fixed: float


def against_plausible(
    boards: History, reference: History, groups: int, plan: Plan
) -> list[Comparison]:
    def measures(history: History) -> Iterator[Measure]:
        return chain(_of_the_swarm(history, plan), _of_each_board(history, plan))

    pairs = zip(measures(boards), measures(reference), strict=True)
    found = [_compare(*ours, theirs[-1].reshape(groups, -1)) for ours, theirs in pairs]
    found.append(_compare_success(boards.converged, reference.converged))
    return [comparison for comparison in found if comparison]


def against_replicas(boards: History, replicas: History, plan: Plan) -> list[Comparison]:
    def measures(history: History) -> Iterator[Measure]:
        return chain(_of_the_swarm(history, plan), _over_time(history, plan))

    pairs = zip(measures(boards), measures(replicas), strict=True)
    found = [_paired(*ours, theirs[-1].reshape(boards.trials, -1)) for ours, theirs in pairs]
    found.append(_compare_success(boards.converged, replicas.converged))
    return [comparison for comparison in found if comparison]


def holm(checks: list[Check]) -> list[Check]:
    """Mark failures so that the chance of any false one is at most ALPHA."""
    failed = set()
    for rank, at in enumerate(sorted(range(len(checks)), key=lambda at: checks[at].p_value)):
        if checks[at].p_value > ALPHA / (len(checks) - rank):
            break
        failed.add(at)
    return [replace(check, failed=at in failed) for at, check in enumerate(checks)]


def _of_the_swarm(history: History, plan: Plan) -> Iterator[Measure]:
    protocol, frame_s = plan.rules, plan.calibration.frame_s
    for number, (epoch, part) in enumerate(zip(plan.course, history.epochs, strict=True)):
        after = f", after {epoch.from_s:g} s" if number else ""
        if protocol.has_weak:
            votes = protocol.votes(part.events["window"])
            listens = [prefers is None or protocol.weak_sources for prefers in epoch.preferences]
            right = part.total(votes & (part.events["weak"] == part.correct))[:, listens]
            weak = _ratio(right.sum(axis=1), part.total(votes)[:, listens].sum(axis=1))
            yield WEAK + after, None, (_OPINION_ALLOWANCE, 0), weak
        yield TIME + after, None, (frame_s, _TIME_ALLOWANCE), np.minimum(part.seconds, part.ends_s)

    first = history.epochs[0]
    window, counts = first.events["window"], first.events["counts"]
    # Shares that follow the opinions also move with the moment at which a change of mind is heard.
    half_frame = plan.remedy.samples_per_frame(plan.calibration).mean() / 2
    loose = _OPINION_ALLOWANCE + half_frame / (plan.schedule.w if plan.schedule else plan.m)
    for number in range(1, _FIRST_WINDOWS + 1):
        chosen = window == number
        whole = first.total(counts.sum(axis=1) * chosen).sum(axis=1)
        for each in protocol.shares(number):
            share = _ratio(first.total(counts[:, each.column] * chosen).sum(axis=1), whole)
            allowance = loose if each.follows_opinions else _SHARE_ALLOWANCE
            yield f"share of {each.label} in window {number}", None, (allowance, 0), share


def _over_time(history: History, plan: Plan) -> Iterator[Measure]:
    """All that can be asked of any protocol."""
    times_s = (np.arange(_MOMENTS) + 0.5) / _MOMENTS * history.duration_s
    during = times_s < history.ends_s[:, None]
    right = _ratio((history.share_correct(times_s) * during).sum(axis=1), during.sum(axis=1))
    late = plan.calibration.frame_s * len(plan.course) / history.ends_s.mean()
    yield RIGHT, None, (_OPINION_ALLOWANCE + late, _TIME_ALLOWANCE), right


def _of_each_board(history: History, plan: Plan) -> Iterator[Measure]:
    events, protocol, frame_s = history.events, plan.rules, plan.calibration.frame_s
    counts = events["counts"] * protocol.votes(events["window"])[:, None]
    shares = {
        each.label: _ratio(history.total(counts[:, each.column]), history.total(counts.sum(axis=1)))
        for each in protocol.shares(1)
        if each.column in protocol.weak_columns
    }
    last_s = np.zeros(history.present.size)
    np.maximum.at(last_s, history.cell, events["time_s"])
    updates = history.total(np.ones(len(events)))
    pace = _ratio(last_s.reshape(updates.shape), updates)
    pace[history.present & (updates == 0)] = history.duration_s
    for i, board in enumerate(plan.boards):
        for label, share in shares.items():
            yield f"share of {label}", board, (_SHARE_ALLOWANCE, 0), share[:, i]
        yield PACE, board, (frame_s / 2, _TIME_ALLOWANCE), pace[:, i]


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.where(below > 0, above / np.maximum(below, 1), np.nan)


def _compare(
    name: str, board: str | None, allowance: tuple[float, float], ours: Floats, groups: Floats
) -> Comparison | None:
    ours, groups = ours[~np.isnan(ours)], groups[~np.isnan(groups).any(axis=1)]
    if len(ours) < 2 or len(groups) < 2:
        return None
    expected, within = float(groups.mean()), float(groups.var(axis=1, ddof=1).mean())
    of_means = float(groups.mean(axis=1).var(ddof=1))
    fixed = max(0.0, of_means - within / groups.shape[1]) + of_means / len(groups)
    # The larger variance, since a rare bad trial skews a mean more than a normal tail allows.
    per_trial = max(within, float(ours.var(ddof=1)))
    spread = (per_trial, fixed, len(ours), len(groups) - 1)
    return _tested(name, board, allowance, float(ours.mean()), expected, *spread)


def _paired(
    name: str, board: str | None, allowance: tuple[float, float], ours: Floats, groups: Floats
) -> Comparison | None:
    counts = (~np.isnan(groups)).sum(axis=1)
    known = ~np.isnan(ours) & (counts >= 2)
    if known.sum() < 2:
        return None
    ours, means = ours[known], np.nanmean(groups[known], axis=1)
    within = np.nanvar(groups[known], axis=1, ddof=1)
    per_trial = max(float(within.mean()), float((ours - means).var(ddof=1)))
    spread = (per_trial, float((within / counts[known]).mean()) / len(ours), len(ours), _FREEDOM)
    return _tested(name, board, allowance, float(ours.mean()), float(means.mean()), *spread)


def _tested(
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
    error, effect = max(1e-9, (fixed + per_trial / trials) ** 0.5), observed - expected
    excess = max(0.0, abs(effect) - allowance[0] - allowance[1] * abs(expected))
    reach = float(student.ppf(1 - ALPHA / 2, freedom)) * error
    p_value = float(2 * student.sf(excess / error, freedom))
    check = Check(name, board, observed, expected, (effect - reach, effect + reach), p_value)
    return Comparison(check, per_trial, fixed)


def _compare_success(ours: np.ndarray, theirs: np.ndarray) -> Comparison:
    """An exact binomial test against the nearer end of the reference's own interval."""
    wins, trials, expected = int(ours.sum()), len(ours), float(theirs.mean())
    effective = len(theirs) / 4  # Trials on one channel fail together.
    low, high = clopper_pearson(expected * effective, effective)
    p_value = 2 * min(binom.cdf(wins, trials, low), binom.sf(wins - 1, trials, high))
    ours_low, ours_high = clopper_pearson(wins, trials)
    interval = (ours_low - expected, ours_high - expected)
    check = Check(SUCCESS, None, wins / trials, expected, interval, min(1.0, float(p_value)))
    return Comparison(check, expected * (1 - expected), 0.0)


def clopper_pearson(wins: float, trials: float) -> tuple[float, float]:
    low = beta.ppf(ALPHA / 2, wins, trials - wins + 1) if wins > 0 else 0
    high = beta.ppf(1 - ALPHA / 2, wins + 1, trials - wins) if wins < trials else 1
    return float(low), float(high)
