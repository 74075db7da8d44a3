"""Checks the values that an experiment gives to a protocol file's PARAMETERS, and encodes them."""

import json
from collections.abc import Mapping
from typing import Any

from ssf_swarm.errors import InputError
from ssf_swarm.files.schema import nearest

from .source import ProtocolSource

# The room left in a board's settings when they hold a matrix P for each of 127 links.
MAX_BYTES = 140

# The largest small int on a board. A larger one is allocated on the heap at each use.
_MAX_WHOLE = 2**30 - 1
_MAX_FLOAT = 3e38  # A board's floats have 32 bits.
_KINDS = {bool: "true or false", int: "a whole number", float: "a number"}


def checked(source: ProtocolSource, given: Mapping[str, Any]) -> dict[str, Any]:
    """Check the given values, and convert each to the type of its default."""
    values = {}
    for name, value in given.items():
        value = value.item() if hasattr(value, "item") else value
        if (kind := type(source.parameters.get(name))) not in _KINDS:
            known = [key for key, it in source.parameters.items() if type(it) in _KINDS]
            hint = nearest(name, known) if known else "Give its default in a dict, PARAMETERS."
            raise InputError(f"{source.name} has no parameter `{name}`. {hint}")
        most = _MAX_FLOAT if kind is float else _MAX_WHOLE
        fits = type(value) is kind or (type(value), kind) == (int, float)
        if not (fits and abs(value) <= most):
            within = f" within ±{most:.3g}" if kind is not bool else ""
            raise InputError(f"`{name}` must be {_KINDS[kind]}{within}, not {value!r:.40}.")
        values[name] = float(value) if kind is float else value
    if (size := len(encoded(values))) > MAX_BYTES:
        raise InputError(
            f"these parameters take {size} bytes as JSON, and a board has room for {MAX_BYTES}. "
            "Shorten their names, or set fewer."
        )
    return values


def encoded(values: Mapping[str, Any]) -> bytes:
    return json.dumps(dict(values), separators=(",", ":"), sort_keys=True).encode()
