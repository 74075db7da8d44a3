"""Gives the verdict on a recorded run.

It asks two questions. Did the boards do what the reference simulator does, on the channel that each
trial really had? And was that channel steady? Only the first can blame a board.

Early 0.1.0 firmware does not count its links, so its runs are compared with the calibration.
"""

import math
from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np

from ssf_swarm.errors import InputError
from ssf_swarm.fleet.names import with_names
from ssf_swarm.records.record import Record
from ssf_swarm.reference.history import History

from . import replicas
from .assumptions import Assumption, assumptions
from .board_faults import (
    misreaders,
    miswired,
    off_pace,
    out_of_role,
    rule_violations,
    sample_checks,
    shadowed,
)
from .drift import Channel, Drift, drift
from .findings import MIN_TRIALS_TO_REJECT, Cause, Findings, no_trials
from .legacy import by_the_calibration
from .measures import WEAK
from .roles import as_the_hooks_had_it
from .statistics import (
    Check,
    Comparison,
    against_replicas,
    clopper_pearson,
    holm,
)

MIN_TRIALS_TO_ACCEPT = 10
RESOLUTION = 0.06
"""`consistent` needs the share of right weak opinions to be known to within this margin, which is
two standard errors.
"""

# A plan has missed its target if the upper confidence bound on convergence is this far below it.
_MISSES_BY = 0.02


@dataclass(frozen=True)
class Verdict:
    verdict: Literal["consistent", "inconsistent", "inconclusive"]
    sentence: str
    trials: int
    """How many trials were compared: those with no reboot, gap or change of boards."""
    more_trials: int | None
    checks: list[Check]
    causes: list[Cause]
    assumptions: list[Assumption]
    reference: History
    """The reference's trials. Empty if the protocol is a file that failed or is not trusted."""
    channel: Channel = "unknown"

    @property
    def boards(self) -> list[str]:
        """The boards named as the cause."""
        return [cause.board for cause in self.causes if cause.board]

    def summary(self) -> dict[str, Any]:
        shown = [check for check in self.checks if check.failed or not check.board]
        return {
            "verdict": self.verdict,
            "reason": self.sentence,
            "channel": self.channel,
            "more_trials": self.more_trials,
            "causes": [asdict(cause) for cause in self.causes],
            "checks": [
                asdict(check) | {"effect": check.effect, "tested_against": check.tested_against}
                for check in shown
            ],
            "assumptions": [asdict(assumption) for assumption in self.assumptions],
        }


def compare(record: Record) -> Verdict:
    """Judge a run. The same record always gets the same verdict.

    A protocol file is run for the reference only if the record is `trusted`.
    """
    usable = _usable_trials(record)
    skip_reason = None
    notes = shadowed(record)
    try:
        record, overruled = as_the_hooks_had_it(record)
        if overruled:
            notes.append(
                f"Hooks gave {', '.join(overruled)} other roles than were uploaded, and the "
                "reference was given those."
            )
    except InputError:
        skip_reason = "their hooks left no opinion with a plurality of sources"
        usable = usable & False
    counts_links = record.stretches or record.plan.h != "all"
    judge = _by_their_own_channels if counts_links else by_the_calibration
    hooked = "read_sensor" in (record.header.hook or "")
    if record.plan.implementation.reads_sensor and not record.plan.sensor:
        whose = "the hook's sensor" if hooked else "their sensors"
        skip_reason = f"it needs the chances of {whose}. Give them as `sensor`"
    skip_reason = skip_reason or replicas.why_not_playable(record)
    if record.plan.has_code and not record.trusted:
        skip_reason = "it would run the code in this record. If you trust that, add --trust"
    try:
        found = judge(record, usable, skip_reason is None)
    except InputError as error:
        found = judge(record, usable, False)
        skip_reason = f"it failed at {str(error).rstrip('.')}"
    faults = miswired(record.plan) + found.causes
    count = int(usable.sum())
    kind = record.header.kind
    more = _more_trials(found.comparisons, count)
    boards = f"The {kind} boards" if kind != "hardware" else "The boards"
    trials = f"{count} trial{'s' if count != 1 else ''}"
    verdict: Any = "inconclusive"
    if faults:
        verdict = "inconsistent"
        more = None
        sentence = f"{boards} did not behave as the reference does: "
        sentence += "; ".join(cause.text for cause in faults) + "."
    elif skip_reason:
        sentence = f"{boards} were not held against the reference: {skip_reason}."
        more = None
    elif more is None:
        sentence = f"{boards} cannot be judged on so rough a calibration: calibrate for longer."
    elif more:
        sentence = f"{boards} cannot be judged on {trials}: about {more} more are needed."
    else:
        verdict = "consistent"
        more = None
        channel = "channel that each trial had" if record.stretches else "calibrated channel"
        sentence = f"{boards} behaved as the reference does on the {channel}, in {trials}."
    sentence = with_names(" ".join([sentence, *notes]), record.plan.calibration.names)
    held = assumptions(record.plan.calibration, found.drift)
    return Verdict(
        verdict,
        sentence,
        count,
        more,
        found.checks,
        faults,
        held,
        found.reference,
        found.drift.channel,
    )


