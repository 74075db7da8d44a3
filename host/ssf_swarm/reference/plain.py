"""The plain engine: the paper's model, round by round and message by message.

The other engines are tested against it, so it takes no short cut, and applies N and P separately.
"""

import numpy as np

from ssf_swarm.theory.noise import Floats

from .model import Agents, Bits, Ints, Model, Trajectory


def run(model: Model, agents: Agents, forged: Ints | None, rng: np.random.Generator) -> Trajectory:
    trials = agents.shape[0]
    d = agents.symbols
    ticks = model.ticks()
    memory = np.zeros((trials * model.n, d), np.int64)
    if forged is not None:
        memory += forged[..., :d].reshape(-1, d)
    trace = Trajectory.empty(trials, len(ticks))
    agents.record(trace, 0)
    for tick in range(1, len(ticks)):
        for round_ in range(ticks[tick - 1], ticks[tick]):
            display = agents.display(model.preferences(round_), round_)
            memory += observe(model, display, rng).reshape(-1, d)
            due = np.flatnonzero(memory.sum(axis=1) >= model.m)
            if len(due):
                agents.update(due, memory[due])
                memory[due] = 0
        agents.record(trace, tick)
    return trace


def observe(model: Model, display: Bits, rng: np.random.Generator) -> Ints:
    """One round: each agent samples h agents, and counts their symbols after N and P."""
    trials, n = display.shape
    sampled = rng.integers(0, n, (trials, n * model.h))
    messages = np.take_along_axis(display, sampled, axis=1).reshape(trials, n, model.h)
    return counted(model, messages, rng)


def counted(model: Model, messages: Bits, rng: np.random.Generator) -> Ints:
    """Pass the messages through N and P, and count each symbol along their last axis."""
    messages = _through(model.P, _through(model.N, messages, rng), rng)
    return np.stack([(messages == symbol).sum(axis=-1) for symbol in range(len(model.N))], axis=-1)


def _through(matrix: Floats, messages: Bits, rng: np.random.Generator) -> Bits:
    draws = rng.random(messages.shape)
    read = np.zeros_like(messages)
    for thresholds in matrix.cumsum(axis=1).T[:-1]:
        read += draws >= thresholds[messages]
    return read
