"""The planner: computes P for each board or link, then finds the least m that meets the target."""

import hashlib
import math
from functools import cache, cached_property, partial

import numpy as np

from ssf_node.settings import MAX_M
from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.errors import InputError
from ssf_swarm.fleet.names import with_names
from ssf_swarm.reference.course import Epoch, epochs
from ssf_swarm.reference.outlook import Forecast, Outlook
from ssf_swarm.theory.noise import Floats
from ssf_swarm.theory.planner import least

from .artificial_noise import ArtificialNoise, artificial_noise_for
from .plan import Plan, Request, seconds_for, seconds_needed

MAX_TRIAL_S = 86_400
_CHANNELS = 64  # drawn from the calibration for each forecast; more would be steadier but slower
# Least frames in a window. A board changes its symbol only between frames, and that lag must be a
# small part of a window.
_LEAST_FRAMES = 4
_LARGEST_M = MAX_M // 10


class Planner:
    def __init__(self, calibration: Calibration, request: Request) -> None:
        self.calibration, self.request = calibration, request
        self.course = epochs(request.preferences, request.steps)
        self.channels = cache(self._channels)

    def attempt(self, remedy: ArtificialNoise, headroom: float = 1) -> "Attempt":
        """With a `headroom` under 1, aim at only that share of the failure rate allowed."""
        return Attempt(self, remedy, 1 - headroom * (1 - self.request.target))

    def plan(self, headroom: float = 1) -> Plan:
        request, protocol = self.request, self.request.protocol
        chosen = self._choose(headroom)
        searched = chosen.m if protocol.has_planner else None
        m = protocol.settle_m(request.m) or chosen.m
        warnings: list[str] = []
        if protocol.has_planner and chosen.misses and chosen.converges(chosen.m) < request.target:
            warnings.append(with_names(chosen.diagnosis(), self.calibration.names))
        if request.artificial == "none":
            chosen = self.attempt(chosen.remedy.withheld())
        p_weak, p_converged = chosen.chances(m) if protocol.has_planner else (None, None)
        missed = p_converged is not None and p_converged < request.target
        if missed and not warnings and request.artificial != "none":
            warnings.append(f"m = {m} is forecast to converge in only {p_converged:.0%} of trials.")
        source, remedy = protocol.source, chosen.remedy
        result = Plan(
            calibration=self.calibration,
            protocol=protocol.name,
            protocol_source=source,
            protocol_sha256=source and hashlib.sha256(source.encode()).hexdigest(),
            preferences=list(request.preferences),
            artificial=request.artificial,
            remedy=remedy,
            m=m,
            planned_m=m if request.m is None else searched,
            m_given=request.m is not None,
            windows=request.windows,
            seconds=request.seconds,
            disturbances=list(request.steps),
            schedule=protocol.schedule(
                m,
                len(request.preferences),
                float(remedy.delta_prime.max()),
                self.calibration.frame_s,
                chosen.seconds_for,
            ),
            target=request.target,
            p_weak=p_weak,
            p_converged=p_converged,
            asked_per=request.per,
            warnings=warnings,
        )
        if result.duration_s("adversarial") > MAX_TRIAL_S:
            raise InputError(
                f"a trial at m = {m} would pass the limit of {MAX_TRIAL_S:,} s. Lower --m."
            )
        warnings += self._too_short(result) + protocol.caveats_on_boards()
        return result.model_copy(update={"warnings": warnings})

    def _choose(self, headroom: float) -> "Attempt":
        request, calibration = self.request, self.calibration

        def attempt(per: str) -> Attempt:
            remedy = artificial_noise_for(
                calibration, request.protocol.symbols, per, request.artificial
            )
            return self.attempt(remedy, headroom)

        chosen = attempt(request.per)
        if request.per != "auto" or calibration.moving or not request.protocol.has_planner:
            return chosen
        other = attempt("link")
        if chosen.misses:
            quicker = not other.misses and 2 * other.window_s < chosen.window_s
            return other if other.misses < chosen.misses or quicker else chosen
        return other if other.suffices_within(chosen.window_s / 2) else chosen

    def _channels(self, window_s: float | None) -> Floats:
        rng, d = np.random.default_rng(0), self.request.protocol.symbols
        return self.calibration.plausible(_CHANNELS, d, rng, window_s)

    def _too_short(self, plan: Plan) -> list[str]:
        """A warning, if `seconds` or the disturbances leave less time than the plan counts on."""
        if plan.seconds is None or not plan.rules.has_planner:
            return []
        untils_s = [*(epoch.from_s for epoch in self.course[1:]), plan.seconds]
        settled: Epoch | None = None  # The previous epoch, if it should end with all correct.
        for number, (epoch, until_s) in enumerate(zip(self.course, untils_s, strict=True)):
            needed_s, gap_s = seconds_needed(plan, "wrong", epoch), until_s - epoch.from_s
            settled = epoch if gap_s >= needed_s or (settled and epoch.spares(settled)) else None
            if not settled and (number or not plan.disturbances):
                what = f"the disturbance at {epoch.from_s:g} s is followed by"
                return [
                    f"at m = {plan.m}, the forecast counts on {needed_s:.1f} s to converge, and "
                    f"{what if number else 'a trial has'} only {gap_s:g} s. Allow more time, or "
                    "add sources."
                ]
        return []


