"""A noise matrix from a file, as a person saved it or another tool printed it.

Every format becomes a grid of cells (`delimited`, `bracketed`, `documents`, `workbook`). A grid
holds a table (`wide`, `long`). Its words say which way round it is (`orientation`), its labels
give the order (`labels`), and its sums the scale (`scale`).

Nothing here guesses: what could be read in two ways is an error that names the place.
"""

import io
from pathlib import Path
from typing import Any

import numpy as np

from ssf_swarm.errors import InputError
from ssf_swarm.files.text import decode, read_bytes
from ssf_swarm.theory.noise import Floats

from . import bracketed, delimited, documents, printout, workbook
from .cells import MAX_SYMBOLS
from .grid import read_grid


def read_matrix(path: str | Path) -> Floats:
    """The stochastic matrix in a file of probabilities, percentages or counts.

    Its rows are what was sent, whichever way round the file says that it is.
    """
    path = Path(path)
    data = read_bytes(path)
    try:
        if data.startswith(b"\x93NUMPY"):
            return documents.read(_load_npy(data))
        if data.startswith(workbook.SIGNATURES):
            return workbook.read(data)
        return _read_text(decode(data, path, legacy=True))  # Only words could be outside ASCII.
    except InputError as error:
        message = str(error)
        raise InputError(message if str(path) in message else f"{path}: {message}") from error


def matrix_in(file: Path, key: str, value: object) -> Any:
    """The matrix that a key of a TOML file spells out or names, as nested lists."""
    try:
        found = read_matrix(file.parent / value) if isinstance(value, str) else matrix_from(value)
    except InputError as error:
        raise InputError(f"{file}: `{key}`: {error}") from error
    return found.tolist()


def matrix_from(rows: object) -> Floats:
    """A matrix from nested lists, or from a mapping of labelled rows."""
    return documents.read(rows)


def _read_text(text: str) -> Floats:
    if (document := documents.parse(text)) is not None:
        return documents.read(document)
    text = printout.without_extras(text)
    return read_grid(bracketed.split(text) or delimited.split(text))


def _load_npy(data: bytes) -> object:
    try:
        stream = io.BytesIO(data)
        read_header = np.lib.format.read_array_header_2_0
        if np.lib.format.read_magic(stream) == (1, 0):
            read_header = np.lib.format.read_array_header_1_0
        shape, _, dtype = read_header(stream)
        if len(shape) != 2 or max(shape) > MAX_SYMBOLS or dtype.kind not in "iuf":
            raise ValueError(f"it holds {dtype} of shape {shape}")
        return np.load(io.BytesIO(data), allow_pickle=False).tolist()
    except Exception as error:  # A damaged header raises whatever Python's parser does.
        raise InputError(
            f"expected an array of numbers, within the limit of {MAX_SYMBOLS} symbols: {error}."
        ) from error
