"""Reads a noise matrix from a file that a person saved or another tool printed.

1. `delimited`, `bracketed`, `documents` and `workbook` turn each format into a grid of cells.
2. `wide` or `long` finds the table in that grid.
3. `orientation` decides which axis is the symbol sent, `labels` puts the symbols in order, and
`scale` makes each row sum to 1.

A file that could be read in two ways is refused, with an error that names the place.
"""

import io
from pathlib import Path

import numpy as np

from ssf_swarm.errors import InputError
from ssf_swarm.files.text import decode, read_bytes
from ssf_swarm.theory.noise import Floats

from . import bracketed, delimited, documents, printout, workbook
from .cells import MAX_SYMBOLS
from .grid import read_grid


def read_matrix(path: str | Path) -> Floats:
    """Read a file of probabilities, percentages or counts as a stochastic matrix.

    Rows are the symbol sent and columns the symbol read. A file that says it is the other way round
    is transposed.
    """
    path = Path(path)
    data = read_bytes(path)
    try:
        if data.startswith(b"\x93NUMPY"):
            return documents.read(_load_npy(data))
        if data.startswith(workbook.SIGNATURES):
            return workbook.read(data)
        # Numbers are ASCII, so a wrong guess at a legacy encoding can only garble words.
        return _read_text(decode(data, path, legacy=True))
    except InputError as error:
        message = str(error)
        raise InputError(message if str(path) in message else f"{path}: {message}") from error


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
