"""Reads and checks a sweep file, and expands it into points: one set of settings each."""

import hashlib
import itertools
import json
import math
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, TypeAdapter, ValidationError, model_validator

from ssf_swarm.choices import Artificial, Engine, Start
from ssf_swarm.errors import InputError
from ssf_swarm.experiment.connect import parse_simulated
from ssf_swarm.experiment.file import Experiment, with_noise_matrix
from ssf_swarm.experiment.job import check_experiment
from ssf_swarm.files.schema import Strict, read_toml, validated
from ssf_swarm.protocols.registry import find
from ssf_swarm.protocols.simulate import check_simulation
from ssf_swarm.theory.problem import Sources
from ssf_swarm.virtual.swarm import MAX_BOARDS

from .inputs import Point, dotted, located, nested, packed, placeless

MAX_POINTS = 10_000  # Every point is checked and held in memory before the first one runs.
OF_THE_FLEET = {"boards", "loss", "trace", "scene"}  # The keys that say how to open a fleet.


class ReferencePoint(Strict):
    """The arguments of `simulate`, and the success rate that a search for m aims at."""

    protocol: str | tuple[str, str] = "ssf"
    n: int
    h: int = 1
    s1: int = 1
    s0: int = 0
    delta: float | None = None
    noise: str | list[list[float]] | None = None
    artificial: Artificial = "tight"
    m: int | None = None
    start: Start = "clean"
    windows: int = 3
    flip_at: int | None = None
    trials: int = 100
    engine: Engine = "fast"
    parameters: dict[str, bool | int | float] | None = None
    sensor: tuple[float, ...] | None = None
    correct: int | None = None
    target: float = Field(default=0.9, gt=0, le=1)

    def arguments(self) -> dict[str, Any]:
        plain = self.model_dump(exclude={"s1", "s0", "target"})
        return plain | {"sources": Sources(self.s1, self.s0)}


class Figure(Strict):
    """`y` against `x`, with a line for each value of the columns in `by`, and its fitted slope."""

    x: str
    y: str
    by: list[str] = Field(default_factory=list)
    log: Literal["xy", "x", "none"] = "xy"
    fit: bool = True


class Sweep(Strict):
    format: int = 1
    title: str = ""
    on: Literal["reference", "virtual", "boards"] = "reference"
    measure: Literal["outcome", "least_m"] = "outcome"
    seed: int = Field(default=0, ge=0)
    repeats: int = Field(default=1, ge=1, le=1000)
    fixed: Point = Field(default_factory=dict)
    grid: dict[str, list[Any]] = Field(default_factory=dict)
    cases: list[Point] = Field(default_factory=list)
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

    def points(self) -> list[Point]:
        combinations = itertools.product(self.cases or [{}], *self.grid.values())
        return [
            self.fixed | case | dict(zip(self.grid, values, strict=True))
            for case, *values in combinations
        ]


def load_sweep(path: Path) -> tuple[Sweep, list[Point], list[Point]]:
    """The sweep, its points as written, and the same points with every file read in."""
    sweep = validated(Sweep, read_toml(path), path)
    count = max(1, len(sweep.cases)) * math.prod(map(len, sweep.grid.values())) * sweep.repeats
    if not 1 <= count <= MAX_POINTS:
        raise InputError(f"{path} spans {count:,} points; the limit is 1 to {MAX_POINTS:,}.")
    if twice := sweep.grid.keys() & {
        key for it in (sweep.fixed, *sweep.cases) for key in (*it, *dotted(it))
    }:
        raise InputError(f"{path}: `{min(twice)}` is in [grid] and is also set elsewhere.")
    model = ReferencePoint if sweep.on == "reference" else Experiment
    written = [_unquoted(point, model) for point in sweep.points()]
    with warnings.catch_warnings(action="ignore"):
        return sweep, written, [_resolved(sweep, point, path) for point in written]


def _unquoted(point: Point, model: type[Strict]) -> Point:
    """Convert quoted numbers, so that "0.1" and 0.1 give the same point and the same seed."""
    point = dict(point)
    for key in point.keys() & model.model_fields.keys():
        if isinstance(point[key], str):
            with suppress(ValidationError):  # Reported later, when the whole point is validated.
                point[key] = _adapter(model, key).validate_python(point[key])
    return point


@cache
def _adapter(model: type[Strict], key: str) -> TypeAdapter[Any]:
    kind: Any = model.model_fields[key].annotation
    return TypeAdapter(kind)


def _resolved(sweep: Sweep, point: Point, path: Path) -> Point:
    point = located(nested(point), path)
    if sweep.on == "reference":
        _check_on_reference(sweep, point, path)
    else:
        point = _checked_on_boards(sweep, with_noise_matrix(point), path)
    return packed(point)


def _check_on_reference(sweep: Sweep, point: Point, path: Path) -> None:
    arguments = validated(ReferencePoint, point, path).arguments()
    if sweep.measure == "least_m":
        if arguments["m"] is not None:
            raise InputError(f"{path}: a search for the least m cannot also be given an m.")
        protocol = find(arguments["protocol"])
        try:
            arguments["m"] = protocol.settle_m(2)
        except InputError as error:
            raise InputError(
                f"{path}: {protocol.title} has a fixed m, so there is no least m to search for."
            ) from error
    check_simulation(**arguments)


def _checked_on_boards(sweep: Sweep, point: Point, path: Path) -> Point:
    """Check a point that runs on boards, and return its settings.

    With on = "boards" it keeps its `n`. With on = "virtual", `n` becomes `boards = "virtual:n"`.
    """
    settings = {key: value for key, value in point.items() if key != "n"}
    experiment, n = validated(Experiment, settings, path), point.get("n")
    simulated = parse_simulated(experiment.boards)
    if sweep.measure != "outcome":
        raise InputError(f'{path}: on = "{sweep.on}" measures the outcome, and searches for no m.')
    if sweep.on == "virtual" and not (simulated and simulated[0].startswith("virtual")):
        raise InputError(f'{path}: on = "virtual" takes virtual:N. For others, use on = "boards".')
    if refused := point.keys() & {"out", "calibration", "seed"}:
        raise InputError(f"{path}: a point of a sweep cannot set `{min(refused)}`.")
    if n is not None and not (type(n) is int and 2 <= n <= MAX_BOARDS):
        raise InputError(f"{path}: `n` is a whole number from 2 to {MAX_BOARDS}, not {n!r}.")
    kind = simulated[0] if simulated else "virtual"
    boards = f"{kind}:{n}" if n else experiment.boards if sweep.on == "virtual" else "auto"
    check_experiment(experiment.model_copy(update={"boards": boards}))
    if sweep.on == "boards":
        if (
            varied := {key.split(".")[0] for it in (sweep.grid, *sweep.cases) for key in it}
            & OF_THE_FLEET
        ):
            raise InputError(
                f'{path}: one fleet has one `{min(varied)}`. To vary it, use on = "virtual", or '
                "vary `n` or `inject`."
            )
        return point
    return settings | ({"boards": boards} if n else {})


def point_key(sweep: Sweep, point: Point) -> str:
    """A hash that identifies a point, independent of the rest of the grid. It is also the seed."""
    if sweep.on == "boards":  # The same boards may be reached by another port, or by air.
        point = {key: value for key, value in point.items() if key != "boards"}
    described = json.dumps([sweep.on, sweep.measure, sweep.seed, placeless(point)], sort_keys=True)
    return hashlib.sha256(described.encode()).hexdigest()[:15]
