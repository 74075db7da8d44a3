"""Scales probabilities, percentages or counts to rows that sum to 1."""

import numpy as np

from ssf_swarm.errors import InputError
from ssf_swarm.theory.noise import Floats

from .cells import Table, has_two_values, value

_ROUNDING = 0.02  # How far from 1 a row of rounded probabilities may sum.


def normalise(table: Table, oriented: bool) -> Floats:
    """Scale each row, which is a symbol sent, to sum to 1.

    `oriented` means that the file named its axes. It changes only the advice in an error.
    """
    places = table.places
    values = np.abs([[value(cell) for cell in row] for row in table.cells])
    # Far above any real count, and low enough that the sums stay finite.
    if not (values < 1e18).all():
        raise InputError(f"{places[int(values.max(axis=1).argmax())]} holds too large a number.")
    if len(values) > 2 and all(np.allclose(v[:-1].sum(axis=0), v[-1]) for v in (values, values.T)):
        raise InputError(f"{places[-1]} and the last column are totals. Remove them.")
    sums = values.sum(axis=1)
    if _common_sum(sums):
        return np.asarray(values / sums[:, None])
    if scale := _common_sum(values.sum(axis=0)):
        raise InputError(
            f"it sums to {scale} for each symbol read, and not for each symbol sent. Give the "
            "counts, or divide them by the total for each symbol sent."
            if oriented
            else f"its columns sum to {scale} and its rows do not. Rows must be what was sent, and "
            "columns what was read: transpose it, or begin the file with `# rows: read`."
        )
    for place, row in zip(places, table.cells, strict=True):
        for cell in row:
            if has_two_values(cell) and values.max() > 2:
                raise InputError(
                    f"{place}: {cell} may be a fraction or have a thousands separator. "
                    "Write counts without separators."
                )
    if (values == values.round()).all() and sums.min() > 0:
        return np.asarray(values / sums[:, None])
    # For the message: 10 lies midway between 1 and 100 on a log scale.
    scale = 100 if np.median(sums) > 10 else 1
    worst = int(np.abs(sums - scale).argmax() if sums.min() > 0 else sums.argmin())
    raise InputError(
        f"the matrix is not stochastic: {places[worst]} sums to {sums[worst]:.6g}. The entries for "
        "each symbol sent must sum to 1 or to 100, or be whole counts."
    )


def _common_sum(sums: Floats) -> int | None:
    """1 or 100, if every sum is within rounding of that number."""
    near = (scale for scale in (1, 100) if np.abs(sums / scale - 1).max() <= _ROUNDING + 1e-9)
    return next(near, None)
