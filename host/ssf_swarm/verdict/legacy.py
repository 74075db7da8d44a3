"""The verdict for records with no link counts: format 1, and runs of early 0.1.0 firmware.

Trials are compared with channels drawn from the calibration, and drift is found by a second
calibration after the run.
"""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from scipy.special import ndtr

from ssf_swarm import allowances
from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.planning.plan import Plan
from ssf_swarm.records.record import Record
from ssf_swarm.reference.history import History
from ssf_swarm.theory.noise import Floats

from . import replicas
from .drift import Drift
from .findings import MIN_TRIALS_TO_REJECT, Cause, Findings, no_trials
from .measures import PACE, Measure, of_the_swarm, ratio
from .statistics import Check, Comparison, compare_success, holm, t_test

MISREAD = "share of samples misread, after the run"
HEARD_BY = "share of frames that it hears, after the run"
HEARD_FROM = "share of its frames heard, after the run"

_CLUSTER = 3  # variance factor: one collision costs several receivers a packet
_GONE = 0.2  # A board is mute or deaf below this fraction of its earlier share of frames heard.
# A fault is named if the board's counts are near those that the fault predicts: within this
# fraction of their distance from a healthy board's.
_FITS = 0.4


def by_the_calibration(record: Record, usable: np.ndarray, runs: bool) -> Findings:
    """Judge the `usable` trials on the calibrated channel. `runs` allows running the reference."""
    plan = record.plan
    history = record.history.only(usable)
    present = history.present[0] if history.trials else np.ones(len(plan.boards), bool)
    reference = replicas.on_the_calibration(record, present) if runs else no_trials(record)
    comparisons = []
    if runs and history.trials >= MIN_TRIALS_TO_REJECT:
        comparisons = _against_plausible(history, reference, replicas.CHANNELS, plan)
    checks = holm([c.check for c in comparisons] + drift_checks(plan.calibration, record.check))
    found = _causes(checks, history, plan) if any(check.failed for check in checks) else []
    return Findings(reference, comparisons, checks, found, _drift_between(plan.calibration, checks))


def _against_plausible(
    boards: History, reference: History, groups: int, plan: Plan
) -> list[Comparison]:
    def measures(history: History) -> Iterator[Measure]:
        return chain(of_the_swarm(history, plan), _of_each_board(history, plan))

    pairs = zip(measures(boards), measures(reference), strict=True)
    found = [_compare(*ours, theirs[-1].reshape(groups, -1)) for ours, theirs in pairs]
    found.append(compare_success(boards.converged, reference.converged))
    return [comparison for comparison in found if comparison]


def _of_each_board(history: History, plan: Plan) -> Iterator[Measure]:
    events = history.events
    protocol = plan.implementation
    frame_s = plan.calibration.frame_s
    counts = events["counts"] * protocol.votes(events["window"])[:, None]
    shares = {
        each.label: ratio(history.total(counts[:, each.column]), history.total(counts.sum(axis=1)))
        for each in protocol.shares(1)
        if each.column in protocol.weak_columns
    }
    last_s = np.zeros(history.present.size)
    np.maximum.at(last_s, history.cell, events["time_s"])
    updates = history.total(np.ones(len(events)))
    pace = ratio(last_s.reshape(updates.shape), updates)
    pace[history.present & (updates == 0)] = history.duration_s
    for i, board in enumerate(plan.boards):
        for label, share in shares.items():
            yield f"share of {label}", board, (allowances.SHARE, 0), share[:, i]
        yield PACE, board, (frame_s / 2, allowances.TIME), pace[:, i]


def _compare(
    name: str, board: str | None, allowance: tuple[float, float], ours: Floats, groups: Floats
) -> Comparison | None:
    ours = ours[~np.isnan(ours)]
    groups = groups[~np.isnan(groups).any(axis=1)]
    if len(ours) < 2 or len(groups) < 2:
        return None
    expected = float(groups.mean())
    within = float(groups.var(axis=1, ddof=1).mean())
    of_means = float(groups.mean(axis=1).var(ddof=1))
    fixed = max(0.0, of_means - within / groups.shape[1]) + of_means / len(groups)
    # Take the larger of the reference's variance and the boards'. A rare bad trial skews a mean
    # more than a normal distribution allows for.
    per_trial = max(within, float(ours.var(ddof=1)))
    spread = (per_trial, fixed, len(ours), len(groups) - 1)
    return t_test(name, board, allowance, float(ours.mean()), expected, *spread)


def drift_checks(before: Calibration, after: Calibration | None) -> list[Check]:
    if after is None or before.moving or not set(after.boards) <= set(before.boards):
        return []
    pair = (after, before.only(after.boards))
    samples = [c.samples for c in pair]
    offered = [c.offered for c in pair]
    misread = [c.samples - np.einsum("ijss->ij", c.counts) for c in pair]

    def check(name: str, board: str | None, where: Any, allowance: float) -> list[Check]:
        hits, tries = (misread, samples) if name == MISREAD else (samples, offered)
        sums = [[float(array[where].sum()) for array in arrays] for arrays in (hits, tries)]
        return _two_shares(name, board, np.array(sums[0]), np.array(sums[1]), allowance)

    # The last argument is the change in the share that is forgiven.
    checks = check(MISREAD, None, np.s_[:], 0.005)
    for i, board in enumerate(after.boards):
        checks += check(MISREAD, board, np.s_[i], 0.01) + check(HEARD_BY, board, np.s_[i], 0.02)
        checks += check(HEARD_FROM, board, np.s_[:, i], 0.05)
    return checks


