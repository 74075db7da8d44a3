"""Turns a grid of cells into a noise matrix: finds the table, orients, scales and orders it."""

import numpy as np

from ssf_swarm.errors import warn
from ssf_swarm.theory.noise import Floats

from . import long, wide
from .cells import Row, check_size
from .labels import orders
from .orientation import rows_are_sent
from .scale import normalise


def read_grid(grid: list[Row]) -> Floats:
    grid = [row for row in grid if row.filled]
    table = long.find_table(grid) or wide.find_table(grid)
    check_size(len(table.cells))
    stated, words = rows_are_sent(table)
    if stated is False:
        warn(f"the matrix was transposed: by {words}, its columns are what was sent.")
        table = table.transposed()
    rows, columns = orders(table.rows.labels, table.columns.labels, len(table.cells))
    matrix = normalise(table, oriented=stated is not None)
    ordered = np.empty_like(matrix)
    ordered[np.ix_(rows, columns)] = matrix
    return ordered
