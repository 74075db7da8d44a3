"""One row for each trial, with its plan, its channel and its results: `trials.csv`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ssf_swarm.channel.stretch import Stretch
from ssf_swarm.choices import start_in_words
from ssf_swarm.files.output import write_csv
from ssf_swarm.planning.disturbances import Disturbance
from ssf_swarm.reference.epochs import Step

from .record import Record

TABLE = "trials.csv"


class _TrialRow(NamedTuple):
    """The columns of every run. docs/results.md says what they mean."""

    trial: int
    kind: str
    protocol: str
    boards: int
    present: int
    start: str
    seed: int
    note: str
    plan: int
    m: int
    artificial: str
    per: str
    delta_prime: float
    p_converged: float | None
    at_s: float | None
    duration_s: float
    heard: float | None
    heard_least: float | None
    misread: float | None
    converged: int | None
    seconds: float | None
    opinion_correct: float | None
    incidents: int


def trial_rows(record: Record) -> list[dict[str, Any]]:
    """The rows of a run's `trials.csv`. A value is None if it is unknown or never occurred."""
    header = record.header
    history = record.history
    incidents = _incidents(record)
    shares = history.opinion_correct
    recoveries = record.recoveries()
    rows = []
    for number, trial in enumerate(record.trials):
        plan = record.plans[trial.plan]
        present = int(history.present[number].sum())
        heard, heard_least, misread = _channel(record, record.stretches.get(number, []))
        row = _TrialRow(
            trial=number,
            kind=header.kind,
            protocol=plan.protocol,
            boards=len(plan.boards),
            present=present,
            start=start_in_words(header.start),
            seed=header.seed,
            note=header.note,
            plan=trial.plan,
            m=plan.m,
            artificial=plan.artificial,
            per=plan.per,
            delta_prime=plan.artificial_noise.delta_prime.max(),
            p_converged=plan.p_converged,
            at_s=trial.at_s,
            duration_s=trial.duration_s,
            heard=heard,
            heard_least=heard_least,
            misread=misread,
            converged=int(history.converged[number]) if present else None,
            seconds=history.seconds[number] if present else None,
            opinion_correct=shares[number] if present else None,
            incidents=int(incidents[number]),
        )
        cells = row._asdict()
        cells.update(zip(recovery_columns(plan.disturbances), recoveries[number], strict=True))
        rows.append({name: _rounded(value) for name, value in cells.items()})
    return rows


def write_table(record: Record, folder: Path) -> Path:
    names = [*_TrialRow._fields, *recovery_columns(record.plan.disturbances)]
    write_csv(folder / TABLE, names, (row.values() for row in trial_rows(record)), line_end="\n")
    return folder / TABLE


def recovery_columns(in_order: Sequence[Step | Disturbance]) -> list[str]:
    """The column of the time to recover from each disturbance."""
    return [f"recovery_s_{number}_{each.do}" for number, each in enumerate(in_order)]


def _incidents(record: Record) -> np.ndarray:
    """The number of incidents in each trial.

    A board's absence is recorded once, but counts in every trial that the board missed.
    """
    unexplained = ~record.history.present
    boards = record.plan.boards
    for incident in record.incidents:
        if incident.trial < len(unexplained) and incident.board in boards:
            unexplained[incident.trial, boards.index(incident.board)] = False
            if incident.voids_trial:  # The other boards ran it, though none counts as present.
                unexplained[incident.trial] = False
    recorded = np.bincount([i.trial for i in record.incidents], minlength=len(unexplained))
    return np.asarray(recorded[: len(unexplained)] + unexplained.sum(axis=1))


def _channel(record: Record, stretches: list[Stretch]) -> tuple[float | None, ...]:
    """The share of frames heard on all links and on the worst, and the share of samples misread."""
    if not any(stretch.offered.any() for stretch in stretches):
        return None, None, None
    whole, half, offered = np.sum([(s.whole, s.half, s.offered) for s in stretches], axis=0)
    heard = np.minimum(whole + half, offered)
    used = offered > 0
    # A missing half is read as a coin, so it is wrong half the time. With d = 2 symbols only a
    # missing value matters, which halves that again. Hence d / 8: 1/2 for d = 4, and 1/4 for d = 2.
    misread = half.sum() / max(1, (whole + half).sum()) * record.plan.d / 8
    return heard.sum() / offered.sum(), (heard[used] / offered[used]).min(), misread


def _rounded(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return round(float(value), 6) if np.isfinite(value) else None
