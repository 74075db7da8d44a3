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


def shared_between(rounds: Sequence[tuple[Floats, Floats]]) -> Floats:
    """Evidence on `Calibration.shared`, from how each sender's delivery varies between rounds.

    It is a sum of squares, the divisor that makes it an estimate, and its degrees of freedom.
    """
    arrived, sent = np.array(rounds, dtype=float).swapaxes(0, 1)  # by round, receiver and sender
    mean = arrived.sum(axis=0) / np.maximum(sent.sum(axis=0), 1)
    surplus = (arrived - mean * sent) / np.sqrt(np.maximum(sent, 1))
    freedom = ((sent.sum(axis=1) > 0).sum(axis=0) - 1).clip(0)
    products = _across_receivers(surplus.swapaxes(0, 1)).sum()
    return np.array([products, (_across_receivers(mean) * freedom).sum(), freedom.sum()])


def shared_within(counts: Floats, delivery: Floats, offered: Floats) -> float:
    """`Calibration.shared` from a single round of the split code. It misses only slow changes.

    `counts` are by receiver, sender, symbol sent and symbol read, without any noise of the
    receiver's own. A link misreads the tag and the value of each symbol at the same rate. Where
    these eight counts depart from that rate at all receivers alike, packets were lost to them all.
    """
    sent = np.arange(4)
    misread = np.stack([counts[..., sent, sent ^ 2], counts[..., sent, sent ^ 1]], axis=-1)
    heard = counts.sum(axis=-1, keepdims=True)
    rate = misread.sum(axis=(2, 3)) / (2 * heard.sum(axis=(2, 3))).clip(1e-9)
    surplus = misread - heard * rate[..., None, None]
    # A packet that is lost to all is misread where the other half arrives, by half of those who
    # would have got it. One of the eight degrees of freedom went into `rate`.
    divisor = 7 / 8 * (_across_receivers(delivery**2 / 2) * 2 * offered.max(axis=0)).sum()
    return max(0.0, _across_receivers(surplus).sum() / divisor) if divisor > 0 else 0.0


def shared_after(before: float | None, evidence: Floats) -> float | None:
    """The value nearest to `before` that the evidence allows, at 99% confidence on either side."""
    squares, divisor, freedom = evidence.tolist()
    if not divisor > 0:
        return before
    found = max(0.0, squares / divisor)
    low, high = found * freedom / chdtri(freedom, [0.01, 0.99])
    return round(float(found if before is None else np.clip(before, low, high)), 6)


def _across_receivers(values: Floats) -> Floats:
    """The sum of the products of different receivers' values. Receivers are the first axis."""
    return np.asarray(values.sum(axis=0) ** 2 - (values**2).sum(axis=0))


def excess(squares: Floats, freedom: Floats, size: Floats, pooled: bool = False) -> Floats:
    """Overdispersion, from each link's chi-squared sum over rounds of `size` packets.

    Each link gets the estimate pooled over all links, since a few rounds say little about one link.
    If the lower 95% confidence bound of the link's own estimate is higher, it gets that bound.
    """
    common = squares.sum() / max(1e-9, freedom.sum())
    own = 0.0 if pooled else squares / chdtri(np.maximum(freedom, 1), 0.05)
    return np.asarray((np.maximum(common, own) - 1).clip(0) / np.maximum(size, 1) * (size > 0))
