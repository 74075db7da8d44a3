"""The one loader. Flags, files, earlier runs and a sweep's points all become `Configuration` here.

Each is first a layer: a plain table of values. Layers are merged key by key, and validated once.
"""

import fnmatch
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from ssf_swarm.errors import InputError, warn
from ssf_swarm.files.schema import validated

from .declare import Configuration, declarations, kind_of
from .files import InputFile

Layer = dict[str, Any]
S = TypeVar("S", bound=Configuration)


def merged(*layers: Mapping[str, Any]) -> Layer:
    """The layers in one. A later value replaces an earlier one, and tables merge key by key."""
    whole: Layer = {}
    for layer in layers:
        for key, value in layer.items():
            if isinstance(value, dict) and isinstance(whole.get(key), dict):
                value = merged(whole[key], value)
            whole[key] = value
    return whole


def dotted(table: Mapping[str, Any]) -> Layer:
    """Flatten tables into dotted keys, such as `scene.range_m`."""
    flat: Layer = {}
    for key, value in table.items():
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": it for inner, it in dotted(value).items()}
        else:
            flat[key] = value
    return flat


def nested(layer: Mapping[str, Any]) -> Layer:
    """Turn dotted keys into tables, and merge those into the tables that the layer has."""
    whole = {key: value for key, value in layer.items() if "." not in key}
    for key in (key for key in layer if "." in key):
        table, _, rest = key.partition(".")
        whole = merged(whole, {table: nested({rest: layer[key]})})
    return whole


def paths_in(model: type[Configuration], layer: Layer) -> dict[str, tuple[str, str]]:
    """For each dotted key of the layer that names a file: its setting, and the path as written."""
    flat = dotted(layer)
    found = {}
    for name, declared in declarations(model).items():
        keys = dict.fromkeys(filter(None, [declared.also, name]), name)
        if declared.file_key:
            keys = {key: key for key in fnmatch.filter(flat, f"{name}.*.{declared.file_key}")}
        for key, file in keys.items():
            if (
                declared.file
                and isinstance(flat.get(key), str)
                and declared.file.is_path(flat[key])
            ):
                found[key] = (file, flat[key])
    return found


def located(model: type[Configuration], layer: Layer, file: Path) -> Layer:
    """A layer from a TOML file, with paths taken from that file's folder and matrices scaled."""
    paths = {
        key: str(file.parent / Path(path).expanduser())
        for key, (_, path) in paths_in(model, layer).items()
    }
    layer = merged(layer, nested(paths))
    for name, declared in declarations(model).items():
        if declared.file and declared.file.content and isinstance(layer.get(name), list | dict):
            layer[name] = _content(model, name, layer[name], file)
    return layer


def load(
    model: type[S], layer: Layer, where: object, files: Mapping[str, InputFile] | None = None
) -> S:
    """Validate a layer. `files` take the place of those on the disk. Errors name `where`."""
    values = {key: _with_paths_as_text(it) for key, it in layer.items()}
    files = dict(files or {})
    for name, path in paths_in(model, values).values():
        kind = kind_of(model, name)
        if kind and kind.content:
            values[name] = _content(model, name, Path(path), where)
            files[name] = kind.read(Path(path))
    for name, declared in declarations(model).items():
        if declared.file and declared.file.content and isinstance(values.get(name), str):
            values[name] = float(values[name])  # It is no path, so it is a level of noise.
    return validated(model, values, where, context=files).with_files(files)


def warn_of_no_effect(settings: Configuration) -> None:
    """Warn of each setting that was changed from its default, and can have no effect."""
    changed = dotted(settings.model_dump(exclude_defaults=True))
    for key, reason in settings.without_effect().items():
        if key in changed:
            warn(f"`{key}` has no effect: {reason}.")


def _with_paths_as_text(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_paths_as_text(it) for key, it in value.items()}
    return str(value) if isinstance(value, PathLike) else value


def _content(model: type[Configuration], name: str, value: object, where: object) -> Any:
    kind = declarations(model)[name].file
    assert kind and kind.content
    try:
        return kind.content(value)
    except InputError as error:
        raise InputError(f"{where}: `{name}`: {error}") from error
