"""The verdict: a run against the reference, on the channel that was calibrated beforehand."""

import math
from collections import Counter
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np

from ssf_swarm.reference import measured
from ssf_swarm.reference.history import History
from ssf_swarm.trials.record import Record

from .assumptions import Assumption, assumptions, drift_checks
from .causes import Cause, causes, miswired
from .checks import WEAK, Check, Comparison, against_reference, holm

MIN_TRIALS_TO_REJECT = 5
MIN_TRIALS_TO_ACCEPT = 10
RESOLUTION = 0.06
"""`consistent` needs the share of right weak opinions to be pinned down to ± this."""

_GROUPS = 60
_GROUP_TRIALS = (4, 20)
_BUDGET = 4e8  # draws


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

    @property
    def boards(self) -> list[str]:
        """The boards named as the cause."""
        return [cause.board for cause in self.causes if cause.board]

    def summary(self) -> dict[str, Any]:
        shown = [check for check in self.checks if check.failed or not check.board]
        return {
            "verdict": self.verdict,
            "reason": self.sentence,
            "more_trials": self.more_trials,
            "causes": [asdict(cause) for cause in self.causes],
            "checks": [asdict(check) | {"effect": check.effect} for check in shown],
            "assumptions": [asdict(assumption) for assumption in self.assumptions],
        }


def compare(record: Record) -> Verdict:
    """Judge a run. The same record always gets the same verdict."""
    plan, history = record.plan, _undisturbed(record)
    present = history.present[0] if history.trials else np.ones(len(plan.boards), bool)
    reference = _reference(record, present)
    comparisons = []
    if history.trials >= MIN_TRIALS_TO_REJECT:
        comparisons = against_reference(history, reference, _GROUPS, plan)
    checks = holm([c.check for c in comparisons] + drift_checks(plan.calibration, record.check))
    found = miswired(plan)
    if any(check.failed for check in checks):
        found += causes(checks, history, plan)
    more = _more_trials(comparisons, history.trials)
    boards = (
        f"The {record.header.kind} boards" if record.header.kind != "hardware" else "The boards"
    )
    trials = f"{history.trials} trial{'s' * (history.trials != 1)}"
    verdict: Any = "inconclusive"
    if found:
        verdict, more = "inconsistent", None
        sentence = f"{boards} did not behave as the reference does: "
        sentence += "; ".join(cause.text for cause in found) + "."
    elif more is None:
        sentence = f"{boards} cannot be judged on so rough a calibration: calibrate for longer."
    elif more:
        sentence = f"{boards} cannot be judged on {trials}: about {more} more are needed."
    else:
        verdict, more = "consistent", None
        sentence = f"{boards} behaved as the reference does on the calibrated channel, in {trials}."
    held = assumptions(plan.calibration, checks)
    return Verdict(verdict, sentence, history.trials, more, checks, found, held, reference)


def _undisturbed(record: Record) -> History:
    """The trials that had the usual boards throughout, and all of their events."""
    history = record.history
    calm = np.asarray(history.present.any(axis=1))
    for incident in record.incidents:
        if 0 <= incident.trial < history.trials:
            calm[incident.trial] = False
    if calm.any():
        usual = Counter(map(tuple, history.present[calm].tolist())).most_common(1)[0][0]
        calm &= (history.present == usual).all(axis=1)
    events = history.events[calm[history.events["trial"]]]
    events["trial"] = (np.cumsum(calm) - 1)[events["trial"]]
    kept = {name: getattr(history, name)[calm] for name in ("first", "present")}
    return replace(history, events=events, **kept)


def _reference(record: Record, present: np.ndarray) -> History:
    plan, rng = record.plan, np.random.default_rng(0)
    setting = replace(plan.setting(record.header.start), duration_s=record.header.duration_s)
    channels = plan.remedy.after(plan.calibration.plausible(_GROUPS, plan.d, rng))
    channels[:, :, ~present] = 0
    draws = setting.duration_s / setting.frame_s * len(plan.boards) ** 2
    each = int(np.clip(_BUDGET / draws / _GROUPS, *_GROUP_TRIALS))
    reference = measured.run(plan.rules.swarm(setting, _GROUPS * each, rng), [(0, channels)])
    return replace(reference, present=reference.present & present)


def _more_trials(comparisons: list[Comparison], trials: int) -> int | None:
    """How many more trials would let a run be called consistent; None if no number would."""
    needed = MIN_TRIALS_TO_ACCEPT
    for weak in (c for c in comparisons if c.check.name == WEAK):
        room = (RESOLUTION / 2) ** 2 - weak.fixed
        if room <= 0:
            return None
        needed = max(needed, math.ceil(weak.per_trial / room))
    return max(0, needed - trials)
