"""From a calibration to a plan: P for each board or link, then the least m that will do."""

import math
from collections.abc import Mapping
from functools import cache
from typing import Literal

import numpy as np

from ssf_node.settings import MAX_M
from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.errors import InputError, warn
from ssf_swarm.reference.history import DEADLINE_WINDOW
from ssf_swarm.reference.measured import Schedule
from ssf_swarm.theory.noise import (
    Artificial,
    Method,
    artificial_noise,
    invertible,
    reduce_noise,
)
from ssf_swarm.theory.planner import check_target, least
from ssf_swarm.theory.problem import (
    ALPHABET,
    Protocol,
    Sources,
    check_choice,
    check_range,
    sf_boosting,
)

from .forecast import Forecast
from .plan import Plan, Remedy, samples_per_frame, seconds_for

Per = Literal["auto", "board", "link"]

MAX_TRIAL_S = 86_400
MAX_WINDOWS = 50
_CHANNELS = 64
_LEAST_FRAMES = 4  # in a window, so that the frame for which a symbol is latched matters little
_SKEW_S = 0.2
_USABLE_SHARE = 0.2  # of a receiver's best link: thinning to a weaker one would starve it
_USABLE_SAMPLES = 30


def plan(
    calibration: Calibration,
    sources: Sources | Mapping[str, int] = Sources(),
    *,
    protocol: Protocol = "ssf",
    artificial: Artificial = "tight",
    per: Per = "auto",
    m: int | None = None,
    target: float = 0.99,
    windows: int = 4,
) -> Plan:
    """Choose P and m so that `target` of all trials converge, on any channel that the calibration
    leaves plausible. If none does, the plan warns and names the links at fault.

    `sources` is a count of each kind, taken from the first boards, or a preference for each board
    id. `per="auto"` gives each link a P where one for each board would miss the target, or take
    twice as long. With `artificial="none"`, m stays that of `tight`.
    """
    check_request(protocol, artificial, per, m, target, windows, calibration.options.inject)
    if per == "link" and calibration.moving:
        raise InputError("a P for each link needs a swarm that stands still. Use --per board.")
    preferences = _preferences(calibration.boards, sources)
    method: Method = "paper" if artificial == "paper" else "tight"
    planner = _Planner(calibration, preferences, protocol, target, windows)
    chosen = planner.attempt(method, "link" if per == "link" else "board")
    if per == "auto" and not calibration.moving:
        other = planner.attempt(method, "link")
        if other.misses < chosen.misses or (
            not other.misses and 2 * other.window_s < chosen.window_s
        ):
            chosen = other
    warnings = [chosen.diagnosis(per)] if chosen.misses else []
    m = m or chosen.m
    if artificial == "none":
        unchanged = np.broadcast_to(np.eye(ALPHABET[protocol]), chosen.remedy.P.shape)
        chosen = _Attempt(planner, Remedy(P=unchanged, delta_prime=chosen.remedy.delta_prime))
    p_weak, p_converged = chosen.chances(m)
    if p_converged < target and not warnings and artificial != "none":
        warnings.append(f"m = {m} is forecast to converge in only {p_converged:.0%} of trials.")
    result = Plan(
        calibration=calibration,
        protocol=protocol,
        preferences=preferences,
        artificial=artificial,
        remedy=chosen.remedy,
        m=m,
        windows=windows,
        schedule=chosen.schedule(m),
        target=target,
        p_weak=p_weak,
        p_converged=p_converged,
        warnings=warnings,
    )
    if result.duration_s("adversarial") > MAX_TRIAL_S:
        raise InputError(
            f"a trial at m = {m} would pass the limit of {MAX_TRIAL_S:,} s. Lower --m."
        )
    for warning in warnings:
        warn(warning)
    return result


def check_request(
    protocol: Protocol,
    artificial: Artificial,
    per: Per,
    m: int | None,
    target: float,
    windows: int,
    inject: list[list[float]] | None,
) -> None:
    """What can be refused before anything is measured."""
    check_choice("protocol", protocol, Protocol)
    check_choice("artificial", artificial, Artificial)
    check_choice("per", per, Per)
    check_range("m", 1 if m is None else m, 1, MAX_M)
    check_range("windows", windows, DEADLINE_WINDOW, MAX_WINDOWS)
    check_target(target)
    if inject is not None:
        if len(inject) != (d := ALPHABET[protocol]):
            raise InputError(f"{protocol.upper()} needs injected noise to be {d}×{d}.")
        reduce_noise(inject, "paper" if artificial == "paper" else "tight")


def _preferences(boards: list[str], sources: Sources | Mapping[str, int]) -> list[int | None]:
    if isinstance(sources, Sources):
        sources.check(len(boards))
        return [1] * sources.ones + [0] * sources.zeros + [None] * (len(boards) - sources.total)
    if unknown := [board for board in sources if board not in boards]:
        raise InputError(f"source {unknown[0]} is not one of the boards: {', '.join(boards)}.")
    if set(sources.values()) - {0, 1}:
        raise InputError("a source's preference is 0 or 1.")
    preferences = [sources.get(board) for board in boards]
    Sources(preferences.count(1), preferences.count(0)).check(len(boards))
    return preferences


