"""Reads an experiment from a TOML file or an earlier run, with flags on top."""

from pathlib import Path
from typing import Any

from ssf_swarm.config.declare import kind_of
from ssf_swarm.config.files import InputFile, homes_of
from ssf_swarm.config.loader import Layer, dotted, load, located, merged, nested, paths_in
from ssf_swarm.errors import InputError, warn
from ssf_swarm.files.schema import read_toml
from ssf_swarm.records.header import HEADER, Header, load_header
from ssf_swarm.trials.trust import came_with, code_needing_trust

from .settings import Experiment

Files = dict[str, InputFile]


def load_experiment(
    path: str | Path | None = None, *, trust: bool = False, **flags: Any
) -> Experiment:
    """An experiment from a TOML file or an earlier run. Flags other than None override it.

    Paths in a TOML file are relative to that file. A run is repeated with its own copy of a file
    that is gone or has changed. For a protocol file or a hook, that takes `trust`.
    """
    flags = {name: value for name, value in flags.items() if value is not None}
    if {"windows", "seconds"} <= flags.keys():
        raise InputError("--seconds and --windows both set the length of a trial. Keep one.")
    values: Layer = {}
    files: Files = {}
    if path is not None and (folder := _run_folder(Path(path))):
        values, files = _of_a_run(folder, flags, trust)
    elif path is not None:
        values = _of_a_file(Path(path))
    if flags.keys() & {"s1", "s0"}:
        values.pop("sources", None)
    if "windows" in flags and not values.get("disturbances"):
        values.pop("seconds", None)
    where = path if path is not None and not flags else "the experiment"
    return load(Experiment, merged(values, flags), where, files)


def as_it_ran(header: Header, folder: Path, flags: Layer) -> Experiment:
    """The experiment of a run that is to be resumed, with no file but those that it ran with."""
    values = dict(header.experiment or {})
    values = merged(values, _data_of(header, folder, values, exactly=True))
    return load(Experiment, merged(values, flags), folder / HEADER, header.inputs)


def _run_folder(path: Path) -> Path | None:
    if path.is_dir():
        if (path / "sweep.json").exists():
            raise InputError(f"{path} holds a sweep. Run it with `ssf sweep`.")
        return path
    if path.suffix == ".json" and path.name != HEADER:
        raise InputError(f"{path} is neither a TOML experiment file nor a run's {HEADER}.")
    return path.parent if path.name == HEADER else None


def _of_a_file(path: Path) -> Layer:
    values = read_toml(path)
    if not values:
        raise InputError(f"{path} sets nothing. See docs/experiments.md for its keys.")
    if values.keys() & {"fixed", "grid", "cases"}:
        raise InputError(f"{path} is a sweep file. Run it with `ssf sweep`.")
    if "sources" in values and values.keys() & {"s1", "s0"}:
        raise InputError(f"{path} has both [sources] and s1 or s0. Keep one of them.")
    if isinstance(values.get("out"), str):
        values["out"] = str(path.parent / values["out"])
    values = located(Experiment, values, path)
    load(Experiment, values, path)  # So that a mistake is told with the file's name.
    return values


def _of_a_run(folder: Path, flags: Layer, trust: bool) -> tuple[Layer, Files]:
    header = load_header(folder)
    if header.experiment is None:
        raise InputError(f"{folder} was made through the library, and holds no experiment.")
    values = header.experiment | {"out": None}
    given = dotted(flags)
    files = {name: file for name, file in header.inputs.items() if name not in given}
    needs_trust = code_needing_trust(header, folder)
    for name, path in paths_in(Experiment, values).values():
        kind = kind_of(Experiment, name)
        if name in given or not (kind and kind.is_code) or trust:
            continue
        way_out = "To run the copy that the record holds, add --trust."
        if came_with(folder, path):
            raise InputError(f"{path} is code that came with {folder}. {way_out}")
        if name in needs_trust:
            if not Path(path).is_file():
                raise InputError(f"cannot read {path}, the {name} of {folder}. {way_out}")
            warn(f"{path} is no longer the file that ran. {way_out}")
            del files[name]
    return merged(values, _data_of(header, folder, merged(values, flags), exactly=False)), files


def _data_of(header: Header, folder: Path, values: Layer, exactly: bool) -> Layer:
    """The paths of the run's own copies, for the files of data that are gone or have changed.

    A matrix needs none, since the settings hold its rows. With no copy, a changed file is used
    after a warning, or refused if the run must be `exactly` the same.
    """
    keys = {name: (key, path) for key, (name, path) in paths_in(Experiment, values).items()}
    ran = dict(paths_in(Experiment, header.experiment or {}).values())
    copies = {}
    for name, file in header.inputs.items():
        kind = kind_of(Experiment, name)
        key, path = keys.get(name, (name, file.path))
        is_replaced = path != ran.get(name, path)
        if not kind or file.text is not None or is_replaced or kind.is_unchanged(file):
            continue
        places = [*(file.place_in(home) for home in homes_of(folder))]
        copy = next((it for it in places if kind.is_unchanged(file.at(it))), None)
        if name == "calibration":
            copy = folder
        exists = Path(file.path).expanduser().exists()
        if copy or kind.content:
            if exists:
                warn(f"{file.path} is no longer the file that ran. The run's own copy is used.")
            if not kind.content:
                copies[key] = str(copy)
        elif exists and not exactly:
            warn(f"{file.path} is no longer the {name} that ran, whose SHA-256 is {file.sha256}.")
        else:
            raise InputError(
                f"{folder} ran on the {name} {file.path}, with SHA-256 {file.sha256}, and holds no "
                f"copy of it. Put that file there, or at {places[0]}."
            )
    return nested(copies)
