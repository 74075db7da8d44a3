"""A setting is declared once, as a field of a model that is made by `setting`.

The flags, the loader, the command that repeats a run, the docs' tables and the tests of each way to
give a setting all follow from these declarations.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Flag, auto
from pathlib import Path
from typing import Any, Self, get_origin

from pydantic import AfterValidator, BaseModel, Field, PrivateAttr, ValidationInfo

from ssf_swarm.arguments import options
from ssf_swarm.files.schema import Strict
from ssf_swarm.theory.problem import check_range

from .files import FileKind, InputFile


class Stage(Flag):
    """The steps of a job. A command has the flags of the steps that it takes."""

    CONNECT = auto()
    CALIBRATE = auto()
    PLAN = auto()
    RUN = auto()


@dataclass(frozen=True)
class Declaration:
    help: str
    stage: Stage
    limits: tuple[float, float] | None = None
    file: FileKind | None = None
    unset: str = ""
    """What a default of None stands for, in words."""
    neutral: str | None = None
    """For a setting that boards keep after a run: the value that undoes it."""
    flag: str | None = None
    """The flag of a table, which takes KEY=VALUE. Other tables have no flag."""
    also: str | None = None
    """A dotted key under which a file may give the same path."""
    file_key: str | None = None
    """For a table of tables: the key in each that names a file. That file is SETTING.NAME.KEY."""


def setting(
    default: Any,
    help: str,
    stage: Stage,
    *,
    limits: tuple[float, float] | None = None,
    **declared: Any,
) -> Any:
    """A model's field. `declared` takes the other fields of `Declaration`."""

    def within_limits(value: Any, about: ValidationInfo) -> Any:
        if limits and isinstance(value, int | float):
            check_range(str(about.field_name), value, *limits)
        return value

    field = Field(default, description=help)
    field.metadata += [Declaration(help, stage, limits, **declared), AfterValidator(within_limits)]
    return field


def declarations(model: type[BaseModel], stage: Stage | None = None) -> dict[str, Declaration]:
    """The model's settings by name, or only those that a step in `stage` uses."""
    return {
        name: found
        for name, field in model.model_fields.items()
        for found in field.metadata
        if isinstance(found, Declaration) and (stage is None or found.stage & stage)
    }


def kind_of(model: type[BaseModel], name: str) -> FileKind | None:
    """The kind of the file that a setting names. `name` may be a dotted key within it."""
    declared = declarations(model).get(name.partition(".")[0])
    return declared.file if declared else None


def is_table(model: type[BaseModel], name: str) -> bool:
    """Whether a setting is a TOML table, or a list of them."""

    def holds_keys(kind: Any) -> bool:
        if get_origin(kind) is list:
            return holds_keys(kind.__args__[0])
        return get_origin(kind) is dict or (isinstance(kind, type) and issubclass(kind, BaseModel))

    return any(map(holds_keys, options(model.model_fields[name].annotation)))


def flag_of(model: type[BaseModel], name: str) -> str | None:
    if is_table(model, name):
        return declarations(model)[name].flag
    return f"--{name.replace('_', '-')}"


class Configuration(Strict):
    """Declared settings, and the files that they name as those were first read."""

    _files: dict[str, InputFile] = PrivateAttr(default_factory=dict)

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def with_files(self, files: Mapping[str, InputFile]) -> Self:
        """A copy that uses these files, by setting, in place of what is on the disk."""
        copy = self.model_copy()
        copy._files = self._files | dict(files)
        return copy

    def file(self, name: str) -> InputFile | None:
        """The file that a setting names, or None. It is read now, unless it was read before."""
        kind = kind_of(type(self), name)
        known = self._files.get(name)
        if kind is None or kind.content:
            return known
        path = self._path(name)
        if path is None or not kind.is_path(path):
            return None
        return known if known and known.path == path else kind.read(Path(path)).at(path)

    def files(self) -> dict[str, InputFile]:
        """Every file that a setting names, by setting."""
        named: list[str] = []
        for name, declared in declarations(type(self)).items():
            if declared.file_key:
                named += [f"{name}.{it}.{declared.file_key}" for it in getattr(self, name)]
            elif declared.file:
                named.append(name)
        return {name: file for name in named if (file := self.file(name))}

    def resolved(self) -> Self:
        """A copy with every file read, so that a later edit of one changes nothing."""
        return self.with_files(self.files())

    def without_effect(self) -> dict[str, str]:
        """Why each of some settings, by dotted key, could change nothing beside the others."""
        return {}

    def _path(self, name: str) -> str | None:
        setting, *within = name.split(".")
        value = getattr(self, setting)
        return getattr(value[within[0]], within[1]) if within else value
