"""Tests whether the channel was steady, from the calibration through the last trial.

Each link, each sender, each receiver and the whole swarm gives a time series of delivery rates, and
parts of each series are compared with the rest. The standard error is estimated from differences
between successive trials, which a lasting change hardly affects. A binomial error would be too
small, because collisions come in runs.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy.special import stdtr

from ssf_swarm import allowances
from ssf_swarm.channel import erasures
from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.channel.stretch import Stretch, link_outcomes
from ssf_swarm.records.record import Record
from ssf_swarm.theory.noise import Floats

Channel = Literal["steady", "drifted", "unknown"]

_ALPHA = 0.02  # the significance level, over all series and parts together
_MOST_POINTS = 64  # in a series; more trials than this are grouped
_PARTS = (2, 4, 8)  # The trials are split into halves, quarters and eighths.
# Bounds on a link's variance, as multiples of the binomial. Collisions explain no more than this.
_LINK_SCATTER = (1.0, 3.0)
# Bounds on the swarm's overdispersion, as multiples of a sender's: a collision hits two senders.
_SWARM_SCATTER = (1.5, 2.5)
_MEDIAN_SQUARE = 0.455  # the median of χ² with one degree of freedom
_TAILS = 20  # degrees of freedom of Student's t, since runs of collisions make the tails heavy


@dataclass(frozen=True)
class Drift:
    channel: Channel
    detail: str


def drift(record: Record) -> Drift:
    """Whether the channel drifted. Each part of a resumed run is tested on its own calibration."""
    parts = []
    for first, end in pairwise(sorted({0, *record.gaps, record.history.trials or 1})):
        trials = [
            stretches for trial, stretches in record.stretches.items() if first <= trial < end
        ]
        plan = record.plans[record.trials[first].plan if first < len(record.trials) else 0]
        parts.append(_drift_from(plan.calibration, trials))
    return min(parts, key=lambda part: ("drifted", "steady", "unknown").index(part.channel))


def _drift_from(calibration: Calibration, trials: list[list[Stretch]]) -> Drift:
    boards = calibration.boards
    slots = calibration.options.slots_per_frame
    if len(trials) < 2:
        return Drift("unknown", "Not checked: that takes two trials.")
    size = -(-len(trials) // _MOST_POINTS)
    news = [
        np.array(erasures.packets(w, h, sent, slots)) for w, h, sent in map(link_outcomes, trials)
    ]
    points = [sum(news[at : at + size]) for at in range(0, len(trials), size)]
    series = np.array([calibration.packets(), *points], float).swapaxes(0, 1)
    if calibration.of_larger_swarm:  # It had more collisions, so only the trials are compared.
        series[:, 0] = 0
    seconds = np.mean([part.seconds for parts in trials for part in parts])
    # A quarter of a frame in each stretch is forgiven too, for the frames at its start and end.
    allowance = allowances.DELIVERY + calibration.frame_s / 4 / float(seconds)

    links = series.reshape(2, len(points) + 1, -1)
    senders = series.sum(axis=2)
    receivers = series.sum(axis=3)
    of_senders = _scatter(senders)
    levels = {
        "the link from {1} to {0}": (links, float(np.clip(_scatter(links), *_LINK_SCATTER))),
        "the links from {1}": (senders, of_senders),
        "the links to {1}": (receivers, _scatter(receivers)),
    }
    swarm = senders.sum(axis=2, keepdims=True)
    levels["the links"] = (
        swarm,
        float(np.clip(_scatter(swarm) / of_senders, *_SWARM_SCATTER)) * of_senders,
    )
    changes = []
    for name, (counts, scatter) in levels.items():
        p_value, unit, shares = _greatest_change(counts, scatter, allowance)
        where = name.format(boards[unit // len(boards)], boards[unit % len(boards)])
        changes.append((len(levels) * p_value, where, shares))
    # Report the significant change that covers most links: the swarm's first, one link's last.
    for p_value, where, (part, rest) in changes[::-1]:
        if p_value < _ALPHA:
            said = f"{part:.0%} of packets at one time and {rest:.0%} over the rest"
            return Drift("drifted", f"{where.capitalize()} delivered {said}.")
    before = swarm[0, 0, 0] / max(1, swarm[1, 0, 0])
    during = swarm[:, 1:, 0].sum(axis=1)
    in_trials = f"{during[0] / max(1, during[1]):.1%}"
    said = f"{before:.1%} of packets in the calibration and {in_trials}"
    if calibration.of_larger_swarm:
        said = f"{in_trials} of packets"
    return Drift("steady", f"The links delivered {said} in the trials.")


def _angle(share: Floats) -> Floats:
    """The arcsine transform: a share of n tries then has variance 1/n, whatever the share."""
    return np.asarray(2 * np.arcsin(np.sqrt(share.clip(0, 1))))


def _scatter(counts: Floats) -> float:
    """Variance as a multiple of the binomial, from the median squared step between trials."""
    arrived, sent = counts[:, 1:]
    known = (sent[1:] > 0) & (sent[:-1] > 0)
    steps = np.diff(_angle(arrived / sent.clip(1)), axis=0) ** 2
    squares = (steps / (1 / sent[1:].clip(1) + 1 / sent[:-1].clip(1)))[known]
    return max(1.0, float(np.median(squares)) / _MEDIAN_SQUARE) if len(squares) else 1.0


def _greatest_change(
    counts: Floats, scatter: float, allowance: float
) -> tuple[float, int, tuple[float, float]]:
    """The most significant change: its Bonferroni p-value, its series, and the rates compared."""
    times = np.arange(counts.shape[1])
    parts = [times[:1]] + [
        part for count in _PARTS if count < len(times) for part in np.array_split(times[1:], count)
    ]
    inside = np.stack([counts[:, part].sum(axis=1) for part in parts], axis=1)
    outside = counts.sum(axis=1, keepdims=True) - inside
    (part, size), (rest, rest_size) = ((a / n.clip(1), n) for a, n in (inside, outside))
    known = (size > 0) & (rest_size > 0)
    nearer = part + (rest - part).clip(-allowance, allowance)
    error = np.sqrt(scatter * (1 / size.clip(1) + 1 / rest_size.clip(1)))
    t = np.abs(_angle(nearer) - _angle(rest)) / error * known
    p_values = 2 * stdtr(_TAILS * max(1, t.shape[1] / 16), -t) * 2 * t.shape[1]
    # Half of the significance level goes to comparing the calibration with the trials.
    p_values[1:] *= len(parts) - 1
    at = np.unravel_index(p_values.argmin(), t.shape)
    return float(p_values[at]), int(at[1]), (float(part[at]), float(rest[at]))
