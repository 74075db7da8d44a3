"""The result type shared by both ways of judging a run: with link counts, and without."""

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
    """An empty `History`, to stand in for the reference's when that is not run."""
    return record.history.only(np.zeros(record.history.trials, bool))
