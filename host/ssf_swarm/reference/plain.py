"""The plain engine: the paper's pseudo-code, round by round and message by message.

It is the judge of the fast engine, so it takes no short cut: N and P are even applied separately.
"""

import numpy as np

from ssf_swarm.theory.noise import Floats

from .model import Bits, Ints, Model, Trace, initial_state, majority, ssf_update


def run(model: Model, trials: int, rng: np.random.Generator) -> Trace:
    return (_sf if model.protocol == "sf" else _ssf)(model, trials, rng)


def _ssf(model: Model, trials: int, rng: np.random.Generator) -> Trace:
    """Algorithm 2."""
    state = initial_state(model.start, model.sources.correct, model.m, (trials, model.n), rng)
    weak, opinion = state.weak, state.opinion
    memory = np.zeros((trials, model.n, 4), np.int64) if state.memory is None else state.memory
    ticks = model.ticks()
    seen = [(opinion.sum(axis=1), weak.sum(axis=1))]
    for round_ in range(ticks[-1]):
        display = weak.copy()
        display[:, : model.sources.total] = 2 + model.preferences(round_)
        memory += _observe(model, display, rng)
        full = memory.sum(axis=2) >= model.m
        if full.any():
            weak[full], opinion[full] = ssf_update(memory[full], rng)
            memory[full] = 0
        if round_ + 1 == ticks[len(seen)]:
            seen.append((opinion.sum(axis=1), weak.sum(axis=1)))
    return Trace(*np.transpose(seen, (1, 2, 0)))


def _sf(model: Model, trials: int, rng: np.random.Generator) -> Trace:
    """Algorithm 1."""
    shape = (trials, model.n)
    state = initial_state(model.start, model.sources.correct, model.m, shape, rng)
    counter = np.zeros((*shape, 2), np.int64) if state.memory is None else state.memory[..., 2:]
    seen = [(state.opinion.sum(axis=1), state.weak.sum(axis=1))] * 2
    for round_ in range(2 * model.window):
        phase = round_ // model.window
        display = np.full(shape, phase, np.int8)
        display[:, : model.sources.total] = model.preferences(round_)
        counter[..., 1 - phase] += _observe(model, display, rng)[..., 1 - phase]
    weak = opinion = majority(counter[..., 0], counter[..., 1], rng)
    seen.append((opinion.sum(axis=1), weak.sum(axis=1)))
    for needed in [model.w] * model.short_sub_phases + [model.m]:
        memory = np.zeros((*shape, 2), np.int64)
        while memory[0, 0].sum() < needed:
            memory += _observe(model, opinion, rng)
        opinion = majority(memory[..., 0], memory[..., 1], rng)
        seen.append((opinion.sum(axis=1), weak.sum(axis=1)))
    return Trace(*np.transpose(seen, (1, 2, 0)))


def _observe(model: Model, display: Bits, rng: np.random.Generator) -> Ints:
    """One round: each agent samples h agents, and counts the symbols that it makes of them."""
    trials, n = display.shape
    sampled = rng.integers(0, n, (trials, n * model.h))
    messages = np.take_along_axis(display, sampled, axis=1).reshape(trials, n, model.h)
    messages = _through(model.P, _through(model.N, messages, rng), rng)
    return np.stack([(messages == symbol).sum(axis=2) for symbol in range(len(model.N))], axis=2)


def _through(matrix: Floats, messages: Bits, rng: np.random.Generator) -> Bits:
    draws = rng.random(messages.shape)
    read = np.zeros_like(messages)
    for thresholds in matrix.cumsum(axis=1).T[:-1]:
        read += draws >= thresholds[messages]
    return read