class _Planner:
    def __init__(
        self,
        calibration: Calibration,
        preferences: list[int | None],
        protocol: Protocol,
        target: float,
        windows: int,
    ) -> None:
        self.calibration, self.preferences, self.protocol = calibration, preferences, protocol
        self.target, self.windows, self.d = target, windows, ALPHABET[protocol]
        self.correct = Sources(preferences.count(1), preferences.count(0)).correct
        self.channels = calibration.plausible(_CHANNELS, self.d, np.random.default_rng(0))

    def attempt(self, method: Method, per: str) -> "_Attempt":
        reductions = [reduce_noise(N, method) for N in self.calibration.noise("board", self.d)]
        remedy = Remedy(
            P=np.array([reduction.P for reduction in reductions]),
            delta_prime=np.array([reduction.delta_prime for reduction in reductions]),
        )
        return _Attempt(self, self._for_each_link(remedy, method) if per == "link" else remedy)

    def _for_each_link(self, by_board: Remedy, method: Method) -> Remedy:
        """Bring a receiver's links to one δ′, and thin them to one rate."""
        noise, heard = self.calibration.noise("link", self.d), self.calibration.heard
        usable = (heard >= _USABLE_SHARE * heard.max(axis=1, keepdims=True)) & invertible(noise)
        usable &= self.calibration.samples >= _USABLE_SAMPLES
        if method == "paper":
            usable &= (noise * (1 - np.eye(self.d))).max(axis=(2, 3)) < 1 / self.d
        link_P = np.broadcast_to(by_board.P[:, None], noise.shape).copy()
        keep, levels = np.ones_like(heard), by_board.delta_prime.copy()
        for i in np.flatnonzero(usable.any(axis=1)):
            links = usable[i]
            levels[i] = max(reduce_noise(N, method).delta_prime for N in noise[i, links])
            link_P[i, links] = [artificial_noise(N, levels[i]) for N in noise[i, links]]
            keep[i] = 0
            keep[i, links] = heard[i, links].min() / heard[i, links]
        return Remedy(P=by_board.P, delta_prime=levels, link_P=link_P, keep=keep)


class _Attempt:
    """One remedy and its m. `misses` is 0 if that meets the target, or else by how much not."""

    def __init__(self, planner: _Planner, remedy: Remedy) -> None:
        self._planner, self.remedy = planner, remedy
        calibration = planner.calibration
        self._forecast = Forecast(
            remedy.after(planner.channels), planner.preferences, planner.correct
        )
        self._boosting = sf_boosting(len(calibration.boards), float(remedy.delta_prime.max()))
        self.chances = cache(self._chances)
        floor = math.ceil(_LEAST_FRAMES * samples_per_frame(calibration, remedy).max()) or 1
        m = least(lambda m: self.chances(m)[1] >= planner.target, floor, MAX_M // 10, slack=0.01)
        self.misses = 0.0
        if m is None:  # Then the least m that does nearly as well as any.
            tried = [floor << doubling for doubling in range(1, 12)]
            best = max(self.chances(m)[1] for m in tried)
            m = next(m for m in tried if self.chances(m)[1] >= best - 0.03)
            self.misses = max(1e-9, planner.target - best)
        self.m = m
        self.window_s = seconds_for(m, calibration, remedy)

    def _chances(self, m: int) -> tuple[float, float]:
        if self._planner.protocol == "sf":
            return self._forecast.sf(m, *self._boosting)
        return self._forecast.ssf(m, self._planner.windows)

    def schedule(self, m: int) -> Schedule | None:
        if self._planner.protocol != "sf":
            return None
        calibration = self._planner.calibration
        guard_s = round(2 * calibration.frame_s + _SKEW_S, 3)
        phase_s = round(seconds_for(m, calibration, self.remedy) + 2 * guard_s, 3)
        return Schedule(phase_s, guard_s, *self._boosting)

    def diagnosis(self, per: Per) -> str:
        planner, calibration = self._planner, self._planner.calibration
        ids, heard = calibration.boards, calibration.heard
        misread = 1 - np.einsum("ijss->ij", calibration.noise("link", planner.d)) / planner.d
        right = [j for j, prefers in enumerate(planner.preferences) if prefers == planner.correct]
        ranked = [i for i in np.argsort(self._forecast.signal()) if planner.preferences[i] is None]
        links = []
        for i in ranked[:3]:
            j = min(right, key=lambda j: heard[i, j] * (1 - misread[i, j]))
            links.append(
                f"{ids[j]} to {ids[i]} ({heard[i, j]:.0%} heard, {misread[i, j]:.0%} misread)"
            )
        advice = "Move these boards closer, add sources, or calibrate for longer."
        if per == "board" and not calibration.moving:
            advice = "Try --per link, or move these boards closer."
        return (
            f"with one P a {'board' if self.remedy.link_P is None else 'link'}, no m reaches the "
            f"target of {planner.target:.0%}; the best is {planner.target - self.misses:.0%}. "
            f"The weakest links from right sources: {'; '.join(links) or 'none'}. {advice}"
        )
