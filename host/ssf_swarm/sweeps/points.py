"""Resolves and checks each point of a sweep, and gives it the key by which its runs are stored."""

import hashlib
import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from ssf_swarm.config.declare import Stage, declarations, setting
from ssf_swarm.config.files import InputFile
from ssf_swarm.config.loader import Layer, dotted, load, located, merged, nested, paths_in
from ssf_swarm.errors import InputError, warn
from ssf_swarm.experiment.connect import parse_simulated
from ssf_swarm.experiment.job import check_experiment
from ssf_swarm.experiment.settings import Experiment
from ssf_swarm.protocols.simulate import SimulationSettings, check_simulation
from ssf_swarm.virtual.swarm import MAX_BOARDS
from ssf_swarm.virtual.trace import describe

from .grid import Sweep

_SET_BY_THE_SWEEP = {"out", "calibration", "seed", "members"}


class ReferencePoint(SimulationSettings):
    target: float = setting(
        0.9, "The success rate that a search for m aims at.", Stage.PLAN, limits=(1e-9, 1)
    )


PointSettings = Experiment | ReferencePoint


def model_of(on: str) -> type[PointSettings]:
    return ReferencePoint if on == "reference" else Experiment


@dataclass(frozen=True)
class Point:
    written: Layer
    """Its keys and values as the sweep file has them."""
    settings: PointSettings
    n: int | None
    """On boards, how many take part, if the point says so."""
    files: dict[str, InputFile]
    """The files that it names, by their paths as written."""
    key: str
    """A hash of its settings and files, whatever else the sweep has. It is also the seed."""

    unmerged_key: str | None = None
    """Its key before 0.3.0, if its case then replaced a table of [fixed] with its own."""

    @cached_property
    def labels(self) -> Layer:
        """Every setting by dotted key: as it is written, or else as it was resolved."""
        settings = self.settings
        defaults = {"parameters": dict(settings.implementation().defaults)}
        resolved = dotted(merged(defaults, settings.model_dump(mode="json")))
        sources = settings.counted_sources()
        overruling: Layer = {"s1": sources.ones, "s0": sources.zeros}
        if isinstance(settings, Experiment):
            overruling |= {"replan": settings.replanning(), "boards": settings.boards}
        return resolved | self.written | dotted(nested(self.written)) | overruling


def points_of(sweep: Sweep, path: Path, copies: Mapping[str, str]) -> list[Point]:
    """Refuses a bad point. `copies` has the paths to use in place of those that are written."""
    resolver = _Resolver(sweep, path, copies)
    points = [resolver.point(*layers) for layers in sweep.layers()]
    _check_for_effect(sweep, points, path)
    return points


class _Resolver:
    def __init__(self, sweep: Sweep, path: Path, copies: Mapping[str, str]) -> None:
        self._sweep = sweep
        self._path = path
        self._copies = copies
        self._model = model_of(sweep.on)
        self._read: dict[str, InputFile] = {}  # By path, so that a file is read once.
        named = {key for point in sweep.points() for key in point}
        # Boards keep some settings, which would carry over from one point to the next.
        self._neutral = {
            name: declared.neutral
            for name, declared in declarations(self._model).items()
            if declared.neutral and name in named
        }

    def point(self, *layers: Layer) -> Point:
        layers = tuple(_unquoted(layer, self._model) for layer in layers)
        layer = merged(*map(nested, layers))
        if refused := layer.keys() & _SET_BY_THE_SWEEP:
            raise InputError(f"{self._path}: a point of a sweep cannot set `{min(refused)}`.")
        paths = paths_in(self._model, layer)
        copies = {key: self._copies[it] for key, (_, it) in paths.items() if it in self._copies}
        layer = located(self._model, merged(layer, nested(copies)), self._path.absolute())
        n = None if self._sweep.on == "reference" else self._size(layer)
        values = {key: it for key, it in layer.items() if key != "n" or n is None}
        settings = self._loaded(self._neutral | values)
        with warnings.catch_warnings(action="ignore"):
            self._check(settings, n)
        if self._sweep.on == "virtual" and n:
            kind, _ = parse_simulated(layer.get("boards", "virtual:2")) or ("", 0)
            layer = values | {"boards": f"{kind}:{n}"}
            settings = settings.model_copy(update={"boards": layer["boards"]})
        read = settings.files()
        files = {written: read[name] for name, written in dict(paths.values()).items()}
        fixed, case, grid = layers
        tables = {key: it for key, it in nested(fixed | case | grid).items() if type(it) is dict}
        unmerged = None
        if any(dotted(it).keys() != dotted(layer[key]).keys() for key, it in tables.items()):
            unmerged = key_of(self._sweep, layer | tables, settings)
        key = key_of(self._sweep, layer, settings)
        return Point(merged(*layers), settings, n, files, key, unmerged)

    def _loaded(self, values: Layer) -> PointSettings:
        paths = dict(paths_in(self._model, values).values())
        known = {name: self._read[path] for name, path in paths.items() if path in self._read}
        settings: PointSettings = load(self._model, values, self._path, known).resolved()
        self._read |= {paths[name]: file for name, file in settings.files().items()}
        return settings

    def _size(self, layer: Layer) -> int | None:
        n = layer.get("n")
        if n is not None and not (type(n) is int and 2 <= n <= MAX_BOARDS):
            raise InputError(
                f"{self._path}: `n` is a whole number from 2 to {MAX_BOARDS}, not {n!r}."
            )
        return n

    def _check(self, settings: PointSettings, n: int | None) -> None:
        if isinstance(settings, ReferencePoint):
            if self._sweep.measure == "least_m":
                settings = settings.model_copy(update={"m": self._first_m(settings)})
            check_simulation(settings)
            return
        kind, count = parse_simulated(settings.boards) or ("", 0)
        if self._sweep.on == "boards":
            self._check_one_fleet()
            check_experiment(
                settings.model_copy(update={"boards": f"virtual:{n}" if n else "auto"})
            )
            describe(settings.room(), 2)
        elif kind.startswith("virtual"):
            check_experiment(settings.model_copy(update={"boards": f"{kind}:{n or count}"}))
            describe(settings.room(), n or count)
        else:
            raise InputError(
                f'{self._path}: on = "virtual" takes virtual:N. For others, use on = "boards".'
            )

    def _first_m(self, settings: ReferencePoint) -> int | None:
        if settings.m is not None:
            raise InputError(f"{self._path}: a search for the least m cannot also be given an m.")
        protocol = settings.implementation()
        try:
            return protocol.settle_m(2)
        except InputError as error:
            raise InputError(
                f"{self._path}: {protocol.title} has a fixed m, so there is no least m to "
                "search for."
            ) from error

    def _check_one_fleet(self) -> None:
        varied = {key.partition(".")[0] for key in self._sweep.varied}
        if of_the_fleet := varied & declarations(Experiment, Stage.CONNECT).keys():
            raise InputError(
                f"{self._path}: one fleet has one `{min(of_the_fleet)}`. To vary it, use "
                'on = "virtual", or vary `n` or `inject`.'
            )


