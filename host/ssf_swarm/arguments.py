"""Converts the numeric arguments of public functions to plain `int` or `float`.

For a parameter annotated `int`, 1e3, numpy's 1000 and Decimal(1000) all become 1000. Pydantic's
`validate_call` cannot do this: it takes True and "3" too, or in strict mode none of them.
"""

import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from numbers import Number
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, cast, get_args, get_origin

from .errors import InputError

C = TypeVar("C", bound=Callable[..., Any])


def plain_numbers(target: C) -> C:
    """Make a function, or a dataclass, see a plain `int` or `float` wherever it is annotated so.

    That includes the items of lists, tuples and mappings. Anything that is no such number is an
    InputError that names the argument. Quoted annotations are passed over.
    """
    if isinstance(target, type):
        cast(Any, target).__init__ = plain_numbers(cast(Any, target).__init__)
        return target
    parameters = inspect.signature(target).parameters.values()
    kinds = {p.name: p.annotation for p in parameters}
    positional = [p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]

    @functools.wraps(target)
    def converting(*args: Any, **kwargs: Any) -> Any:
        return target(
            *(plain(n, value, kinds[n]) for n, value in zip(positional, args, strict=False)),
            *args[len(positional) :],
            **{name: plain(name, value, kinds.get(name)) for name, value in kwargs.items()},
        )

    return cast(C, converting)


def plain(name: str, value: Any, kind: Any) -> Any:
    """`value`, with its numbers in the types that the annotation `kind` asks for."""
    allowed = options(kind)
    if type(value) in allowed:
        return value
    if getattr(value, "ndim", None) == 0 and allowed & {int, float}:
        return plain(name, value.item() if value.dtype.kind != "f" else float(value), kind)
    for option in allowed:
        if (items := _plain_items(name, value, option)) is not None:
            return items
    if not allowed & {int, float}:
        return value
    if isinstance(value, Number) and not isinstance(value, bool):
        number: Any = value
        with suppress(TypeError, ValueError, OverflowError):
            if float in allowed:
                return float(number)
            if math.isfinite(number) and number == int(number):
                return int(number)
    elif not allowed <= {int, float, NoneType}:
        return value  # It may match another type of the union. The callee checks that.
    wanted = "a number" if float in allowed else "a whole number"
    raise InputError(f"{name} must be {wanted}, not {value!r:.60}.")


def options(kind: Any) -> set[Any]:
    """The types that an annotation allows."""
    origin = get_origin(kind)
    inner = get_args(kind)
    if origin is Callable:
        return {Callable}
    if origin is Annotated:
        return options(inner[0])
    if origin is Literal:
        return set(map(type, inner))
    return set().union(*map(options, inner)) if origin in (Union, UnionType) else {kind}


def _plain_items(name: str, value: Any, kind: Any) -> Any:
    """`value` with its items converted, or None unless it is the container of numbers in `kind`."""
    origin = get_origin(kind)
    inner = get_args(kind)
    if origin in (dict, Mapping) and isinstance(value, Mapping) and _has_numbers(inner[1]):
        return {key: plain(f"{name}[{key!r}]", item, inner[1]) for key, item in value.items()}
    if origin in (list, tuple, Sequence) and len(set(inner) - {...}) == 1 and _has_numbers(kind):
        listed = value.tolist() if getattr(value, "ndim", 0) else value
        if isinstance(listed, list | tuple):
            items = [plain(f"each of {name}", item, inner[0]) for item in listed]
            return tuple(items) if isinstance(listed, tuple) else items
    return None


def _has_numbers(kind: Any) -> bool:
    return any(o in (int, float) or any(map(_has_numbers, get_args(o))) for o in options(kind))
