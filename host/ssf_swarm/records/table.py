"""One row for each trial, with its plan, its channel and its results: `trials.csv`."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np

from ssf_swarm.channel.stretch import Stretch
from ssf_swarm.choices import start_in_words
from ssf_swarm.files.output import write_text
from ssf_swarm.files.text import spreadsheet_safe

from .record import Record

TABLE = "trials.csv"
_COLUMNS = """trial kind protocol boards present start seed note plan m artificial per delta_prime
    p_converged at_s duration_s heard heard_least misread converged seconds opinion_correct
    incidents"""


def trial_rows(record: Record) -> list[dict[str, Any]]:
    """The rows of a run's `trials.csv`. A value is None if it is unknown or never occurred."""
    header, history, plans = record.header, record.history, record.plans
    incidents = _incidents(record)
    shares, recoveries = history.opinion_correct, record.recoveries()
    rows = []
    for number, trial in enumerate(record.trials):
        plan, present = plans[trial.plan], int(history.present[number].sum())
        values = [
            *(
                number,
                header.kind,
                plan.protocol,
                len(plan.boards),
                present,
                start_in_words(header.start),
            ),
            *(header.seed, header.note, trial.plan, plan.m, plan.artificial, plan.per),
            *(plan.remedy.delta_prime.max(), plan.p_converged, trial.at_s, trial.duration_s),
            *_channel(record, record.stretches.get(number, [])),
            int(history.converged[number]) if present else None,
            history.seconds[number] if present else None,
            shares[number] if present else None,
            int(incidents[number]),
            *recoveries[number],
        ]
        rows.append(dict(zip(_columns(record), map(_rounded, values), strict=True)))
    return rows


def write_table(record: Record, folder: Path) -> Path:
    text = io.StringIO()
    writer = csv.DictWriter(text, _columns(record), lineterminator="\n")
    writer.writeheader()
    for row in trial_rows(record):
        writer.writerow({name: spreadsheet_safe(value) for name, value in row.items()})
    write_text(folder / TABLE, text.getvalue())
    return folder / TABLE


def _columns(record: Record) -> list[str]:
    steps = enumerate(record.plan.disturbances)
    return _COLUMNS.split() + [f"recovery_s_{number}_{step.do}" for number, step in steps]


def _incidents(record: Record) -> np.ndarray:
    """The number of incidents in each trial.

    A board's absence is recorded once, but counts in every trial that the board missed.
    """
    unexplained, boards = ~record.history.present, record.plan.boards
    for incident in record.incidents:
        if incident.trial < len(unexplained) and incident.board in boards:
            unexplained[incident.trial, boards.index(incident.board)] = False
    recorded = np.bincount([i.trial for i in record.incidents], minlength=len(unexplained))
    return np.asarray(recorded[: len(unexplained)] + unexplained.sum(axis=1))


def _channel(record: Record, stretches: list[Stretch]) -> tuple[float | None, ...]:
    """The share of frames heard on all links and on the worst, and the share of samples misread."""
    if not any(stretch.offered.any() for stretch in stretches):
        return None, None, None
    whole, half, offered = np.sum([(s.whole, s.half, s.offered) for s in stretches], axis=0)
    heard, used = np.minimum(whole + half, offered), offered > 0
    # A missing half is read as a coin, so it is wrong half the time. With d = 2 symbols only a
    # missing value matters, which halves that again. Hence d / 8: 1/2 for d = 4, and 1/4 for d = 2.
    misread = half.sum() / max(1, (whole + half).sum()) * record.plan.d / 8
    return heard.sum() / offered.sum(), (heard[used] / offered[used]).min(), misread


def _rounded(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return round(float(value), 6) if np.isfinite(value) else None
