"""Validates TOML and JSON files against pydantic models, and suggests a fix for a mistyped key."""

import difflib
import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar, get_args

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    field_validator,
)

from ssf_swarm.arguments import plain
from ssf_swarm.errors import InputError
from ssf_swarm.theory.problem import OutOfRange

from .text import decode, read_bytes

M = TypeVar("M", bound=BaseModel)

MAX_STORED_BYTES = 200_000_000  # The largest JSON file of ssf-swarm's own that is read into memory.

MAX_KEY_PARTS = 32
MAX_KEY_LENGTH = 1000
_STRING_OR_COMMENT = re.compile(
    r'''"""(?:[^\\]|\\.)*?(?:"""|\Z)|"(?:[^"\\\n]|\\.)*+"?|#[^\n]*|'''
    r"'''.*?(?:'''|\Z)|'[^'\n]*'?",
    re.DOTALL,
)
_STRING_OR_SPACE = re.compile(r"""("[^"\n]*"|'[^'\n]*')|\u00a0""")


class Strict(BaseModel):
    """Base of the models for what a user writes. An unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def __init__(self, /, **values: Any) -> None:
        model = type(self)
        for name in values.keys() & model.model_fields.keys():
            values[name] = plain(name, values[name], model.model_fields[name].annotation)
        try:
            super().__init__(**values)
        except ValidationError as failure:
            raise _explained(failure, model, model.__name__) from failure

    # Stops pydantic from calling this `__init__` in `model_validate`, so that `validated` can name
    # the file in its errors. Pydantic's RootModel sets the same flag.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @field_validator("*", mode="before")
    @classmethod
    def _plain_numbers(cls, value: Any, about: ValidationInfo) -> Any:
        kind = cls.model_fields[str(about.field_name)].annotation
        if isinstance(value, bool | np.bool_) and bool not in (kind, *get_args(kind)):
            raise ValueError("should not be true or false")
        try:
            return plain("it", value, kind)
        except InputError:
            return value  # Left to pydantic, which converts a quoted "10" or reports the error.


class Stored(BaseModel):
    """Base of the models for what ssf-swarm writes.

    Unknown keys are ignored, so a later release can add keys without a new format number.
    """

    model_config = ConfigDict(
        extra="ignore", frozen=True, validate_by_name=True, serialize_by_alias=True
    )

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """As pydantic's. A field that was renamed may be given by its stored name too."""
        names = {field.alias: name for name, field in type(self).model_fields.items()}
        changes = {names.get(key, key): value for key, value in (update or {}).items()}
        return super().model_copy(update=changes, deep=deep)


def _array(value: Any) -> np.ndarray[Any, Any]:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all() or (array < 0).any():
        raise ValueError("expected an array of numbers, none negative")
    return array


Array = Annotated[
    np.ndarray[Any, Any], PlainValidator(_array), PlainSerializer(lambda array: array.tolist())
]


def read_toml(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path), path)
    # Text pasted from a web page or a word processor has no-break spaces. Strings keep theirs.
    text = _STRING_OR_SPACE.sub(lambda found: found[1] or " ", text)
    # The parser takes quadratic time and memory over the parts of a dotted key.
    for piece in re.split(r"[][{}=,\n]", _STRING_OR_COMMENT.sub("", text)):
        _check_key(piece.strip(), path)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1 if found else -1].strip()
        hint = "Quote text; write numbers as 0.25 or 1000."
        if re.search("[“”‘’]", line):
            hint = "Use straight quotes."
        elif line.startswith("```"):
            hint = "Remove the lines of backticks."
        raise InputError(f"{path}: {error}: `{line[:80]}`. {hint}") from error
    check_keys(document, path)
    return document


def check_keys(value: object, path: Path, above: str = "") -> None:
    """Refuse a document with a key that is too long, or too deep within tables."""
    if isinstance(value, list):
        value = dict(enumerate(value))
    for key, inner in value.items() if isinstance(value, dict) else ():
        _check_key(f"{above}{key}", path)
        check_keys(inner, path, f"{above}{key}.")


def _check_key(key: str, path: Path) -> None:
    if key.count(".") >= MAX_KEY_PARTS or len(key) > MAX_KEY_LENGTH:
        raise InputError(
            f"{path}: `{key[:40]}…` is past the limit for a key, which is {MAX_KEY_PARTS} dotted "
            f"parts and {MAX_KEY_LENGTH:,} characters."
        )


def read_json(path: Path) -> dict[str, Any]:
    try:
        document = json.loads(read_bytes(path, MAX_STORED_BYTES))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}.") from error
    if not isinstance(document, dict):
        raise InputError(f"{path} was not written by ssf-swarm.")
    return document


def validated(model: type[M], values: dict[str, Any], where: object, context: Any = None) -> M:
    """Validate `values` as `model`, naming `where` in any error.

    The default of a model's `format` field is the newest format that this release reads.
    """
    if field := model.model_fields.get("format"):
        found = values.get("format")
        if isinstance(found, int) and found > field.default:
            raise InputError(
                f"{where} has format {found}, and this release reads up to format "
                f"{field.default}. Upgrade ssf-swarm."
            )
    try:
        return model.model_validate(values, context=context)
    except ValidationError as failure:
        raise _explained(failure, model, where) from failure


def _explained(failure: ValidationError, model: type[BaseModel], where: object) -> InputError:
    errors = failure.errors()
    error = next((e for e in errors if e["type"] == "extra_forbidden"), errors[0])
    if error["type"] == "extra_forbidden":
        key = ".".join(part for part in error["loc"] if isinstance(part, str))
        return InputError(f"{where}: unknown key `{key}`. {nearest(key, _keys(model))}")
    if isinstance(refusal := error.get("ctx", {}).get("error"), OutOfRange):
        return InputError(f"{where}: {refusal}")
    known = {part for name in _keys(model) for part in name.split(".")}
    key = ".".join(str(part) for part in error["loc"] if part in known or isinstance(part, int))
    given = f", not {error['input']!r:.60}" if error["loc"] and error["type"] != "missing" else ""
    message = error["msg"].removeprefix("Value error, ").removeprefix("Input ").rstrip(".")
    return InputError(f"{where}: {f'`{key}`: ' if key else ''}{message}{given}.")


def nearest(key: str, known: list[str]) -> str:
    """A sentence that suggests the known key most like `key`, even one in another TOML table."""
    table, _, name = key.lower().rpartition(".")

    def likeness(candidate: str) -> float:
        its_table, _, its_name = candidate.rpartition(".")
        bonus = 0.1 if its_table == table else 0
        return difflib.SequenceMatcher(None, name, its_name).ratio() + bonus

    best = max(known, key=likeness)
    if likeness(best) >= 0.6:  # difflib's default cutoff for a close match.
        return f"Did you mean `{best}`?"
    return f"The keys there are {', '.join(k for k in known if k.rpartition('.')[0] == table)}."


def _keys(model: type[BaseModel]) -> list[str]:
    keys = []
    for name, field in model.model_fields.items():
        keys.append(name)
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                keys += [f"{name}.{inner}" for inner in _keys(kind)]
    return keys