def key_of(sweep: Sweep, layer: Layer, settings: PointSettings) -> str:
    """A point's key. Files count by their content, so the key does not change if they move.

    Stored sweeps are found by their keys, so this must give the same in every release.
    """
    point = dict(layer)
    files = settings.files()
    for name in point.keys() & {"noise", "inject"}:
        point[name] = getattr(settings, name)
    if "protocol" in files:
        point["protocol"] = settings.implementation().portable
    for name in (name for name in files if name.startswith("groups.")):
        point = merged(point, nested({name: [Path(files[name].path).name, files[name].text]}))
    if "hook" in files:
        point["hook"] = files["hook"].text
    if "trace" in files:
        point.pop("trace", None)
        point["scene"] = point.get("scene", {}) | {"trace": ""}
        point["trace_sha256"] = files["trace"].sha256
    if sweep.on == "boards":  # The same boards may be reached by another port, or by air.
        point.pop("boards", None)
    described = json.dumps([sweep.on, sweep.measure, sweep.seed, point], sort_keys=True)
    return hashlib.sha256(described.encode()).hexdigest()[:15]


def _check_for_effect(sweep: Sweep, points: list[Point], path: Path) -> None:
    """Refuse a key that is varied and can change nothing. Warn if that is so at some points."""
    uses: dict[str, list[tuple[str, str | None]]] = {}  # By key: each value, and why it is idle.
    for point in points:
        settings = point.settings
        if sweep.on == "boards":  # Its `boards` may not be those that it runs on.
            boards = f"virtual-ble:{point.n}" if point.n else "auto"
            settings = settings.model_copy(update={"boards": boards})
        reasons = settings.without_effect()
        if sweep.on == "reference" and sweep.measure == "outcome":
            reasons["target"] = 'it is for measure = "least_m"'
        for key, value in dotted(nested(point.written)).items():
            uses.setdefault(key, []).append((repr(value), reasons.get(key)))
    for key, found in uses.items():
        if not (reason := next((reason for _, reason in found if reason), None)):
            continue
        everywhere = all(reason for _, reason in found)
        if everywhere and len({value for value, _ in found}) > 1:
            raise InputError(f"{path}: `{key}` is varied, and has no effect: {reason}.")
        warn(f"`{key}` has no effect{'' if everywhere else ' at some points'}: {reason}.")


def _unquoted(layer: Layer, model: type[PointSettings]) -> Layer:
    """Convert quoted numbers, so that "0.1" and 0.1 give the same point and the same seed."""
    layer = dict(layer)
    for key in layer.keys() & model.model_fields.keys():
        if isinstance(layer[key], str):
            with suppress(ValidationError):  # Reported later, when the whole point is validated.
                layer[key] = _adapter(model, key).validate_python(layer[key])
    return layer


@cache
def _adapter(model: type[PointSettings], key: str) -> TypeAdapter[Any]:
    kind: Any = model.model_fields[key].annotation
    return TypeAdapter(kind)
