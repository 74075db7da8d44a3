"""Estimates each link's delivery rate over time from short counts, by change-point detection.

Raw rates are mostly sampling noise: at thirty frames a link, they would vary by 0.06 on a steady
channel. So each link keeps its mean rate until a likelihood-ratio test finds a change. The same
test on all links pooled finds a common change that is too small to show in any one link.

Arrays are indexed by counting interval, then link.
"""

import functools
from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ssf_swarm.theory.noise import Floats

from .links import Ints

Fit = Callable[[Floats, Floats], Floats]
"""Twice the maximised log-likelihood of (amount, weight), such as (arrived, sent)."""

_FALSE_CHANGES = 0.01  # Roughly the chance of any false change point on a steady channel.
_ROUNDS = 10  # The deepest that a span is split. Bounds the work on a link that keeps changing.


def underlying_delivery(arrived: Floats, sent: Floats) -> Floats:
    """The estimated delivery rate of each link in each interval."""
    # The threshold on twice the log-likelihood ratio: a Bonferroni correction over all counts,
    # scaled for overdispersion.
    threshold = 2 * np.log(arrived.size / _FALSE_CHANGES) * _dispersion(arrived, sent)
    shared = np.zeros(arrived.shape)
    # Two passes. The second refits each link without the shared change, which would otherwise count
    # double in a link that also detects it alone.
    for _ in range(2):
        own = _levels((arrived - shared * sent).clip(0, sent), sent, _binomial, threshold)
        # Fit the residuals as one shift of every link's log-odds. That moves a rate p in proportion
        # to p(1 − p), so a link near 0 or 1 moves little.
        slope = own * (1 - own)
        surplus = (arrived - own * sent).sum(axis=1, keepdims=True)
        variance = (slope * sent).sum(axis=1, keepdims=True)
        shared = _levels(surplus, variance, _normal, threshold) * slope
    return np.asarray((own + shared).clip(0, 1))


def _dispersion(arrived: Floats, sent: Floats) -> float:
    """Overdispersion: the variance between adjacent intervals, divided by the binomial variance.

    It can exceed 1 because collisions come in runs.
    """
    both = (sent[1:] > 0) & (sent[:-1] > 0)
    sent = sent.clip(1)
    share = (arrived[1:] + arrived[:-1]) / (sent[1:] + sent[:-1])
    expected = (share * (1 - share) * (1 / sent[1:] + 1 / sent[:-1]) * both).sum(axis=1)
    found = (np.diff(arrived / sent, axis=0) ** 2 * both).sum(axis=1)
    ratios = found[expected > 0] / expected[expected > 0]
    # The median ignores real changes, if most intervals have none.
    return max(1.0, float(np.median(ratios))) if len(ratios) > 2 else 1.0


def _levels(amount: Floats, weight: Floats, fit: Fit, threshold: float) -> Floats:
    """Fit each column's ratio of amount to weight as a step function, by binary segmentation.

    Each round splits off the part of a span that differs most from the rest, if that improves `fit`
    by more than `threshold`.
    """
    levels = np.zeros(amount.shape)
    amounts, weights = (np.pad(a.cumsum(axis=0), ((1, 0), (0, 0))) for a in (amount, weight))
    spans = {(0, len(amount)): list(range(amount.shape[1]))}
    for _ in range(_ROUNDS):
        pieces = defaultdict(list)
        for (start, end), columns in spans.items():
            lows, highs = _parts(end - start)
            sums = amounts[start : end + 1, columns], weights[start : end + 1, columns]
            part, part_weight = (a[highs] - a[lows] for a in sums)
            whole = part[0]
            whole_weight = part_weight[0]
            levels[start:end, columns] = whole / whole_weight.clip(1)
            fits = fit(part, part_weight) + fit(whole - part, whole_weight - part_weight)
            for changed in np.flatnonzero(fits.max(axis=0) - fits[0] > threshold):
                best = fits[:, changed].argmax()
                cuts = {start, start + int(lows[best]), start + int(highs[best]), end}
                for piece in pairwise(sorted(cuts)):
                    pieces[piece].append(columns[changed])
        spans = pieces
    # Spans still splitting after the last round vary more than chance does, so use raw ratios.
    for (start, end), columns in spans.items():
        here = np.s_[start:end, columns]
        levels[here] = np.where(weight[here] > 0, amount[here] / weight[here].clip(1), levels[here])
    return levels


@functools.cache
def _parts(length: int) -> tuple[Ints, Ints]:
    """Candidate parts of a span, as (starts, ends).

    The whole span is first, then every prefix, then inner windows whose widths are powers of two.
    """
    parts = [(0, high) for high in range(length, 0, -1)]
    for width in (1 << power for power in range(length.bit_length())):
        parts += [(low, low + width) for low in range(1, length - width, max(1, width // 4))]
    lows, highs = np.array(parts).T
    return lows, highs


def _binomial(hits: Floats, tries: Floats) -> Floats:
    outcomes = hits, tries - hits
    return np.asarray(2 * sum(k * np.log(k.clip(1e-9) / tries.clip(1)) for k in outcomes))


def _normal(surplus: Floats, variance: Floats) -> Floats:
    return np.asarray(surplus**2 / variance.clip(1))
