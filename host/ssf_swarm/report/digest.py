"""What a page of several runs keeps of each, so that only one record is in memory at a time."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import binom
from scipy.stats import t as student

from ssf_swarm.theory.noise import Floats
from ssf_swarm.trials.record import Record

from .reading import Act, acts, counted, shares, swarm, title

_POINTS = 200
# Keys of an experiment that `_settings` reads from the record itself, or that change no result.
_COVERED = {"format", "out", "boards", "s1", "s0", "protocol", "start", "trials", "m", "seed"}
_COVERED |= {"artificial", "per", "code", "slot_ms", "inject", "motors", "note", "led"}


@dataclass(frozen=True)
class Estimate:
    """With its 95% interval, which is NaN where there are too few trials for one."""

    value: Any
    low: Any
    high: Any


@dataclass(frozen=True)
class Digest:
    folder: Path | None
    title: str
    simulated: bool
    summary: dict[str, Any]
    settings: dict[str, str]
    acts: list[Act]
    length_s: float
    times_s: Floats
    share: Estimate
    """The mean share of right opinions at `times_s`, which is empty if no trial was recorded."""
    seconds: Floats
    """Each trial's time to consensus; infinite if it did not converge."""
    median: Estimate


def digest(record: Record) -> Digest:
    history = record.history
    length_s = history.duration_s
    # Close enough for a linear axis, and for a logarithmic one beside much shorter runs.
    times_s = length_s * np.union1d(np.linspace(0, 1, _POINTS), np.geomspace(1e-4, 1, _POINTS))
    correct = shares(history, counted(record, "opinion"), times_s, "opinion")
    seconds = np.where(history.converged, history.seconds, np.inf)
    return Digest(
        folder=record.folder,
        title=f"{title(record)}, {swarm(record)}",
        simulated=record.header.kind != "hardware",
        summary=record.summary(),
        settings=_settings(record),
        acts=acts(record),
        length_s=length_s,
        times_s=times_s if len(correct) else times_s[:0],
        share=_mean(correct),
        seconds=seconds,
        median=median(seconds),
    )


def median(seconds: Floats) -> Estimate:
    """Between two of the ordered values, so it holds for any distribution, and for infinities."""
    ordered = np.sort(seconds)
    if not len(ordered):
        return Estimate(np.nan, np.nan, np.nan)
    rank = int(binom.ppf(0.025, len(ordered), 0.5))
    ends = (ordered[rank - 1], ordered[-rank]) if rank else (np.nan, np.nan)
    return Estimate(float(np.median(ordered)), *map(float, ends))


def _mean(shares: Floats) -> Estimate:
    trials = len(shares)
    if trials < 2:
        only = shares.ravel()
        return Estimate(only, only * np.nan, only * np.nan)
    mean = shares.mean(axis=0)
    reach = student.ppf(0.975, trials - 1) * shares.std(axis=0, ddof=1) / trials**0.5
    return Estimate(mean, (mean - reach).clip(0, 1), (mean + reach).clip(0, 1))


def _settings(record: Record) -> dict[str, str]:
    header, plan = record.header, record.plan
    calibration, options = plan.calibration, plan.calibration.options
    settings = {
        "protocol": plan.protocol,
        "kind of board": header.kind,
        "boards": len(plan.boards),
        "reached by": "air" if any(b.get("port") == "ble" for b in header.boards) else "cable",
        "sources": f"{plan.sources.ones} for 1, {plan.sources.zeros} for 0",
        "start": header.start,
        "m": plan.m,
        "artificial noise": plan.artificial + f", per {plan.per}" * (plan.artificial != "none"),
        "line code": options.code,
        "slot": f"{options.slot_ms} ms",
        "frames whole": f"{calibration.whole.sum() / max(1, calibration.offered.sum()):.0%}",
        "injected noise": options.inject or "none",
        "robots": "moving" if calibration.moving else "still",
        "trials asked for": header.trials,
        "trial length": f"{record.history.duration_s:.1f} s",
        "seed": header.seed,
    }
    asked = {key: value for key, value in (header.experiment or {}).items() if key not in _COVERED}
    settings |= dict(_flattened(asked))
    settings |= {"record format": header.format, **header.versions, "note": header.note}
    return {
        name: value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        for name, value in settings.items()
        if value not in (None, "")
    }


def _flattened(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
