"""Loads a sweep, from its file or from a folder of its results alone.

Such a folder holds the sweep in `sweep.json`, and copies of the files that it names in `inputs/`.
`inputs.json` says which copy stands for which path.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import Field

from ssf_swarm.config.declare import kind_of
from ssf_swarm.config.files import InputFile
from ssf_swarm.config.loader import nested, paths_in
from ssf_swarm.errors import InputError
from ssf_swarm.files.output import write_text
from ssf_swarm.files.schema import Stored, check_keys, read_json, read_toml, validated
from ssf_swarm.files.text import command

from .grid import Sweep, parse_sweep
from .points import Point, model_of, points_of

SPEC = "sweep.json"
INDEX = "inputs.json"


class Index(Stored):
    format: int = 1
    files: dict[str, InputFile] = Field(default_factory=dict)
    """By their paths as the sweep file has them."""
    fleet: dict[str, Any] = Field(default_factory=dict)
    """For on = "boards": the `boards`, and any `scene`, that it last ran on."""


@dataclass(frozen=True)
class Study:
    sweep: Sweep
    points: list[Point]
    fleet: dict[str, Any]
    """As in `Index`. It is empty if the sweep came from its file."""

    def index(self, fleet: dict[str, Any]) -> Index:
        files = {path: file for point in self.points for path, file in point.files.items()}
        return Index(files=files, fleet=fleet)

    def save(self, folder: Path, fleet: dict[str, Any]) -> None:
        index = self.index(fleet)
        write_text(folder / SPEC, self.sweep.model_dump_json())
        for file in index.files.values():
            file.copy_to(folder)
        write_text(folder / INDEX, index.model_dump_json(exclude={"files": {"__all__": {"text"}}}))


def load_study(path: Path, trust: bool = False) -> Study:
    if path.name == SPEC:
        path = path.parent
    if not path.is_dir():
        sweep = parse_sweep(read_toml(path), path)
        return Study(sweep, points_of(sweep, path, {}), {})
    if not (path / SPEC).is_file():
        raise InputError(
            f"{path} holds no sweep: it has no {SPEC}. Name a sweep file, or its --out."
        )
    sweep = stored_sweep(path)
    index = stored_index(path)
    model = model_of(sweep.on)
    named = {it for point in sweep.points() for it in paths_in(model, nested(point)).values()}
    copies = {}
    for name, written in sorted(named):
        if written not in index.files:
            raise InputError(
                f"{path} is from an earlier release, and holds no copy of {written}. Run the sweep "
                f"from its file: {command('sweep', 'FILE', '--out', path)}"
            )
        kind = kind_of(model, name)
        assert kind
        if kind.is_code and not trust:
            raise InputError(f"{path} holds code, {written}, that the sweep runs. Add --trust.")
        file = index.files[written]
        copy = file.at(file.place_in(path).absolute())
        places = [copy, file] if name == "trace" else [copy]  # A large trace has no copy.
        if not (found := next(filter(kind.is_unchanged, places), None)):
            raise InputError(
                f"{path} needs the {name} {written}, with SHA-256 {file.sha256}. Put it at "
                f"{file.place_in(path)}."
            )
        copies[written] = found.path
    return Study(sweep, points_of(sweep, path / SPEC, copies), index.fleet)


def stored_sweep(folder: Path) -> Sweep:
    values = read_json(folder / SPEC)
    check_keys(values, folder / SPEC)
    return parse_sweep(values, folder / SPEC)


def stored_index(folder: Path) -> Index:
    """Empty for a folder from before 0.3.0."""
    path = folder / INDEX
    return validated(Index, read_json(path), path) if path.exists() else Index()