def _by_their_own_channels(record: Record, usable: np.ndarray, runs: bool) -> Findings:
    """Judge each trial on its own link counts. `runs` says whether the reference may be run."""
    plan = record.plan
    trials = np.flatnonzero(usable).tolist()
    moved = drift(record)
    reference = no_trials(record)
    comparisons = []
    of_boards = []
    if runs and trials:
        chosen, reference = replicas.on_their_own_channels(record, trials)
    if len(trials) >= MIN_TRIALS_TO_REJECT:
        of_boards = sample_checks(record, trials)
        if runs:
            ours = record.history.only(np.isin(np.arange(len(usable)), chosen))
            comparisons = against_replicas(ours, reference, plan)
    checks = holm([comparison.check for comparison in comparisons] + of_boards)
    found = rule_violations(record)
    named = {cause.board for cause in found}
    suspects = [*off_pace(checks, len(plan.boards)), *misreaders(checks, len(plan.boards))]
    for cause in suspects if found or suspects else out_of_role(checks, plan):
        if cause.board not in named:
            found.append(cause)
            named.add(cause.board)
    if not found and comparisons and moved.channel == "drifted":
        found += _missed_through_drift(record, reference, moved)
    if not found and (failed := [check for check in checks if check.failed]):
        worst = min(failed, key=lambda check: check.p_value)
        found.append(Cause(None, f"no known fault fits; {worst}"))
    return Findings(reference, comparisons, checks, found, moved)


def _missed_through_drift(record: Record, reference: History, moved: Drift) -> list[Cause]:
    """Blame the channel if a fixed plan missed its target, and would do better without drift."""
    plan = record.plan
    if record.header.replan == "auto" or plan.p_converged is None:
        return []
    # Replicas of one trial share a channel and are correlated, so halve the sample size.
    effective = reference.trials / 2
    best = clopper_pearson(reference.converged.mean() * effective, effective)[1] + _MISSES_BY
    if best >= min(plan.target, plan.p_converged):
        return []
    if best >= replicas.on_the_calibration(record, reference.present[0]).converged.mean():
        return []
    text = (
        f"packet loss changed after calibration, and the plan was held fixed, so that the "
        f"reference converges in {reference.converged.mean():.0%} of trials and not "
        f"{plan.target:.0%}. {moved.detail} Use --replan auto"
    )
    return [Cause(None, text)]


def _usable_trials(record: Record) -> np.ndarray:
    """A mask of the trials that can be compared with the reference.

    Such a trial has no incident, the run's most common set of boards, and link counts (if the run
    has any) that cover all of it and every board that was heard.
    """
    history = record.history
    usable = np.asarray(history.present.any(axis=1))
    for incident in record.incidents:
        if incident.trial < history.trials:
            usable[incident.trial] = False
    for trial in np.flatnonzero(usable).tolist() if record.stretches else ():
        parts = record.stretches.get(trial, [])
        whole = sum(part.seconds for part in parts) > history.ends_s[trial] - 0.05
        usable[trial] = whole and not any(p.halves[:, ~np.array(p.counted)].any() for p in parts)
    if usable.any():
        usual = Counter(map(tuple, history.present[usable].tolist())).most_common(1)[0][0]
        usable &= (history.present == usual).all(axis=1)
    return usable


def _more_trials(comparisons: list[Comparison], trials: int) -> int | None:
    """How many more trials would let a run be called consistent; None if no number would."""
    needed = MIN_TRIALS_TO_ACCEPT
    for weak in (c for c in comparisons if c.check.name == WEAK):
        room = (RESOLUTION / 2) ** 2 - weak.fixed
        if room <= 0:
            return None
        needed = max(needed, math.ceil(weak.per_trial / room))
    return max(0, needed - trials)
