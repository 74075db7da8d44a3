"""The planner: computes P for each board or link, then finds the least m that meets the target.

A formula proposes m, and the reference checks the proposal on the trial as it will run. The
forecast is the lower of their two chances, or the reference's if a group's effect has no formula.
"""

from dataclasses import replace
from functools import cache
from typing import Any

from ssf_swarm.errors import InputError
from ssf_swarm.theory.planner import least

from .advice import about_sampling, why_it_misses
from .artificial_noise import artificial_noise_for
from .check import simulated_chance
from .formula import HOPELESS, Attempt, PlanningProblem
from .plan import Plan, seconds_needed
from .settings import MAX_TRIAL_S

_STEP = 1.25  # the ratio between successive values of m that are tried
_MOST_STEPS = 8  # in each direction
# An m that also misses the target replaces the best so far only if it cuts the failure rate by this
# share.
_GAIN = 0.01
_WORSE = 0.1  # The search in one direction ends at an m whose chance is this far below the best.
_BOOSTING_SLACK = 0.05  # The share of the allowed failures that shorter boosting may add.


_UNCHECKED_GROUPS = (
    "the trial is too long to simulate, so the forecast takes every group but zealots to run the "
    "main protocol."
)


class Planner(PlanningProblem):
    def plan(self, headroom: float = 1, most_m: int | None = None) -> Plan:
        request = self.request
        protocol = self.request.implementation
        attempt = self._choose(headroom)
        given = protocol.settle_m(request.asked_m)
        if not protocol.has_planner:
            plan = self._unchecked(self._as_asked(attempt), given or 0)
            return plan.model_copy(update={"warnings": self._caveats(plan)})
        plan = self._checked(attempt, given) if given else self._best(attempt, most_m)
        if request.artificial == "none":
            plan = self._checked(self._as_asked(attempt), plan.m)
        plan = plan.model_copy(
            update={"planned_m": attempt.m if given else plan.m, "m_without_time_limit": attempt.m}
        )
        missed = (plan.p_converged or 0) < request.target and request.artificial != "none"
        warnings = [why_it_misses(plan, attempt)] if missed else []
        return plan.model_copy(update={"warnings": warnings + self._caveats(plan)})

    def _caveats(self, plan: Plan) -> list[str]:
        of_files = [said for it in plan.mixture.protocols for said in it.caveats_on_boards()]
        return plan.warnings + about_sampling(plan, self.request.h) + [*dict.fromkeys(of_files)]

    def _as_asked(self, attempt: Attempt) -> Attempt:
        withheld = self.request.artificial == "none"
        return self.attempt(attempt.artificial_noise.withheld()) if withheld else attempt

    def _best(self, attempt: Attempt, most_m: int | None) -> Plan:
        """The plan with the formula's m if it passes the check, or else with the best nearby m."""

        @cache
        def chance(m: int) -> float:
            plans[m] = self._checked(attempt, m)
            return plans[m].p_converged or 0

        plans: dict[int, Plan] = {}
        target = self.request.target
        most_m = most_m or 10 * attempt.m
        best = first = min(attempt.m, most_m, self._fitting_m(attempt))
        is_limited = first < attempt.m or (self.request.seconds and chance(first) < target)
        factors = [] if attempt.misses else [_STEP]
        if is_limited:
            factors = [_STEP, 1 / _STEP]
        for factor in factors:
            for step in range(1, _MOST_STEPS + 1):
                m = round(first * factor**step)
                if chance(best) >= target or not attempt.floor <= m <= most_m:
                    break
                if chance(m) >= min(target, chance(best) + _GAIN * (1 - chance(best))):
                    best = m
                elif step > 1 and chance(m) < max(HOPELESS, chance(best) - _WORSE):
                    break
        chance(best)
        return plans[best]

    def _fitting_m(self, attempt: Attempt) -> int:
        """About the largest m, up to the formula's, whose windows fit in the trial's last epoch."""
        if self.request.seconds is None:
            return attempt.m

        def overruns(m: int) -> bool:
            plan = self._unchecked(attempt, m)
            last = self.epochs[-1]
            from_s = last.from_s if plan.implementation.starts_alone else 0
            return seconds_needed(plan, plan.start, last) > (plan.seconds or 0) - from_s

        if not overruns(attempt.m):
            return attempt.m
        return least(overruns, attempt.floor, attempt.m, slack=0.05) or attempt.m

    def _checked(self, attempt: Attempt, m: int) -> Plan:
        plan = self._unchecked(attempt, m)
        (p_weak, by_formula) = attempt.chances(m)
        channels = self.channels(attempt.mixing_s(attempt.seconds_for(m)))
        simulated = simulated_chance(plan, channels)
        has_formula = plan.mixture.has_formula
        if simulated is None:
            chance = by_formula
            warnings = [] if has_formula else [_UNCHECKED_GROUPS]
        else:
            chance = min(by_formula, simulated) if has_formula else simulated
            warnings = []
        return plan.model_copy(
            update={
                "p_weak": p_weak,
                "p_converged": chance,
                "warnings": warnings,
                "checked": simulated is not None,
            }
        )

    def _unchecked(self, attempt: Attempt, m: int) -> Plan:
        request = self.request
        protocol = self.request.implementation
        artificial_noise = attempt.artificial_noise
        level = float(artificial_noise.delta_prime.max())
        n = len(request.preferences)
        # With an h, a sample waits in the pool for up to a frame before it counts.
        lag_s = self.calibration.frame_s * (2 if self.h == "all" else 3)
        schedule = protocol.schedule(m, n, level, lag_s, attempt.seconds_for)
        if schedule and request.boosting == "planned":
            forecast = attempt.forecast(self.epochs[0], attempt.seconds_for(m))
            short = forecast.sub_phases(m, _BOOSTING_SLACK * (1 - request.target))
            schedule = replace(schedule, short_sub_phases=short)
        asked: dict[str, Any] = vars(request) | {"h": self.h}
        plan = Plan(
            **asked,
            h_given=request.h is not None,
            calibration=self.calibration,
            remedy=artificial_noise,
            m=m,
            planned_m=m if request.asked_m is None else None,
            m_given=request.asked_m is not None,
            schedule=schedule,
            p_weak=None,
            p_converged=None,
            warnings=[],
        )
        if plan.duration_s("adversarial") > MAX_TRIAL_S:
            raise InputError(
                f"a trial at m = {m} would pass the limit of {MAX_TRIAL_S:,} s. "
                f"Lower {'--m' if request.asked_m else '--target or --windows'}."
            )
        return plan

    def _choose(self, headroom: float) -> Attempt:
        """Choose between a P per board and a P per link, unless the request says which."""
        request = self.request
        calibration = self.calibration

        def attempt(per: str) -> Attempt:
            artificial_noise = artificial_noise_for(
                calibration, request.implementation.d, per, request.artificial
            )
            return self.attempt(artificial_noise, headroom)

        chosen = attempt(request.asked_per)
        if (
            request.asked_per != "auto"
            or calibration.moving
            or not request.implementation.has_planner
        ):
            return chosen
        other = attempt("link")
        if chosen.misses:
            quicker = not other.misses and 2 * other.window_s < chosen.window_s
            return other if other.misses < chosen.misses or quicker else chosen
        return other if other.suffices_within(chosen.window_s / 2) else chosen
