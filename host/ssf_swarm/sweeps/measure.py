"""Measures one run of a point, on the reference simulator or on virtual boards."""

import base64
import gzip
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ssf_swarm.experiment.file import Experiment
from ssf_swarm.experiment.job import run_experiment
from ssf_swarm.protocols.simulate import Simulation, simulate
from ssf_swarm.protocols.task import set_up
from ssf_swarm.records.record import Record
from ssf_swarm.reference.history import History
from ssf_swarm.theory.planner import MAX_M, least
from ssf_swarm.verdict.compare import compare

from .grid import ReferencePoint
from .inputs import Point, hashes, unpacked
from .intervals import moments


def seed_of(key: str) -> int:
    """The seed for a run's key: the point's hash, then `-` and the repeat unless that is 0.

    Repeats' seeds are 2 apart, because a search for the least m also uses seed + 1.
    """
    of_point, _, repeat = key.partition("-")
    return int(of_point, 16) + 2 * int(repeat or 0)


def measure_point(on: str, measure: str, point: Point, key: str) -> dict[str, Any]:
    """The run's row of results. This runs in a worker, so it takes and returns plain data."""
    seed = seed_of(key)
    with warnings.catch_warnings(action="ignore"):
        row = _on_boards(point, seed) if on == "virtual" else _on_reference(point, measure, seed)
    return row | hashes(point)


def row_of(record: Record) -> dict[str, Any]:
    verdict = compare(record)
    expected = {f"{name}_reference": it for name, it in _results(verdict.reference).items()}
    return results_of(record) | expected | {"verdict": verdict.verdict, "channel": verdict.channel}


def results_of(record: Record) -> dict[str, Any]:
    summary, history = record.summary(), record.history
    kept = ("kind", "m", "per", "converged", "seconds_median", "opinion_correct")
    counted = history.only(np.asarray(history.present.any(axis=1)))
    lost = [board.get("name") or board["id"] for board in summary["boards"] if not board["ok"]]
    return {name: summary[name] for name in kept} | {
        "n": len(record.plan.boards),
        "trials": counted.trials,
        "success_rate": _results(counted).get("success_rate"),
        "lost": "; ".join(filter(None, lost)),
        "seconds": counted.seconds[counted.converged].round(3).tolist(),
        "opinion_moments": moments(counted.opinion_correct),
    }


def _results(history: History) -> dict[str, float | None]:
    if not history.trials:
        return {}
    seconds = history.seconds[history.converged]
    return {
        "success_rate": float(history.converged.mean()),
        "opinion_correct": float(history.opinion_correct.mean()),
        "seconds_median": float(np.median(seconds)) if len(seconds) else None,
    }


def _on_boards(point: Point, seed: int) -> dict[str, Any]:
    """Run a point on virtual boards.

    The record's files are returned in the row, since a worker may share no disk with the sweep.
    """
    with unpacked(point) as settings, tempfile.TemporaryDirectory() as folder:
        row = row_of(run_experiment(Experiment(**settings, seed=seed, out=folder)))
        packed = {it.name: gzip.compress(it.read_bytes(), 1) for it in Path(folder).glob("[!.]*")}
    return row | {"files": {name: base64.b64encode(data).decode() for name, data in packed.items()}}


def _on_reference(point: Point, measure: str, seed: int) -> dict[str, Any]:
    setting = ReferencePoint(**point)
    result = _simulated(setting, measure, seed)
    row: dict[str, Any] = {"kind": "reference", "bias": abs(setting.s1 - setting.s0)}
    if setting.delta is not None:
        # 1 − dδ, for d symbols and noise δ: how far the channel is from carrying no information.
        row["gap"] = round(
            1 - set_up(setting.protocol, setting.start)[0].symbols * setting.delta, 12
        )
    if result is None:
        return row | {"m": None}
    return row | result.summary() | {"opinion_moments": moments(result.correct[:, -1])}


def _simulated(setting: ReferencePoint, measure: str, seed: int) -> Simulation | None:
    arguments = setting.arguments()

    def at(m: int, seed: int) -> Simulation:
        arguments["m"] = m
        return simulate(**arguments, seed=seed)

    if measure == "outcome":
        return simulate(**arguments, seed=seed)
    # Search for the least m by simulation, to within 2%, without the planner's formula.
    m = least(lambda m: at(m, seed).success_rate >= setting.target, 1, MAX_M, slack=0.02)
    # Report from a new seed: the search favours an m whose own trials were lucky.
    return None if m is None else at(m, seed + 1)
