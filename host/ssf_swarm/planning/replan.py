"""Replanning: between trials, choose P and m again if the latest link counts call for it."""

import numpy as np

from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.channel.stretch import Stretch
from ssf_swarm.channel.tracker import Tracker
from ssf_swarm.errors import InputError, warn

from .artificial_noise import ArtificialNoise, artificial_noise_for
from .formula import CHANNELS
from .plan import Plan, seconds_for
from .search import Planner

# Thresholds for replanning: any one of these conditions leads to a new plan. They leave slack
# because a plan has the least m that meets its target, and every other trial would otherwise get a
# new plan.
_FAILS_MORE = 1.5  # The plan would fail this many times as often as forecast.
_SLOWER = 1.1  # Windows would take this many times as long to fill.
_WASTEFUL = 0.7  # This share of m would meet the target with room to spare.
_IMPROVED = 0.5  # A new P would need only this share of the time.
_UNEVEN = 0.03  # With m fixed: the spread of N·P's off-diagonal entries has grown by this much.
# m is capped at this multiple of the last m that met its target, so that a brief loss of signal
# cannot lead to a trial of hours.
_MOST_GROWTH = 8


class Replanner:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._tracker = Tracker(plan.calibration)
        self._chooses_m = plan.implementation.has_planner and not plan.holds_m
        self._trials = self._next_try = 0
        self._last_good_m = plan.m

    def add(self, trial: list[Stretch]) -> None:
        self._tracker.add(trial)
        self._trials += 1

    def replan(self) -> Plan | None:
        """A new plan if the current one no longer fits the channel, and otherwise None."""
        if self.plan.artificial == "none":
            return None
        plan = self.plan
        channel = self._tracker.latest()
        cleared = _has_improved(plan, channel)
        if self._trials < self._next_try and not cleared:
            return None
        try:
            planner = Planner(channel, plan.request(None if self._chooses_m else plan.m))
            if not (cleared or self._no_longer_fits(planner)):
                return None
            new = planner.plan(0.5, _MOST_GROWTH * self._last_good_m)
        except InputError as error:
            self._next_try = 2 * self._trials
            warn(f"the plan cannot follow the room, and stays as it is: {error}")
            return None
        for warning in new.warnings:
            if warning not in self.plan.warnings:
                warn(f"after trial {self._trials - 1}, {warning}")
        if (new.p_converged or 0) >= new.target:
            self._last_good_m = new.m
        # A failed search is slow, so first wait for as many trials as have run, up to 20.
        elif self._chooses_m:
            self._next_try = min(2 * self._trials, self._trials + 20)
        self.plan = new
        return self.plan

    def _no_longer_fits(self, planner: Planner) -> bool:
        plan = self.plan
        channel = planner.calibration
        needed_s, allowed_s = (
            seconds_for(plan.m, each, plan.artificial_noise, h=plan.h)
            for each in (channel, plan.calibration)
        )
        if needed_s > _SLOWER * allowed_s:
            return True
        if not self._chooses_m:
            return _unevenness(plan, channel) > _UNEVEN + _unevenness(plan, plan.calibration)
        attempt = planner.attempt(plan.artificial_noise)
        promised = min(plan.target, plan.p_converged or 0)
        allowed = _FAILS_MORE * (1 - promised)
        # A small chance is known only roughly, since one of the drawn channels can decide it.
        if 1 - attempt.converges(plan.m) > allowed + min(allowed, 1 / CHANNELS):
            return True
        # Test whether a much smaller m would do. Start from the formula's m if that is the lower,
        # since the check on the reference may have raised m above what the formula asks for.
        smaller = int(_WASTEFUL * min(plan.m, plan.m_without_time_limit or plan.m))
        return smaller >= attempt.floor and 1 - attempt.converges(smaller) < (1 - plan.target) / 2


def _has_improved(plan: Plan, channel: Calibration) -> bool:
    """Whether the channel has improved so much that a new P would save most of the time.

    A forecast with the old P would not show it, because that P still adds its noise.
    """

    def cost(calibration: Calibration, artificial_noise: ArtificialNoise) -> float:
        signal = max(1e-6, 1 - plan.d * float(artificial_noise.delta_prime.max()))
        return seconds_for(plan.m, calibration, artificial_noise, h=plan.h) / signal**2

    try:
        fresh = artificial_noise_for(channel, plan.d, plan.per, plan.artificial)
    except InputError:
        return False
    return cost(channel, fresh) < _IMPROVED * cost(plan.calibration, plan.artificial_noise)


def _unevenness(plan: Plan, channel: Calibration) -> float:
    """The largest spread, on any board, among the off-diagonal entries of N·P."""
    seen = plan.artificial_noise.after(channel.reads(plan.d)).sum(axis=1)
    seen /= seen.sum(axis=2, keepdims=True).clip(1e-12)
    return float(np.ptp(seen[:, ~np.eye(plan.d, dtype=bool)], axis=1).max())
