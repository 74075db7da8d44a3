"""The fast engine: it draws each window's counts at once, so its cost does not grow with m or h.

If all agents' windows are aligned, displays are constant during a window, so its counts are exactly
multinomial. If windows are out of step, the engine approximates: it delays each update to the next
tick (see `Model.ticks`), and draws the counts from the window's mean distribution of samples.
"""

from itertools import pairwise

import numpy as np

from .model import Agents, Ints, Model, Trajectory

OUT_OF_STEP = (
    "Out of step, the fast engine is approximate: for SSF, success_rate was within 0.02 and "
    "weak_correct within 0.005 of the plain engine's in every setting of tools/engine_error.py."
)

_CHUNK = 1 << 15  # Agents updated at once: few enough that their counts stay in the CPU's cache.


def run(model: Model, agents: Agents, forged: Ints | None, rng: np.random.Generator) -> Trajectory:
    (trials, n) = agents.shape
    d = agents.symbols
    ticks = model.ticks()
    per_window = model.ticks_per_window
    if forged is None:
        groups = [np.arange(trials * n)]
    else:
        forged = forged.reshape(trials * n, -1)[:, :d]
        first_rounds = -((forged.sum(axis=1) - model.m) // model.h)
        first_tick = np.searchsorted(ticks, first_rounds).astype(np.int8)
        groups = [np.flatnonzero(first_tick == tick + 1) for tick in range(per_window)]

    trace = Trajectory.empty(trials, len(ticks))
    agents.record(trace, 0)
    # A ring buffer with an entry for each tick of the last window: the tick's number of rounds
    # times the probability of reading each symbol.
    exposure = np.zeros((per_window, trials, d))
    for tick, (begin, end) in enumerate(pairwise(ticks.tolist())):
        shown = agents.shown(model.preferences(begin), begin, end)
        exposure[tick % per_window] = (end - begin) * model.reads(shown)
        chances = exposure.sum(axis=0)
        chances /= chances.sum(axis=1, keepdims=True)
        group = groups[tick % per_window]
        for at in range(0, len(group), _CHUNK):
            due = group[at : at + _CHUNK]
            if forged is not None and tick < per_window:
                heard = rng.multinomial(first_rounds[due] * model.h, chances[due // n])
                agents.update(due, forged[due] + heard)
            else:
                agents.update(due, rng.multinomial(model.samples, chances[due // n]))
        agents.record(trace, tick + 1)
    return trace
