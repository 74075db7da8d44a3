"""A compact summary of each run in a comparison, so that only one record is in memory at once."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ssf_swarm.records.record import Record
from ssf_swarm.theory.noise import Floats
from ssf_swarm.verdict.compare import compare

from .estimates import Estimate, mean
from .recovery import Recovery, recoveries
from .series import shares, step_action, step_boards, title

_POINTS = 200  # Times at which a curve is sampled, on each of a linear and a logarithmic grid.
# Keys of an experiment that `_settings` reads from the record itself, or that change no result.
_COVERED = {"format", "out", "boards", "s1", "s0", "protocol", "start", "trials", "m", "seed"}
_COVERED |= {"artificial", "per", "code", "slot_ms", "inject", "motors", "note", "led"}
_COVERED |= {"disturbances", "replan", "seconds", "trace", "scene.trace", "h", "correct"}


@dataclass(frozen=True)
class Digest:
    folder: Path | None
    title: str
    simulated: bool
    verdict: str
    summary: dict[str, Any]
    settings: dict[str, str]
    recoveries: list[Recovery]
    length_s: float
    times_s: Floats
    share: Estimate
    """The mean share of correct opinions at `times_s`, which is empty if no trial was recorded."""
    seconds: Floats
    """Each trial's time to consensus; infinite if it did not converge."""


def digest(record: Record) -> Digest:
    history = record.history
    length_s = history.duration_s
    # Sample on both grids: beside much shorter runs, the time axis is logarithmic.
    times_s = length_s * np.union1d(np.linspace(0, 1, _POINTS), np.geomspace(1e-4, 1, _POINTS))
    correct = shares(record.plan, history, times_s, "opinion")
    seconds = np.where(history.converged, history.seconds, np.inf)[history.present.any(axis=1)]
    return Digest(
        folder=record.folder,
        title=title(record),
        simulated=record.header.kind != "hardware",
        verdict=compare(record).verdict,
        summary=record.summary(),
        settings=_settings(record),
        recoveries=recoveries(record),
        length_s=length_s,
        times_s=times_s if len(correct) else times_s[:0],
        share=mean(correct),
        seconds=seconds,
    )


def _settings(record: Record) -> dict[str, str]:
    header = record.header
    plan = record.plan
    calibration = plan.calibration
    options = plan.calibration.options
    m = [each.m for each in record.plans]
    settings = {
        "protocol": plan.protocol,
        "protocol's SHA-256": plan.protocol_sha256 and plan.protocol_sha256[:12],
        "kind of board": header.kind,
        "boards": len(plan.boards),
        "reached by": "air" if any(b.get("port") == "ble" for b in header.boards) else "cable",
        "sources": f"{plan.sources.ones} for 1, {plan.sources.zeros} for 0",
        "groups": "; ".join(plan.describe_groups()),
        "correct": plan.to_reach,
        "start": header.start,
        "disturbances": "; ".join(_disturbances(record)),
        "m": "–".join(map(str, dict.fromkeys([min(m), max(m)]))),
        "h": plan.h,
        "replan": header.replan,
        "artificial noise": plan.artificial
        + (f", per {plan.per}" if plan.artificial != "none" else ""),
        "line code": options.code,
        "slot": f"{options.slot_ms} ms",
        "frames whole": f"{calibration.whole.sum() / max(1, calibration.offered.sum()):.0%}",
        "injected noise": options.inject or "none",
        "trace": header.trace and header.trace.get("name"),
        "robots": "moving" if calibration.moving else "still",
        "trials asked for": header.trials,
        "trial length": f"{record.history.duration_s:.1f} s",
        "seed": header.seed,
    }
    asked = dict(_flattened(header.experiment or {}))
    # `--loss` and `[scene] loss` are one setting.
    settings |= {
        k.removeprefix("scene."): v
        for k, v in asked.items()
        if k not in _COVERED and not k.startswith("groups.")
    }
    settings |= {"record format": header.format, **header.versions, "note": header.note}
    return {
        name: value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        for name, value in settings.items()
        if value not in (None, "")
    }


def _disturbances(record: Record) -> Iterator[str]:
    for step in record.plan.disturbances:
        yield f"{step_action(step)} ({step_boards(step, record.plan)}) at {step.at_s:g} s"


def _flattened(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
