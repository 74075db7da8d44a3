"""Checks a plan by running its trial on the reference simulator.

The planner's formula ignores a trial's length, a protocol's limits, and the order in which the
boards of a small swarm send. The reference models all of these, but is too slow for the search.
"""

from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from ssf_swarm.reference import measured, radio
from ssf_swarm.theory.noise import Floats

from .plan import Plan, seconds_needed

_BUDGET = 1e7  # random draws for one check
_TRIALS = (1, 16)  # (least, most) trials on each channel
# The check is skipped for a trial with more frames sent, or samples taken, than this. Its windows
# are then so long that the formula is accurate.
_MOST_FRAMES = 12_000
_MOST_SAMPLES = 300_000
# Each epoch is simulated for at most this many times as long as it needs to converge. The formula
# covers the rest of the epoch.
_ENOUGH = 2


def simulated_chance(plan: Plan, channels: Floats) -> float | None:
    """The share of simulated trials that converge, or None if simulating would take too long.

    `channels` are without P. One failure is forgiven if most trials converge, so that a few trials
    cannot refute a forecast by chance.
    """
    setting = _shortened(plan)
    n = setting.boards
    steps = setting.duration_s / setting.frame_s * setting.boards
    # A trial of fixed `seconds` gets ten times the limit, since the formula ignores its length.
    if max(steps / _MOST_FRAMES, steps * n / _MOST_SAMPLES) > (10 if plan.seconds else 1):
        return None
    trials = len(channels) * int(np.clip(_BUDGET / (steps * n * len(channels)), *_TRIALS))
    seen = plan.artificial_noise.after(channels)
    stretches = (
        (epoch.from_s, seen * np.outer(epoch.mask, epoch.mask)[..., None, None])
        for epoch in setting.epochs
    )
    swarm = plan.mixture.swarm(setting, trials, np.random.default_rng(0))
    converged = int(radio.run(swarm, stretches).converged.sum())
    return min(1.0, (converged + (converged > trials / 2)) / trials)


def _shortened(plan: Plan) -> measured.Setting:
    setting = plan.setting(plan.start)
    bounds_s = [*(epoch.from_s for epoch in setting.epochs), setting.duration_s]
    lengths_s = [
        min(until_s - from_s, _ENOUGH * seconds_needed(plan, plan.start, epoch))
        for epoch, (from_s, until_s) in zip(setting.epochs, pairwise(bounds_s), strict=True)
    ]
    *begins_s, duration_s = accumulate(lengths_s, initial=0.0)
    epochs = (replace(epoch, from_s=at) for epoch, at in zip(setting.epochs, begins_s, strict=True))
    return replace(setting, epochs=tuple(epochs), duration_s=duration_s)
