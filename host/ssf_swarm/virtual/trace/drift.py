"""Writes a synthetic trace in which each link drifts independently about its own mean.

The log-odds of a link's loss are a stationary Ornstein-Uhlenbeck process, so the links are no
better at the start than later. As in a k7 file, one sender's links change at a time.
"""

from pathlib import Path

import numpy as np

from ssf_swarm.errors import InputError
from ssf_swarm.files.output import write_text

from .lines import MAX_LINES

_MOST_NODES = 500  # Leaves room for four steps of every link within `MAX_LINES`.
_LOSS = 0.12  # The median link's share of packets lost.
_SPREAD = 0.4  # The standard deviation of the links' means, in log-odds.
_UNEVEN = 0.6  # The standard deviation of log(swing) over links: most move little, a few a lot.


def write_drifting(
    path: str | Path,
    count: int,
    *,
    seed: int = 0,
    seconds: float = 600,
    step_s: float = 5,
    swing: float = 0.25,
) -> str:
    """Write a CSV for `count` nodes, and return its path as `Scene(trace=…)` takes it.

    `swing` is the median link's standard deviation in log-odds; the default moves delivery by about
    0.03 on average. A link's correlation time is four steps. Steps are made longer than `step_s` if
    the file would otherwise exceed the limit on lines.
    """
    if not (2 <= count <= _MOST_NODES and 0 < step_s <= seconds < np.inf and 0 <= swing <= 10):
        raise InputError(
            f"a drifting trace needs 2 to {_MOST_NODES} nodes, a step_s above 0 and within "
            "seconds, and a swing from 0 to 10."
        )
    rng = np.random.default_rng(seed)
    senders, receivers = np.nonzero(1 - np.eye(count))
    links = len(senders)
    steps = min(round(seconds / step_s), (MAX_LINES - 2) // links)
    means = rng.normal(np.log(_LOSS / (1 - _LOSS)), _SPREAD, links)
    swings = swing * rng.lognormal(0, _UNEVEN, links)
    state = rng.standard_normal(links)
    kept = np.exp(-1 / 4)
    names = [f"{sender},{receiver}" for sender, receiver in zip(senders, receivers, strict=True)]
    lines = ["# Made up, not measured.", "time_s,src,dst,pdr"]
    for step in range(steps):
        times_s = (step + senders / count) * seconds / steps
        delivery = (1 - np.tanh((means + swings * state) / 2)) / 2
        rows = zip(times_s.tolist(), names, delivery.tolist(), strict=True)
        lines += [f"{time_s:.9g},{name},{pdr:.3f}" for time_s, name, pdr in rows]
        state = kept * state + np.sqrt(1 - kept**2) * rng.standard_normal(links)
    write_text(Path(path), "\n".join(lines) + "\n")
    return str(path)
