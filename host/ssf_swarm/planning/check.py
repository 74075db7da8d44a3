"""Checks a plan on the reference simulator, which plays the trial as it will really run.

The planner's formula knows nothing of a trial's length, of a protocol's limits, or of how few
boards take turns. The reference knows all of these, and is too slow to search with.
"""

from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from ssf_swarm.reference import measured
from ssf_swarm.theory.noise import Floats

from .plan import Plan, seconds_needed

_BUDGET = 1e7  # random draws for one check
_TRIALS = (1, 16)  # The least and the most on each channel.
# With more frames sent in a trial, or samples taken, windows are so long that the formula is right.
_MOST_FRAMES, _MOST_SAMPLES = 12_000, 300_000
_ENOUGH = 2  # An epoch is cut to this many times what it needs: the formula covers the rest.


def simulated_chance(plan: Plan, channels: Floats) -> float:
    """The share of trials that converge on these channels, before P; 1 if that is too much work.

    One failure is forgiven, so that a few trials cannot refute a forecast by chance.
    """
    setting = _shortened(plan)
    n, steps = setting.boards, setting.duration_s / setting.frame_s * setting.boards
    # The formula knows nothing of `seconds`, so such a trial is worth far more work.
    if max(steps / _MOST_FRAMES, steps * n / _MOST_SAMPLES) > (10 if plan.seconds else 1):
        return 1.0
    trials = len(channels) * int(np.clip(_BUDGET / (steps * n * len(channels)), *_TRIALS))
    seen = plan.remedy.after(channels)
    stretches = (
        (epoch.from_s, seen * np.outer(epoch.mask, epoch.mask)[..., None, None])
        for epoch in setting.course
    )
    swarm = plan.rules.swarm(setting, trials, np.random.default_rng(0))
    converged = int(measured.run(swarm, stretches).converged.sum())
    return min(1.0, (converged + (converged > trials / 2)) / trials)


def _shortened(plan: Plan) -> measured.Setting:
    setting = replace(plan.setting(plan.start), swing=plan.calibration.swing)
    bounds_s = [*(epoch.from_s for epoch in setting.course), setting.duration_s]
    lengths_s = [
        min(until_s - from_s, _ENOUGH * seconds_needed(plan, plan.start, epoch))
        for epoch, (from_s, until_s) in zip(setting.course, pairwise(bounds_s), strict=True)
    ]
    *begins_s, duration_s = accumulate(lengths_s, initial=0.0)
    course = (replace(epoch, from_s=at) for epoch, at in zip(setting.course, begins_s, strict=True))
    return replace(setting, course=tuple(course), duration_s=duration_s)
