"""A sweep file: which settings are fixed, which vary, and which figures to draw."""

import itertools
import math
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, model_validator

from ssf_swarm.config.loader import Layer, dotted, merged
from ssf_swarm.errors import InputError
from ssf_swarm.files.schema import Strict, validated

MAX_POINTS = 10_000  # Every point is checked and held in memory before the first one runs.


class Figure(Strict):
    """`y` against `x`, with a line for each value of the columns in `by`, and its fitted slope."""

    x: str
    y: str
    by: list[str] = Field(default_factory=list)
    log: Literal["xy", "x", "none"] = "xy"
    fit: bool = True
    bound: bool = False
    """Also draw `bound_rounds`, times one constant that is fitted to all lines together."""


class Sweep(Strict):
    format: int = 1
    title: str = ""
    on: Literal["reference", "virtual", "boards"] = "reference"
    measure: Literal["outcome", "least_m"] = "outcome"
    seed: int = Field(default=0, ge=0)
    repeats: int = Field(default=1, ge=1, le=1000)
    fixed: Layer = Field(default_factory=dict)
    grid: dict[str, list[Any]] = Field(default_factory=dict)
    cases: list[Layer] = Field(default_factory=list)
    """Settings that vary together. Each case is crossed with the whole grid."""
    figures: list[Figure] = Field(default_factory=list)

    @model_validator(mode="before")
    @classmethod
    def _tidied(cls, values: Any) -> Any:
        """Normalise the forms that a sweep file may use.

        TOML parses an unquoted dotted key in [grid] as a table, which is flattened again. A single
        value there becomes a list of one. `repeats` may be given under [fixed].
        """
        if isinstance(grid := values.get("grid"), dict):
            lists = {key: it if isinstance(it, list) else [it] for key, it in dotted(grid).items()}
            values = values | {"grid": lists}
        if isinstance(fixed := values.get("fixed"), dict) and "repeats" in fixed:
            others = {key: value for key, value in fixed.items() if key != "repeats"}
            values = values | {"repeats": fixed["repeats"], "fixed": others}
        return values

    def layers(self) -> list[tuple[Layer, Layer, Layer]]:
        """For each point: the fixed settings, its case, and its values of the grid."""
        combinations = itertools.product(self.cases or [{}], *self.grid.values())
        return [
            (self.fixed, case, dict(zip(self.grid, values, strict=True)))
            for case, *values in combinations
        ]

    def points(self) -> list[Layer]:
        """Each point's settings, as they are written."""
        return [merged(*layers) for layers in self.layers()]

    @property
    def varied(self) -> list[str]:
        """The dotted keys of the grid and of the cases."""
        return list(dict.fromkeys([*self.grid, *(key for it in self.cases for key in dotted(it))]))


def parse_sweep(values: Layer, path: Path) -> Sweep:
    sweep = validated(Sweep, values, path)
    count = max(1, len(sweep.cases)) * math.prod(map(len, sweep.grid.values())) * sweep.repeats
    if not 1 <= count <= MAX_POINTS:
        raise InputError(f"{path} spans {count:,} points; the limit is 1 to {MAX_POINTS:,}.")
    elsewhere = {key for it in (sweep.fixed, *sweep.cases) for key in (*it, *dotted(it))}
    if twice := sweep.grid.keys() & elsewhere:
        raise InputError(f"{path}: `{min(twice)}` is in [grid] and is also set elsewhere.")
    if sweep.on != "reference" and sweep.measure != "outcome":
        raise InputError(f'{path}: on = "{sweep.on}" measures the outcome, and searches for no m.')
    return sweep
