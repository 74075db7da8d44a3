"""The fast engine: it draws each window's counts at once, so its cost is free of m and h.

While no agent updates, every sample has one distribution and a window's counts are multinomial:
with windows aligned, that is exact. Out of step, displays change during a window. Then updates are
put off to the next tick, and counts are drawn from the window's mean distribution.
"""

import numpy as np

from ssf_swarm.theory.chances import outvoted
from ssf_swarm.theory.noise import Floats

from .model import Ints, Model, Trace, initial_state, majority, ssf_update

_CHUNK = 1 << 15  # Agents drawn at once: their counts stay in the processor's cache.


def run(model: Model, trials: int, rng: np.random.Generator) -> Trace:
    return (_sf if model.protocol == "sf" else _ssf)(model, trials, rng)


def _ssf(model: Model, trials: int, rng: np.random.Generator) -> Trace:
    n, sources, per_window = model.n, model.sources.total, model.ticks_per_window
    state = initial_state(model.start, model.sources.correct, model.m, (trials, n), rng)
    weak, opinion = state.weak.reshape(-1), state.opinion.reshape(-1)
    ticks = model.ticks()
    if state.memory is None:
        forged, groups = None, [np.arange(trials * n)]
    else:
        forged = state.memory.reshape(-1, 4)
        first_rounds = -((forged.sum(axis=1) - model.m) // model.h)
        first_tick = np.searchsorted(ticks, first_rounds).astype(np.int8)
        groups = [np.flatnonzero(first_tick == tick + 1) for tick in range(per_window)]

    trace = Trace(*np.empty((2, trials, len(ticks)), np.int64))
    exposure = np.zeros((per_window, trials, 4))  # the last window's ticks: rounds × chances
    for tick in range(len(ticks)):
        trace.opinions[:, tick] = np.count_nonzero(state.opinion, axis=1)
        trace.weak[:, tick] = np.count_nonzero(state.weak, axis=1)
        if tick + 1 == len(ticks):
            break
        ones = trace.weak[:, tick] - np.count_nonzero(state.weak[:, :sources], axis=1)
        prefer_one = np.full(trials, model.preferences(ticks[tick]).sum())
        shown = np.stack([n - sources - ones, ones, sources - prefer_one, prefer_one], axis=1)
        exposure[tick % per_window] = (ticks[tick + 1] - ticks[tick]) * _reads(model, shown)
        chances = exposure.sum(axis=0)
        chances /= chances.sum(axis=1, keepdims=True)
        group = groups[tick % per_window]
        for at in range(0, len(group), _CHUNK):
            due = group[at : at + _CHUNK]
            if forged is not None and tick < per_window:
                counts = forged[due] + rng.multinomial(
                    first_rounds[due] * model.h, chances[due // n]
                )
            else:
                counts = rng.multinomial(model.window * model.h, chances[due // n])
            weak[due], opinion[due] = ssf_update(counts, rng)
    return trace


def _sf(model: Model, trials: int, rng: np.random.Generator) -> Trace:
    n, shape, ticks = model.n, (trials, model.n), model.ticks()
    state = initial_state(model.start, model.sources.correct, model.m, shape, rng)
    counter = np.zeros((*shape, 2), np.int64) if state.memory is None else state.memory[..., 2:]
    for phase in (0, 1):
        ones = phase * (n - model.sources.total) + model.preferences(ticks[phase]).sum()
        chance = _reads(model, np.array([n - ones, ones]))[1 - phase]
        counter[..., 1 - phase] += rng.binomial(model.window * model.h, min(chance, 1), shape)

    trace = Trace(*np.empty((2, trials, len(ticks)), np.int64))
    trace.opinions[:, :2] = state.opinion.sum(axis=1, keepdims=True)
    trace.weak[:, :2] = state.weak.sum(axis=1, keepdims=True)
    ones = majority(counter[..., 0], counter[..., 1], rng).sum(axis=1)
    trace.opinions[:, 2:] = trace.weak[:, 2:] = ones[:, None]
    for tick in range(3, len(ticks)):
        # Boosting treats all agents alike, so only the number that hold 1 need be drawn.
        reads_zero = _reads(model, np.stack([n - ones, ones], axis=1))[:, 0]
        samples = (ticks[tick] - ticks[tick - 1]) * model.h
        trace.opinions[:, tick] = ones = rng.binomial(n, outvoted(samples, reads_zero))
    return trace


def _reads(model: Model, shown: Ints) -> Floats:
    """The distribution of one sample, given how many agents display each symbol."""
    return np.asarray(shown / model.n @ model.N @ model.P)
