"""The one table of a sweep's result columns, each with the rule that combines it over repeats.

A new column is a field of `Outcome`, which `measure.py` fills. The reference's trials on a run's
channels are an `Outcome` too, and go through the same rules.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from ssf_swarm.experiment.settings import Experiment
from ssf_swarm.files.schema import Stored
from ssf_swarm.planning.disturbances import in_time_order
from ssf_swarm.records.table import recovery_columns

from .points import PointSettings

Row = dict[str, Any]
"""A line of a table, by column."""
Rule = Callable[[list[Any], list[int]], Any]
"""Combines the runs' values. The second list has each run's number of trials."""
Share = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=0)]
Sample = list[Annotated[list[Annotated[float, Field(ge=0)]], Field(min_length=2, max_length=2)]]
"""Each value that trials gave, with how many of them gave it."""

_WORST_FIRST = ("inconsistent", "drifted", "consistent", "steady", "inconclusive", "unknown")


def sample_of(values: Any, weight: float = 1) -> Sample:
    """The finite values, each of which stands for `weight` trials."""
    distinct, counts = np.unique(values[np.isfinite(values)].round(3), return_counts=True)
    return np.column_stack([distinct, counts * weight]).astype(float).tolist()


def total(values: list[int], trials: list[int]) -> int:
    return sum(values)


def mean(values: list[float], trials: list[int]) -> float:
    """The mean over all trials."""
    if len(values) == 1:
        return values[0]
    return round(float(np.average(values, weights=trials if any(trials) else None)), 6)


def whole_mean(values: list[int], trials: list[int]) -> int:
    return round(mean([*values], trials))


def pooled_median(samples: list[Sample], trials: list[int]) -> float | None:
    """The median over all trials that have a value."""
    pairs = sorted(pair for sample in samples for pair in sample)
    if not pairs:
        return None
    values, counts = np.transpose(pairs)
    below = counts.cumsum() / counts.sum()
    middle = values[np.searchsorted(below, [0.5 - 1e-12, 0.5 + 1e-12])].mean()
    return round(float(middle), 6 if samples[1:] else 3)  # One run's is as in its own report.


def distinct(values: list[str], trials: list[int]) -> str:
    parts = (part for value in values for part in value.split("; ") if part)
    return "; ".join(dict.fromkeys(parts))


def worst(values: list[str], trials: list[int]) -> str:
    return min(values, key=_WORST_FIRST.index)


def every(values: list[bool], trials: list[int]) -> bool:
    return all(values)


@dataclass(frozen=True)
class ResultColumn:
    rule: Rule
    on: Literal["reference", "boards"] | None = None
    """The only kind of sweep that has it. Virtual boards are boards."""
    name: str | None = None
    """If it differs from the field's. For a dict, `{}` stands for each key."""
    keys: Callable[[PointSettings], Iterable[str]] | None = None
    """For a dict: the keys that a point will have."""
    compared: bool = False
    """Whether, on boards, NAME_reference has what the reference gives."""
    is_a_setting: bool = False
    """Whether it is what the setting of its name came to. A sweep's own value then stands."""


def column(rule: Rule, **declared: Any) -> Any:
    field: Any = Field(default=None)
    field.metadata.append(ResultColumn(rule, **declared))
    return field


def _recoveries(settings: PointSettings) -> list[str]:
    assert isinstance(settings, Experiment)
    return recovery_columns(in_time_order(settings.disturbances))


