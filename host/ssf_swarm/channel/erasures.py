"""What the halves of frames say about a link, with no known symbol.

A missing half is read as a fair coin, so a bit is wrong with half the chance that it is missing.
Tag and value go out in slots that are alike, so each is the missing one in half of such frames.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from ssf_swarm.theory.noise import Floats

_FLIPS = np.bitwise_xor(*np.indices((4, 4)))
_HALF_FRAME = np.array([0.5, 0.25, 0.25, 0.0])[_FLIPS]
_LEAST_VARIANCE = 0.02  # of one packet: a link that has lost nothing yet may still lose one


def reads(whole: Floats, half: Floats, own: Floats, d: int) -> Floats:
    """By symbol sent and symbol read, from amounts of whole and of half frames.

    `own` is what the receiver then does to a symbol. With d = 2, the value bit is all that counts.
    """
    after_whole, after_half = (value_bit(matrix, d) for matrix in (own, _HALF_FRAME @ own))
    return np.asarray(whole[..., None, None] * after_whole + half[..., None, None] * after_half)


def value_bit(matrices: Floats, d: int) -> Floats:
    """4×4 matrices as a protocol of d symbols meets them: with two, the tag is sent as 0."""
    return matrices if d == 4 else matrices[..., :2, :2] + matrices[..., :2, 2:]


def packets(whole: Floats, half: Floats, offered: Floats, slots: int) -> tuple[Floats, Floats]:
    """Packets that arrived, and packets sent, for frames of this many slots."""
    arrived = slots * whole + half
    return arrived, np.where(offered > 0, np.maximum(slots * offered, arrived), 0)


def packet_variance(delivery: Floats) -> Floats:
    return np.maximum(delivery * (1 - delivery), _LEAST_VARIANCE)


def scatter(rounds: Sequence[tuple[Floats, Floats]], pooled: bool) -> Floats:
    """How much more each link's delivery varies between rounds of `packets` than chance explains.

    It is a share of one packet's variance. With `pooled`, the links have one mean between them.
    """
    arrived, sent = np.array(rounds, dtype=float).swapaxes(0, 1)
    over = (0, 1, 2) if pooled else 0
    mean = arrived.sum(axis=over) / np.maximum(sent.sum(axis=over), 1)
    squares = (arrived - mean * sent) ** 2 / np.maximum(sent, 1) / packet_variance(mean)
    count = (sent > 0).sum(axis=0)
    freedom = np.maximum(count - (not pooled), 0)
    return excess(squares.sum(axis=0), freedom, sent.sum(axis=0) / np.maximum(count, 1), pooled)


def excess(squares: Floats, freedom: Floats, size: Floats, pooled: bool = False) -> Floats:
    """The scatter behind each link's sum of squared standard errors, for rounds of `size` packets.

    A few rounds say little about one link, so it has the scatter of all unless it stands out.
    """
    common = squares.sum() / max(1e-9, freedom.sum())
    own = 0.0 if pooled else squares / chdtri(np.maximum(freedom, 1), 0.05)
    return np.asarray((np.maximum(common, own) - 1).clip(0) / np.maximum(size, 1) * (size > 0))
