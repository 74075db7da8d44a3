"""The pool of a board with an h: the samples that it hears during one of its own frames.

That is about one from each sender. But frames vary in length and delay, so now and then a frame
spans two of a sender's frames, and as often none. `slips` is the chance of each, as in a frame slip
between two clocks.
"""

import math

import numpy as np

from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.choices import H
from ssf_swarm.theory.noise import Floats

# A slot varies by the difference of two whole numbers of ms from 0 to 7: see protocol_spec/node.md.
_SLOT_JITTER_S = math.sqrt(2 * (8**2 - 1) / 12) / 1000
_MOST_SLIPS = 0.5  # The chances of two frames and of none cannot add up to more than 1.


def expected_slips(calibration: Calibration) -> float:
    """The slips that the firmware and the line code cause. A radio's own delays add a few more.

    Each part is the mean of the positive difference of two delays, in frames.
    """
    jitter_s = _SLOT_JITTER_S * math.sqrt(calibration.options.slots_per_frame)
    slips = jitter_s / calibration.frame_s / math.sqrt(math.pi)
    if calibration.options.code == "split":
        # A frame that lacks its value gives a sample only when the sender is next heard.
        loss = calibration.loss
        late = loss / (1 + loss)
        wait_frames = 0.5 / max(1e-9, 1 - loss)
        slips += late * (1 - late) * wait_frames
    return min(_MOST_SLIPS, slips)


def measured_slips(doubled: float, calibration: Calibration) -> float:
    """The slips, from the share of samples that were their sender's second in a pool.

    A board counts such a sample only if it heard both frames, so the links' losses are divided out.
    """
    heard = calibration.heard
    return min(_MOST_SLIPS, float(doubled * heard.sum() / max(1e-9, (heard**2).sum())))


def taken_per_frame(kept: Floats, h: H | None, calibration: Calibration) -> Floats:
    """By receiver, the mean of the lesser of h and its pool. `kept` is each link's share."""
    if not isinstance(h, int):
        return np.asarray(kept.sum(axis=1))
    slips = expected_slips(calibration)
    at_least = np.zeros((len(kept), h + 2))  # The chance of pooling so many, from −1 to h.
    at_least[:, :2] = 1
    for link in kept.T[..., None]:
        two = slips * link**2
        one = link - 2 * two
        now = at_least[:, 2:]
        now += one * (at_least[:, 1:-1] - now) + two * (at_least[:, :-2] - now)
    return np.asarray(at_least[:, 2:].sum(axis=1))