class Outcome(Stored):
    """What one run gave, as `points.jsonl` stores it. docs/sweeps.md describes the columns."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    kind: str | None = column(distinct)
    n: Count | None = column(whole_mean, on="boards", is_a_setting=True)
    bias: Count | None = column(whole_mean, on="reference")
    gap: float | None = column(mean, on="reference")
    m: Count | None = column(whole_mean, is_a_setting=True)
    h: float | None = column(mean, on="boards")
    per: str | None = column(distinct, on="boards", is_a_setting=True)
    slot_ms: Count | None = column(whole_mean, on="boards", is_a_setting=True)
    trials: Count | None = column(total)
    uncounted: Count | None = column(total)
    success_rate: Share | None = column(mean, compared=True)
    opinion_correct: Share | None = column(mean, compared=True)
    weak_correct: Share | None = column(mean, on="reference")
    times: Sample | None = column(pooled_median, on="boards", name="seconds_median", compared=True)
    frames: Sample | None = column(pooled_median, on="boards", name="rounds_median", compared=True)
    bound_rounds: float | None = column(mean)
    rounds: Count | None = column(whole_mean, on="reference")
    consensus_round: Sample | None = column(
        pooled_median, on="reference", name="consensus_round_median"
    )
    holding_rounds: Sample | None = column(
        pooled_median, on="reference", name="holding_rounds_median"
    )
    held_to_end: Share | None = column(mean, on="reference")
    shares: dict[str, Share] | None = column(
        mean, name="share_{}", keys=lambda _: ["0", "1", "2", "3", "undecided"], compared=True
    )
    logged: dict[str, float] | None = column(
        mean, name="logged.{}", keys=lambda it: it.implementation().logged, compared=True
    )
    recoveries: dict[str, Sample] | None = column(
        pooled_median, on="boards", name="{}", keys=_recoveries, compared=True
    )
    delta_prime: float | None = column(mean, on="reference")
    engine: str | None = column(distinct, on="reference", is_a_setting=True)
    exact: bool | None = column(every, on="reference")
    verdict: Literal["consistent", "inconsistent", "inconclusive"] | None = column(
        worst, on="boards"
    )
    channel: Literal["steady", "drifted", "unknown"] | None = column(worst, on="boards")
    lost: str | None = column(distinct, on="boards")
    code_id: str | None = column(distinct)
    protocol_sha256: str | None = column(distinct)
    trace_sha256: str | None = column(distinct, on="boards")
    hook_sha256: str | None = column(distinct, on="boards")

    opinion_moments: Annotated[list[float], Field(min_length=2, max_length=2)] = Field(
        default=[0, 0]
    )
    """The variance of the trials' shares of correct opinions, and how many are not 0 or 1."""
    boards: str | None = None
    """What the fleet was opened with, if the sweep ran on one."""
    reference: "Outcome | None" = None
    """The reference's trials on this run's channels, weighted as this run's own trials are."""

    @model_validator(mode="after")
    def _has_a_result(self) -> "Outcome":
        if self.kind is None and self.success_rate is None:
            raise ValueError("it holds no result")
        return self


COLUMNS: dict[str, ResultColumn] = {
    name: found
    for name, field in Outcome.model_fields.items()
    for found in field.metadata
    if isinstance(found, ResultColumn)
}


def column_names(on: str, points: Sequence[PointSettings]) -> list[str]:
    """The names of the declared columns that a sweep with these points has."""
    kind = "reference" if on == "reference" else "boards"
    names = []
    for field, declared in COLUMNS.items():
        if declared.on in (None, kind):
            keys = [key for it in points for key in declared.keys(it)] if declared.keys else [""]
            own = [(declared.name or field).format(key) for key in dict.fromkeys(keys)]
            names += own
            if declared.compared and kind == "boards":
                names += [f"{name}_reference" for name in own]
    return names


def combined(runs: Sequence[Outcome]) -> Row:
    """The declared columns for the runs of one point."""
    row = _by_the_rules(runs)
    references = [run.reference for run in runs if run.reference]
    return row | {f"{name}_reference": it for name, it in _by_the_rules(references).items()}


def _by_the_rules(runs: Sequence[Outcome]) -> Row:
    found: dict[str, tuple[Rule, list[Any], list[int]]] = {}
    for field, declared in COLUMNS.items():
        for run in runs:
            value = getattr(run, field)
            cells = value if isinstance(value, dict) else {"": value}
            for key in (key for key in cells if cells[key] is not None):
                name = (declared.name or field).format(key)
                _, values, trials = found.setdefault(name, (declared.rule, [], []))
                values.append(cells[key])
                trials.append(run.trials or 0)
    return {name: rule(values, trials) for name, (rule, values, trials) in found.items()}
