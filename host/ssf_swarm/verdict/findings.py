"""What a way of judging a run hands to `compare`: its checks, and the causes of any that failed."""

from dataclasses import dataclass

import numpy as np

from ssf_swarm.records.record import Record
from ssf_swarm.reference.history import History

from .drift import Drift
from .statistics import Check, Comparison


@dataclass(frozen=True)
class Cause:
    board: str | None
    text: str


@dataclass(frozen=True)
class Findings:
    reference: History
    comparisons: list[Comparison]
    checks: list[Check]
    causes: list[Cause]
    drift: Drift


MIN_TRIALS_TO_REJECT = 5


def no_trials(record: Record) -> History:
    return record.history.only(np.zeros(record.history.trials, bool))
