"""Measures one run of a point, on the reference simulator or on virtual boards."""

import base64
import gzip
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ssf_swarm.config.files import InputFile
from ssf_swarm.config.loader import load
from ssf_swarm.errors import InputError
from ssf_swarm.experiment.early import connect_to_calibrate
from ssf_swarm.experiment.job import prepare, run_plan
from ssf_swarm.experiment.settings import Experiment
from ssf_swarm.files.host_log import host_log
from ssf_swarm.planning.plan import Plan
from ssf_swarm.progress import quietly
from ssf_swarm.protocols.simulate import Simulation, run_simulation
from ssf_swarm.records.record import Record
from ssf_swarm.records.table import recovery_columns
from ssf_swarm.reference.history import History
from ssf_swarm.reports.page import write_brief
from ssf_swarm.theory.planner import MAX_M, least
from ssf_swarm.verdict.compare import compare
from ssf_swarm.verdict.measures import logging_boards
from ssf_swarm.virtual.trace import TRACE_FILE

from .columns import Outcome, sample_of
from .intervals import moments
from .points import PointSettings, ReferencePoint, model_of


def seed_of(key: str) -> int:
    """The seed for a run's key: the point's hash, then `-` and the repeat unless that is 0.

    Repeats' seeds are 2 apart, because a search for the least m also uses seed + 1.
    """
    of_point, _, repeat = key.partition("-")
    return int(of_point, 16) + 2 * int(repeat or 0)


def job_for(on: str, measure: str, settings: PointSettings, key: str, out: Path) -> dict[str, Any]:
    """The arguments of `measure_point`, as plain data. A trace is sent only by path and hash."""
    values = settings.model_dump(mode="json", exclude_unset=True)
    files = {name: file.model_dump() for name, file in settings.files().items()}
    return {
        "on": on,
        "measure": measure,
        "values": values,
        "files": files,
        "key": key,
        "out": str(out),
    }


def measure_point(
    on: str, measure: str, values: dict[str, Any], files: dict[str, Any], key: str, out: str
) -> dict[str, Any]:
    """The run's outcome as `row`, and the files of any record. This runs in a worker."""
    named = {name: InputFile(**file) for name, file in files.items()}
    settings: PointSettings = load(model_of(on), values | {"seed": seed_of(key)}, key, named)
    with warnings.catch_warnings(action="ignore"):
        if isinstance(settings, Experiment):
            return _on_boards(settings, out)
        return {"row": _on_reference(settings, measure).model_dump(exclude_none=True)}


def outcome_of(record: Record, folder: Path | None) -> Outcome:
    """Judge a run, and write the page that the sweep's own will link to in `folder`."""
    verdict = compare(record)
    if folder:
        write_brief(record, verdict, folder)
    own = results_of(record)
    reference = None
    if own.trials and verdict.reference.trials:
        reference = Outcome(**_of_trials(verdict.reference, record.plan, own.trials))
    judged = {"verdict": verdict.verdict, "channel": verdict.channel, "reference": reference}
    return own.model_copy(update=judged)


def results_of(record: Record) -> Outcome:
    """The part of a run's outcome that needs no reference."""
    plan = record.plan
    boards = record.boards()
    counted = record.counted
    lost = (board.get("name") or board["id"] for board in boards if not board["ok"])
    hooks = {board["hook_sha256"] or "none" for board in boards if "hook_sha256" in board}
    if not hooks and "hook" in record.header.inputs:  # Before 0.3.0, boards were not asked.
        hooks = {record.header.inputs["hook"].sha256}
    # The theorems need uniform noise, and know no groups.
    level = (
        None
        if plan.artificial == "none" or plan.groups
        else float(plan.artificial_noise.delta_prime.max())
    )
    return Outcome(
        kind=record.header.kind,
        n=len(plan.boards),
        m=plan.m,
        h=record.h,
        bound_rounds=plan.implementation.bound_rounds(
            len(plan.boards), plan.sources, level, record.h
        ),
        per=plan.per,
        slot_ms=plan.calibration.options.slot_ms,
        uncounted=record.history.trials - counted.trials,
        lost="; ".join(filter(None, lost)),
        protocol_sha256=plan.protocol_sha256,
        trace_sha256=(record.header.trace or {}).get("sha256"),
        hook_sha256=None if hooks <= {"none"} else "; ".join(sorted(hooks)),
        **_of_trials(counted, plan, counted.trials),
    )


