"""Finds the least m that meets the target according to a fast formula. `check.py` tests it."""

import math
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from ssf_node.settings import MAX_M
from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.channel.estimate import LEAST_FRAMES
from ssf_swarm.choices import H
from ssf_swarm.reference.epochs import Epoch
from ssf_swarm.reference.outlook import Forecast, Outlook
from ssf_swarm.theory.noise import Floats
from ssf_swarm.theory.planner import least

from .artificial_noise import ArtificialNoise
from .plan import Request, seconds_for
from .pool import taken_per_frame

HOPELESS = 0.5  # A plan whose best chance is below this is not worth a long trial.

_NEAR = 0.03  # If no m meets the target, a chance this close to the best is good enough.
CHANNELS = 64  # drawn from the calibration for each forecast; more would be steadier but slower
_LARGEST_M = MAX_M // 10


class PlanningProblem:
    """A request, and the channels that its trials may meet."""

    def __init__(self, calibration: Calibration, request: Request) -> None:
        self.calibration = calibration
        self.request = request
        self.epochs = request.epochs
        self.h = self._settled_h()
        self.channels = cache(self._channels)

    def attempt(self, artificial_noise: ArtificialNoise, headroom: float = 1) -> "Attempt":
        """An `Attempt` with this noise, which aims at `headroom` times the allowed failure rate."""
        return Attempt(self, artificial_noise, 1 - headroom * (1 - self.request.target))

    def _settled_h(self) -> H:
        """The h that was asked for, but at most m. By default a frame fills at most one window."""
        asked = self.request.h
        m = self.request.implementation.settle_m(self.request.asked_m)
        if m is None or asked == "all":
            return asked or "all"
        if asked is None:
            return m if m < self.calibration.heard.sum(axis=1).mean() else "all"
        return min(asked, m)

    def _channels(self, window_s: float | None) -> Floats:
        rng = np.random.default_rng(0)
        d = self.request.implementation.d
        return self.calibration.plausible(CHANNELS, d, rng, window_s)


class Attempt:
    """One choice of artificial noise, and the m that it needs."""

    def __init__(
        self, problem: PlanningProblem, artificial_noise: ArtificialNoise, target: float
    ) -> None:
        self.problem = problem
        self.artificial_noise = artificial_noise
        self._target = target
        calibration = problem.calibration
        self.seconds_for = partial(
            seconds_for, calibration=calibration, artificial_noise=artificial_noise, h=problem.h
        )
        self.floor = (
            math.ceil(
                LEAST_FRAMES * artificial_noise.samples_per_frame(calibration, problem.h).max()
            )
            or 1
        )
        self.chances = cache(self._chances)
        self._forecasts = cache(self._forecasts_for)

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
        # No m meets the target. Take the least m whose chance is near the best, or the least one
        # tried if most trials will fail whatever m is.
        best = max(map(self.converges, tried))
        m = next(m for m in tried if best < HOPELESS or self.converges(m) >= best - _NEAR)
        return m, max(1e-9, self._target - best)

    def _chances(self, m: int) -> tuple[float, float]:
        """The chances of a right weak opinion, and of convergence, at this m.

        Each epoch (the time between disturbances) counts as a trial from an all-wrong start, and
        all of them must converge.
        """
        request = self.problem.request
        epochs = self.problem.epochs
        windows = request.windows
        window_s = self.seconds_for(m)
        untils_s = [*(epoch.from_s for epoch in epochs[1:]), request.seconds or 0]
        p_weak = 1.0
        p_converged = 1.0
        for epoch, until_s in zip(epochs, untils_s, strict=True):
            # Only a trial without disturbances must stay right from its third window on.
            span = max(windows, until_s / window_s if len(epochs) == 1 else 0)
            weak, converged = self.forecast(epoch, window_s).chances(m, windows, span)
            p_weak = min(p_weak, weak)
            p_converged = p_converged * converged
        return p_weak, p_converged

    def forecast(self, epoch: Epoch, window_s: float) -> Forecast:
        return self._forecasts(replace(epoch, from_s=0, corrupted=()), self.mixing_s(window_s))

    def mixing_s(self, window_s: float) -> float | None:
        """The time over which moving robots' links average out. None unless the robots move.

        It is `window_s`, rounded down to a coarse grid so that cached forecasts are reused.
        """
        calibration = self.problem.calibration
        mixing = calibration.moving and calibration.scatter is not None
        return 2 ** (math.floor(4 * math.log2(window_s)) / 4) if mixing else None

    def _forecasts_for(self, epoch: Epoch, window_s: float | None) -> Forecast:
        channels = self.artificial_noise.after(self.problem.channels(window_s))
        if not epoch.mask.all():
            channels = channels[:, epoch.mask][:, :, epoch.mask]
        calibration = self.problem.calibration
        mixture = self.problem.request.mixture
        parts = [mixture.group_of(board).part for board in np.flatnonzero(epoch.mask).tolist()]
        outlook = Outlook(
            channels,
            epoch.heard,
            epoch.correct,
            calibration.shared_loss_variance,
            calibration.shared_misreads,
            zealots=[part.symbol for part in parts],
            scored=np.array([part.scored for part in parts]),
        )
        if isinstance(self.problem.h, int):
            outlook.samples_per_frame = taken_per_frame(
                channels.sum(axis=-1).mean(axis=(0, 3)), self.problem.h, calibration
            )
        level = float(self.artificial_noise.delta_prime.max())
        return self.problem.request.implementation.forecast(outlook, level)
