"""Estimates a link's noise and packet loss from its counts of whole and half frames.

The split code sends a symbol's tag and value in separate packets, the halves of a frame. A missing
half is read as a fair coin, so a bit is wrong with half the chance that it is missing, whatever was
sent. Tag and value are equally likely to be the missing half.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from ssf_swarm.theory.noise import Floats

_FLIPS = np.bitwise_xor(*np.indices((4, 4)))
_HALF_FRAME = np.array([0.5, 0.25, 0.25, 0.0])[_FLIPS]  # N, given that one half is missing
_LEAST_VARIANCE = 0.02  # floor on p(1 − p): a link that has lost no packet yet may still lose one


def reads(whole: Floats, half: Floats, own: Floats, d: int) -> Floats:
    """Expected samples by symbol sent and read, from counts or shares of whole and half frames.

    `own` is the noise that the receiver adds. With d = 2 symbols, only the value bit counts.
    """
    after_whole, after_half = (value_bit(matrix, d) for matrix in (own, _HALF_FRAME @ own))
    return np.asarray(whole[..., None, None] * after_whole + half[..., None, None] * after_half)


def value_bit(matrices: Floats, d: int) -> Floats:
    """Reduce 4×4 matrices to d×d. A two-symbol protocol sends tag 0 and ignores the tag read."""
    return matrices if d == 4 else matrices[..., :2, :2] + matrices[..., :2, 2:]


def packets(whole: Floats, half: Floats, offered: Floats, slots: int) -> tuple[Floats, Floats]:
    """Packets that arrived, and packets sent, for frames of this many slots."""
    arrived = slots * whole + half
    return arrived, np.where(offered > 0, np.maximum(slots * offered, arrived), 0)


def packet_variance(delivery: Floats) -> Floats:
    return np.maximum(delivery * (1 - delivery), _LEAST_VARIANCE)


def scatter(rounds: Sequence[tuple[Floats, Floats]], pooled: bool) -> Floats:
    """Each link's overdispersion between rounds, as `Calibration.scatter` defines it.

    Each round is a pair from `packets`. With `pooled`, all links are taken to have the same mean.
    """
    arrived, sent = np.array(rounds, dtype=float).swapaxes(0, 1)
    over = (0, 1, 2) if pooled else 0
    mean = arrived.sum(axis=over) / np.maximum(sent.sum(axis=over), 1)
    squares = (arrived - mean * sent) ** 2 / np.maximum(sent, 1) / packet_variance(mean)
    count = (sent > 0).sum(axis=0)
    freedom = np.maximum(count - (not pooled), 0)
    return excess(squares.sum(axis=0), freedom, sent.sum(axis=0) / np.maximum(count, 1), pooled)


def shared(rounds: Sequence[tuple[Floats, Floats]]) -> tuple[float, float]:
    """How a sender's delivery varies at all receivers together, as when its packets collide.

    Returns a sum of squares and its degrees of freedom. Their ratio is `Calibration.shared`: the
    relative variance of a sender's mean delivery between rounds, beyond what independent links
    explain, times the packets in a round.
    """
    arrived, sent = np.array(rounds, dtype=float).swapaxes(0, 1)  # by round, receiver and sender
    mean = arrived.sum(axis=0) / np.maximum(sent.sum(axis=0), 1)
    surplus = (arrived - mean * sent) / np.sqrt(np.maximum(sent, 1))
    # The products of different receivers' surpluses, which average 0 if links are independent.
    products = (surplus.sum(axis=1) ** 2 - (surplus**2).sum(axis=1)).sum(axis=0)
    scale = mean.sum(axis=0) ** 2 - (mean**2).sum(axis=0)
    freedom = ((sent.sum(axis=1) > 0).sum(axis=0) - 1).clip(0)
    return float(products.sum()), float((scale * freedom).sum())


def excess(squares: Floats, freedom: Floats, size: Floats, pooled: bool = False) -> Floats:
    """Overdispersion, from each link's chi-squared sum over rounds of `size` packets.

    Each link gets the estimate pooled over all links, since a few rounds say little about one link.
    If the lower 95% confidence bound of the link's own estimate is higher, it gets that bound.
    """
    common = squares.sum() / max(1e-9, freedom.sum())
    own = 0.0 if pooled else squares / chdtri(np.maximum(freedom, 1), 0.05)
    return np.asarray((np.maximum(common, own) - 1).clip(0) / np.maximum(size, 1) * (size > 0))
