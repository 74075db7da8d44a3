"""Noise matrices (Definition 1) and the artificial noise that makes them uniform (Theorem 8).

N[sent, read] is the channel's noise on d symbols. A receiver applies the artificial noise P to what
it reads, so that N·P = T(δ′): the matrix in which every wrong symbol has probability δ′.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ssf_swarm.arguments import plain_numbers
from ssf_swarm.choices import Artificial as Artificial
from ssf_swarm.choices import Method as Method
from ssf_swarm.errors import InputError

Floats = NDArray[np.float64]

_ROW_SUM_TOLERANCE = 1e-6
_MAX_CONDITION = 1e9  # A matrix with a larger condition number is treated as singular.


@dataclass(frozen=True)
class Reduction:
    """N is `delta`-upper bounded, and N·P is `delta_prime`-uniform."""

    N: Floats
    delta: float
    delta_prime: float
    P: Floats


def reduce_noise(noise: ArrayLike, method: Method = "tight") -> Reduction:
    """Theorem 8: P = N⁻¹·T(δ′), with δ′ as in the paper or the least that keeps P stochastic."""
    matrix = stochastic(noise)
    if not invertible(matrix):
        raise InputError(
            "the noise matrix is singular: some symbols cannot be told apart, so no P exists. "
            "Check it for equal or dependent rows."
        )
    delta = upper_bound(matrix)
    if method == "paper":
        delta_prime = paper_level(delta, len(matrix))
    elif method == "tight":
        delta_prime = float(tight_level(matrix))
    else:
        raise InputError(f"unknown method {method!r}. Use tight or paper.")
    return Reduction(matrix, delta, delta_prime, artificial_noise(matrix, delta_prime))


def paper_level(delta: float, d: int) -> float:
    """f(δ) of Definition 7."""
    if delta >= 1 / d:
        raise InputError(
            f"the paper's P needs δ < 1/{d}, and this noise has δ = {delta:.4g}. Use tight."
        )
    return 1 / (d + (1 - d * delta) / (2 * (d - 1) ** 2 * delta)) if delta else 0.0


def tight_level(matrices: Floats) -> Floats:
    """The least δ′ for which P has no negative entry, for each matrix N of a stack.

    Rows of N⁻¹ sum to 1, so an entry x of N⁻¹ becomes δ′ + (1 − dδ′)·x in P; the least x decides.
    """
    least = np.abs(np.minimum(0.0, np.linalg.inv(matrices).min(axis=(-2, -1))))
    return np.asarray(least / (1 + matrices.shape[-1] * least))


def artificial_noise(matrix: Floats, delta_prime: float) -> Floats:
    exact = np.linalg.solve(matrix, uniform_noise(delta_prime, len(matrix)))
    clean = np.where(exact < 1e-12, 0.0, exact)  # Rounding leaves a true zero at about ±1e-17.
    return np.asarray(clean / clean.sum(axis=1, keepdims=True))


@plain_numbers
def uniform_noise(delta: float, d: int = 4) -> Floats:
    """T(δ): the δ-uniform matrix on d symbols."""
    if not 0 <= delta < 1 / d:
        raise InputError(f"δ must be at least 0 and below 1/{d} on {d} symbols; it is {delta:g}.")
    return np.full((d, d), delta) + (1 - d * delta) * np.eye(d)


def upper_bound(matrix: Floats) -> float:
    """The least δ for which the matrix is δ-upper bounded: its largest off-diagonal entry.

    Rows sum to 1, so the definition's condition on the diagonal then holds too.
    """
    return float(matrix[~np.eye(len(matrix), dtype=bool)].max())


def lower_bound(matrix: Floats) -> float:
    """The greatest δ for which the matrix is δ-lower bounded."""
    return float(matrix.min())


def is_uniform(matrix: Floats) -> bool:
    return bool(np.ptp(matrix[~np.eye(len(matrix), dtype=bool)]) < 1e-9)


def invertible(matrices: Floats) -> NDArray[np.bool_]:
    singular_values = np.linalg.svd(matrices, compute_uv=False)
    return np.asarray(singular_values[..., -1] * _MAX_CONDITION > singular_values[..., 0])


def stochastic(values: ArrayLike) -> Floats:
    """The values as a stochastic matrix, or an error that says why they are not one."""
    try:
        matrix = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError("a noise matrix must be rows of numbers, all of one length.") from error
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) < 2:
        raise InputError(f"a noise matrix must be square and at least 2×2, not {matrix.shape}.")
    if not np.isfinite(matrix).all() or (matrix < 0).any():
        raise InputError("the noise matrix is not stochastic: an entry is negative or not finite.")
    sums = matrix.sum(axis=1)
    worst = int(np.abs(sums - 1).argmax())
    if abs(sums[worst] - 1) > _ROW_SUM_TOLERANCE:
        raise InputError(
            f"the noise matrix is not stochastic: row {worst + 1} sums to {sums[worst]:.6g}, not 1."
        )
    return np.asarray(matrix / sums[:, None])