def _two_shares(
    name: str, board: str | None, hits: Floats, tries: Floats, allowance: float
) -> list[Check]:
    """A two-proportion z-test. `hits` and `tries` are each (after the run, before it)."""
    if not tries.all():
        return []
    after, before = np.minimum(1, hits / tries).tolist()
    pooled = min(hits.sum() + 1, tries.sum() + 1) / (tries.sum() + 2)
    error = float(np.sqrt(_CLUSTER * pooled * (1 - pooled) * (1 / tries).sum()))
    effect = after - before
    p_value = float(2 * ndtr(min(0, allowance - abs(effect)) / error))
    interval = (effect - 1.96 * error, effect + 1.96 * error)
    return [Check(name, board, after, before, interval, p_value, allowance=allowance)]


def _drift_between(calibration: Calibration, checks: list[Check]) -> Drift:
    """Summarise the `drift_checks` among `checks`, after `holm` has marked the failures."""
    drifts = [check for check in checks if check.name in (MISREAD, HEARD_BY, HEARD_FROM)]
    if not drifts:
        why = "the robots moved" if calibration.moving else "the run has no closing calibration"
        return Drift("unknown", f"Not checked: {why}.")
    detail = (
        f"{drifts[0].expected:.1%} of samples were misread before, {drifts[0].observed:.1%} after."
    )
    if changed := sorted({check.board for check in drifts if check.failed and check.board}):
        detail += f" Links changed at {', '.join(changed)}."
    return Drift("drifted" if any(check.failed for check in drifts) else "steady", detail)


def _causes(checks: list[Check], history: History, plan: Plan) -> list[Cause]:
    """Explain the failed checks. Drift affects every board, so it is not blamed on any one."""
    failed = [check for check in checks if check.failed]
    found = [cause for check in failed if (cause := _gone(check, plan))]
    flagged = sorted({check.board for check in failed if check.board} - {c.board for c in found})
    drift = next((check for check in failed if check.name == MISREAD and not check.board), None)
    by_board = [check.effect for check in checks if check.name == MISREAD and check.board]
    if drift and np.median(by_board) / drift.effect < 0.5:
        drift = None  # A few boards account for the change, so the channel is not the cause.
    if not found and not drift:
        for board in flagged:
            if fault := _misreading(history, plan, plan.boards.index(board)):
                found.append(Cause(board, f"board {board} {fault}"))
    if drift and not found:
        shares = (
            f"{drift.expected:.1%} of samples were misread before and {drift.observed:.1%} after"
        )
        found.append(Cause(None, f"packet loss changed after calibration: {shares}"))
    if plan.calibration.moving and not found:
        found.append(Cause(None, "the robots may mix too slowly for their links to average out"))
    if not found and 0 < len(flagged) <= max(1, len(plan.boards) // 4):
        found = [_outlier_cause(board, failed) for board in flagged]
    if not found:
        worst = min(failed, key=lambda check: check.p_value)
        found.append(Cause(None, f"no known fault fits; {worst}"))
    return found


def _gone(check: Check, plan: Plan) -> Cause | None:
    """The cause, if this check shows that its board has gone mute or deaf."""
    if check.board and check.observed < _GONE * check.expected:
        source = plan.preferences[plan.boards.index(check.board)] is not None
        who = f"{'source' if source else 'board'} {check.board}"
        if check.name == HEARD_FROM:
            return Cause(check.board, f"{who} has gone silent")
        if check.name == HEARD_BY:
            return Cause(check.board, f"{who} has gone deaf")
    return None


def _misreading(history: History, plan: Plan, i: int) -> str | None:
    """Which known fault, if any, would give this board's counts."""
    events = history.events
    d = plan.d
    counted = events[plan.implementation.votes(events["window"])]
    seen = counted["counts"][counted["board"] == i].sum(axis=0)
    if not seen.any():
        return None
    channel = plan.calibration.reads(d)
    level = float(plan.artificial_noise.delta_prime.mean())
    symbols = np.arange(d)
    faults = {
        None: plan.artificial_noise.after(channel),
        "does not apply P": channel,
        "reads the value bit inverted": plan.artificial_noise.after(channel[..., symbols ^ 1]),
    }
    if d == 4:
        faults["reads the tag bit inverted"] = plan.artificial_noise.after(
            channel[..., symbols ^ 2]
        )
    others = counted["counts"][counted["board"] != i].sum(axis=0)

    def distance(links: Floats) -> float:
        counts = plan.implementation.vote_counts(links, plan.preferences, others, level)
        shares = counts / max(counts.sum(), 1e-12)
        return float(np.abs(np.sqrt(shares) - np.sqrt(seen / seen.sum())) @ weights)

    # The share of 1s among untagged samples is only roughly known, so they get less weight.
    weights = np.array([0.1, 0.1, 1, 1]) if d == 4 else np.ones(4)
    distances = {fault: distance(links[i]) for fault, links in faults.items()}
    best = min(distances, key=lambda fault: distances[fault])
    return best if distances[best] < _FITS * distances[None] else None


def _outlier_cause(board: str, failed: list[Check]) -> Cause:
    worst = min((check for check in failed if check.board == board), key=lambda c: c.p_value)
    if worst.name in (MISREAD, HEARD_BY, HEARD_FROM, PACE):
        return Cause(board, f"the links of board {board} changed after calibration: {worst}")
    return Cause(board, f"board {board} counts otherwise than planned: {worst}")