class Attempt:
    """One choice of artificial noise, and the m that it needs."""

    def __init__(self, planner: Planner, remedy: ArtificialNoise, target: float) -> None:
        self._planner, self.remedy, self._target = planner, remedy, target
        calibration = planner.calibration
        self.seconds_for = partial(seconds_for, calibration=calibration, remedy=remedy)
        self.floor = math.ceil(_LEAST_FRAMES * remedy.samples_per_frame(calibration).max()) or 1
        self.chances, self._forecasts = cache(self._chances), cache(self._forecasts_for)

    @property
    def m(self) -> int:
        return self._search[0]

    @property
    def misses(self) -> float:
        """How far the best chance of convergence falls short of the target; 0 if it is met."""
        return self._search[1]

    @property
    def window_s(self) -> float:
        return self.seconds_for(self.m)

    def converges(self, m: int) -> float:
        return self.chances(m)[1]

    def suffices_within(self, window_s: float) -> bool:
        """Whether an m that fills within `window_s` meets the target. It costs one forecast."""
        too_long = least(lambda m: self.seconds_for(m) >= window_s, 1, _LARGEST_M) or _LARGEST_M
        return too_long > self.floor and self.converges(too_long - 1) >= self._target

    @cached_property
    def _search(self) -> tuple[int, float]:
        m = least(lambda m: self.converges(m) >= self._target, self.floor, _LARGEST_M, slack=0.01)
        if m is not None:
            return m, 0.0
        tried = [self.floor << doubling for doubling in range(1, 12)]
        # No m meets the target, so take the least that comes within 0.03 of the best.
        best = max(map(self.converges, tried))
        m = next(m for m in tried if self.converges(m) >= best - 0.03)
        return m, max(1e-9, self._target - best)

    def _chances(self, m: int) -> tuple[float, float]:
        """The chances of a right weak opinion, and of convergence, at this m.

        Each epoch (the time between disturbances) counts as a trial from an all-wrong start, and
        all of them must converge.
        """
        request, course = self._planner.request, self._planner.course
        windows, window_s = request.windows, self.seconds_for(m)
        untils_s = [*(epoch.from_s for epoch in course[1:]), request.seconds or 0]
        p_weak, p_converged = 1.0, 1.0
        for epoch, until_s in zip(course, untils_s, strict=True):
            # Only a trial without disturbances must stay right from its third window on.
            span = max(windows, until_s / window_s if len(course) == 1 else 0)
            weak, converged = self._forecast(epoch, window_s).chances(m, windows, span)
            p_weak, p_converged = min(p_weak, weak), p_converged * converged
        return p_weak, p_converged

    def _forecast(self, epoch: Epoch, window_s: float) -> Forecast:
        """For moving robots it depends on `window_s`, rounded down so that the cache is hit."""
        calibration = self._planner.calibration
        mixing = calibration.moving and calibration.scatter is not None
        rounded_s = 2 ** (math.floor(4 * math.log2(window_s)) / 4) if mixing else None
        return self._forecasts(Epoch(0, epoch.preferences, epoch.on_air), rounded_s)

    def _forecasts_for(self, epoch: Epoch, window_s: float | None) -> Forecast:
        channels = self.remedy.after(self._planner.channels(window_s))
        if not epoch.mask.all():
            channels = channels[:, epoch.mask][:, :, epoch.mask]
        outlook = Outlook(channels, epoch.heard, epoch.correct)
        level = float(self.remedy.delta_prime.max())
        return self._planner.request.protocol.forecast(outlook, level)

    def diagnosis(self) -> str:
        request, calibration = self._planner.request, self._planner.calibration
        ids, heard, d = calibration.boards, calibration.heard, request.protocol.symbols
        signals = {e: self._forecast(e, self.window_s).signal() for e in self._planner.course}
        epoch = min(signals, key=lambda epoch: signals[epoch].min())
        on_air, prefers = np.flatnonzero(epoch.mask), epoch.preferences
        misread = 1 - np.einsum("ijss->ij", calibration.noise("link", d)) / d
        right = [j for j in on_air if prefers[j] == epoch.correct]
        links = []
        for i in [i for i in on_air[np.argsort(signals[epoch])] if prefers[i] is None][:3]:
            j = min(right, key=lambda j: heard[i, j] * (1 - misread[i, j]))
            links.append(
                f"{ids[j]} to {ids[i]} ({heard[i, j]:.0%} heard, {misread[i, j]:.0%} misread)"
            )
        advice = "Move these boards closer, add sources, or calibrate for longer."
        if request.per == "board" and not calibration.moving:
            advice = "Try --per link, or move these boards closer."
        return (
            f"with one P a {'board' if self.remedy.link_P is None else 'link'}, no m reaches the "
            f"target of {request.target:.0%}; the best is {self._target - self.misses:.0%}. "
            f"The weakest links from right sources: {'; '.join(links) or 'none'}. {advice}"
        )
