"""Reads a matrix from an `.xlsx` workbook."""

import io
import warnings
import zipfile
from contextlib import closing
from typing import Any

import numpy as np

from ssf_swarm.errors import InputError
from ssf_swarm.theory.noise import Floats

from .cells import Row, tidy
from .grid import read_grid

# The first bytes of .xlsx, and of .xls or an encrypted workbook.
_ZIP = b"PK\x03\x04"
_OLE = b"\xd0\xcf\x11\xe0"
SIGNATURES = (_ZIP, _OLE)

# Memory limits: a small archive can unpack to gigabytes, and one distant cell makes a sheet span
# billions of cells.
_MAX_UNPACKED_BYTES = 5_000_000
_MAX_CELLS = 200_000
_WAY_OUT = "Save the matrix as .xlsx or CSV."


def read(data: bytes) -> Floats:
    """The matrix on the visible sheets that have rows of numbers, which must all agree."""
    loaded = _load(data)
    sheets = {name: grid for name, grid in loaded.items() if any(row.numeric for row in grid)}
    notes = [
        Row(f"sheet {name!r}, {row.place}", [row.text], comment=True)
        for name in loaded
        for row in loaded[name]
        if name not in sheets and row.filled
    ]
    if not sheets:
        raise InputError("found no rows of numbers on any visible sheet.")
    several = InputError(
        f"the sheets {', '.join(map(repr, sheets))} each hold numbers, and not the same matrix. "
        "Hide all but one, or save that one as CSV."
    )
    found = []
    for name, grid in sheets.items():
        try:
            found.append(read_grid([*grid, *notes, Row("its name", [name], comment=True)]))
        except InputError as error:
            raise (
                several if sheets.keys() - {name} else InputError(f"sheet {name!r}: {error}")
            ) from error
    if any(other.shape != found[0].shape or not np.allclose(other, found[0]) for other in found):
        raise several
    return found[0]


def _load(data: bytes) -> dict[str, list[Row]]:
    if data.startswith(_OLE):
        raise InputError(f"it is an old .xls workbook, or has a password. {_WAY_OUT}")
    try:
        _check_archive(data)
        # openpyxl warns of styles and extensions that it skips.
        with warnings.catch_warnings(action="ignore"):
            values = _sheets(data, computed=True)
            formulas = _sheets(data, computed=False)
    except InputError:
        raise
    except Exception as error:  # A damaged part raises whatever its parser does.
        raise InputError(
            f"it is not a text file, nor a workbook that can be opened ({error}). {_WAY_OUT}"
        ) from error
    return {name: _grid(name, values[name], formulas[name]) for name in values}


def _check_archive(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
    names = {part.filename for part in parts}
    if "content.xml" in names:
        raise InputError(f"it is an OpenDocument file (.ods). {_WAY_OUT}")
    if all(name.endswith(".npy") for name in names):
        raise InputError("it is an .npz archive. Save the one array with numpy.save.")
    # Only for these two methods does zipfile unpack no more than a part's declared size.
    if any(part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for part in parts):
        raise InputError(f"it is not compressed as a workbook is. {_WAY_OUT}")
    if sum(part.file_size for part in parts) > _MAX_UNPACKED_BYTES:
        raise InputError(
            f"it unpacks to more than the limit of {_MAX_UNPACKED_BYTES:,} bytes. Copy the matrix "
            "to a workbook of its own."
        )


def _sheets(data: bytes, computed: bool) -> dict[str, list[tuple[Any, ...]]]:
    import openpyxl  # Slow to import, and most runs open no workbook.

    sheets: dict[str, list[tuple[Any, ...]]] = {}
    cells = 0
    book: Any = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
    with closing(book):
        for sheet in book.worksheets:
            if sheet.sheet_state != "visible":
                continue
            sheet.reset_dimensions()  # Some programs declare a sheet's size wrongly.
            sheets[sheet.title] = []
            for row in sheet.iter_rows(values_only=True):
                if (cells := cells + len(row) + 1) > _MAX_CELLS:
                    raise InputError(
                        f"it spans more than the limit of {_MAX_CELLS:,} cells. Copy the matrix "
                        "to a workbook of its own."
                    )
                sheets[sheet.title].append(tuple(row))
    return sheets


def _grid(name: str, values: list[tuple[Any, ...]], formulas: list[tuple[Any, ...]]) -> list[Row]:
    grid = []
    for number, (row, written) in enumerate(zip(values, formulas, strict=True), 1):
        for column, (cell, formula) in enumerate(zip(row, written, strict=True), 1):
            if cell is None and formula:
                raise InputError(
                    f"sheet {name!r}, row {number}, column {column} is a formula with no stored "
                    "value. Open the workbook in a spreadsheet program and save it again."
                )
        grid.append(Row(f"row {number}", [tidy(cell) for cell in row]))
    return grid