def _of_trials(history: History, plan: Plan, trials: int) -> dict[str, Any]:
    """The fields that boards and the reference share. `history` stands for this many trials."""
    if not trials:
        return {"trials": 0}
    protocol = plan.implementation
    weight = trials / history.trials
    present = history.epochs[-1].judged & (logging_boards(plan) | (not protocol.logged))
    logged = np.mean(history.last("logged"), axis=1, where=present[..., None]).mean(axis=0)
    recoveries = history.recoveries([step.at_s for step in plan.disturbances])
    return {
        "trials": trials,
        "success_rate": float(history.converged.mean()),
        "opinion_correct": round(float(history.opinion_correct.mean()), 6),
        "opinion_moments": moments(history.opinion_correct),
        "times": sample_of(history.seconds[history.converged], weight),
        "frames": sample_of(history.seconds[history.converged] / plan.calibration.frame_s, weight),
        "shares": by_opinion(history.opinion_shares(protocol.opinions)),
        "logged": dict(zip(protocol.logged, logged.round(6).tolist(), strict=False)),
        "recoveries": {
            name: sample_of(seconds, weight)
            for name, seconds in zip(recovery_columns(plan.disturbances), recoveries.T, strict=True)
        },
    }


def by_opinion(shares: Sequence[float]) -> dict[str, float]:
    """Name the shares of the opinions. The last is that of "undecided"."""
    names = [*map(str, range(len(shares) - 1)), "undecided"]
    return {name: round(share, 6) for name, share in zip(names, shares, strict=False)}


def _on_boards(experiment: Experiment, out: str) -> dict[str, Any]:
    """The record's files are returned too, since a worker may share no disk with the sweep."""
    if (trace := experiment.file("trace")) and not TRACE_FILE.is_unchanged(trace):
        raise InputError(
            f"a worker's {trace.path} is not the trace that the sweep began with. "
            "Give every worker the same file at that path."
        )
    command = experiment.command(out, by_folder=bool(experiment.files()))
    with tempfile.TemporaryDirectory() as folder:
        experiment = experiment.model_copy(update={"out": folder})
        with host_log(folder), connect_to_calibrate(experiment) as fleet:
            record = run_plan(fleet, prepare(fleet, experiment), experiment, quietly, None, command)
        outcome = outcome_of(replace(record, folder=None), Path(folder))
        written = (path for path in Path(folder).glob("[!.]*") if path.is_file())
        packed = {path.name: gzip.compress(path.read_bytes(), 1) for path in written}
    return {
        "row": outcome.model_dump(exclude_none=True),
        "files": {name: base64.b64encode(data).decode() for name, data in packed.items()},
    }


def _on_reference(settings: ReferencePoint, measure: str) -> Outcome:
    protocol = settings.file("protocol")
    gap = None
    if settings.delta is not None:
        # 1 − dδ, for d symbols and noise δ: how far the channel is from carrying no information.
        gap = round(1 - settings.implementation().symbols * settings.delta, 12)
    asked = Outcome(
        kind="reference",
        bias=abs(settings.s1 - settings.s0),
        gap=gap,
        protocol_sha256=protocol.sha256 if protocol else None,
    )
    result = run_simulation(settings) if measure == "outcome" else _at_the_least_m(settings)
    if result is None:
        return asked
    level = None if settings.mixture().groups[1:] else result.delta_prime
    reached, held = result.consensus()
    found = result.summary() | {
        "uncounted": 0,
        "bound_rounds": settings.implementation().bound_rounds(
            settings.n, settings.counted_sources(), level, settings.h
        ),
        "opinion_moments": moments(result.correct[:, -1]),
        "consensus_round": sample_of(reached),
        "holding_rounds": sample_of(held),
        "shares": by_opinion(result.opinion_shares),
    }
    return Outcome.model_validate(asked.model_dump(exclude_none=True) | found)


def _at_the_least_m(settings: ReferencePoint) -> Simulation | None:
    def at(m: int, seed: int) -> Simulation:
        return run_simulation(settings.model_copy(update={"m": m, "seed": seed}))

    # Search for the least m by simulation, to within 2%, without the planner's formula.
    m = least(lambda m: at(m, settings.seed).success_rate >= settings.target, 1, MAX_M, slack=0.02)
    # Report from a new seed: the search favours an m whose own trials were lucky.
    return None if m is None else at(m, settings.seed + 1)
