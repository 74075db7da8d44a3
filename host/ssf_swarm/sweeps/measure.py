"""Measures one point of a sweep, on the reference simulator or on virtual boards."""

import warnings
from typing import Any

from ssf_swarm.experiment.file import Experiment
from ssf_swarm.experiment.job import run_experiment
from ssf_swarm.protocols.registry import find
from ssf_swarm.protocols.simulate import Simulation, simulate
from ssf_swarm.theory.planner import MAX_M, least
from ssf_swarm.verdict.compare import compare

from .grid import ReferencePoint
from .inputs import Point, hashes, unpacked


def measure_point(on: str, measure: str, point: Point, key: str) -> dict[str, Any]:
    """The point's row of results. This runs in a worker, so it takes and returns plain data."""
    seed = int(key, 16)
    with warnings.catch_warnings(action="ignore"):
        row = _on_boards(point, seed) if on == "virtual" else _on_reference(point, measure, seed)
    return row | hashes(point)


def _on_boards(point: Point, seed: int) -> dict[str, Any]:
    with unpacked(point) as settings:
        record = run_experiment(Experiment(**settings, seed=seed))
        summary, verdict = record.summary(), compare(record)
    kept = ("kind", "m", "per", "trials", "converged", "seconds_median", "opinion_correct")
    return {name: summary[name] for name in kept} | {
        "success_rate": record.converged / record.history.trials,
        "verdict": verdict.verdict,
        "channel": verdict.channel,
    }


def _on_reference(point: Point, measure: str, seed: int) -> dict[str, Any]:
    setting = ReferencePoint(**point)
    result = _simulated(setting, measure, seed)
    row: dict[str, Any] = {"kind": "reference", "bias": abs(setting.s1 - setting.s0)}
    if setting.delta is not None:
        # 1 − dδ, for d symbols and noise δ: how far the channel is from carrying no information.
        row["gap"] = round(1 - find(setting.protocol).symbols * setting.delta, 12)
    return row | (result.summary() if result else {"m": None})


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
