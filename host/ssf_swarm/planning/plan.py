"""A plan: everything that the boards are told, and what is expected of them."""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from ssf_node import settings
from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.channel.options import thresholds
from ssf_swarm.files.schema import Array, Stored
from ssf_swarm.reference.measured import Schedule, Setting
from ssf_swarm.reference.model import part_filled
from ssf_swarm.theory.noise import Artificial, Floats
from ssf_swarm.theory.problem import ALPHABET, Protocol, Sources, Start


class Remedy(Stored):
    """The artificial noise of every board. Arrays are by receiver, then sender."""

    P: Array
    delta_prime: Array
    link_P: Array | None = None
    keep: Array | None = None
    """With a P for each link, the share of each sender's samples that is kept."""

    def after(self, channels: Floats) -> Floats:
        """Channels, by receiver, sender, sent and read, as the protocol sees them."""
        if self.link_P is None or self.keep is None:
            return np.asarray(channels @ self.P[:, None])
        return np.asarray(channels @ self.link_P * self.keep[..., None, None])


class Plan(Stored):
    calibration: Calibration
    protocol: Protocol
    preferences: list[Annotated[int, Field(ge=0, le=1)] | None]
    """For each board of the calibration; None unless it is a source."""
    artificial: Artificial
    remedy: Remedy
    m: int
    windows: int
    schedule: Schedule | None
    target: float
    p_weak: float
    p_converged: float
    warnings: list[str]

    @model_validator(mode="after")
    def _shapes_agree(self) -> Self:
        n, d, remedy = len(self.boards), self.d, self.remedy
        arrays = ((remedy.P, (n, d, d)), (remedy.link_P, (n, n, d, d)), (remedy.keep, (n, n)))
        if len(self.preferences) != n or any(a is not None and a.shape != s for a, s in arrays):
            raise ValueError(f"the plan is not one for {n} boards")
        return self

    @property
    def boards(self) -> list[str]:
        return self.calibration.boards

    @property
    def d(self) -> int:
        return ALPHABET[self.protocol]

    @property
    def sources(self) -> Sources:
        return Sources(self.preferences.count(1), self.preferences.count(0))

    @property
    def per(self) -> str:
        return "board" if self.remedy.link_P is None else "link"

    def duration_s(self, start: Start) -> float:
        """Long enough for the slowest board to finish its windows, or SF's last sub-phase."""
        if schedule := self.schedule:
            boosting = schedule.short_sub_phases * schedule.w + self.m
            gathering_s = seconds_for(1.05 * boosting, self.calibration, self.remedy)
            return 2 * schedule.phase_s + schedule.guard_s + gathering_s
        samples = (self.windows + part_filled(start)) * self.m
        return seconds_for(samples, self.calibration, self.remedy)

    def setting(self, start: Start) -> Setting:
        """The same trial, for the reference."""
        calibration = self.calibration
        return Setting(
            self.protocol,
            self.m,
            tuple(self.preferences),
            self.sources.correct,
            start,
            calibration.frame_s,
            0.75 if calibration.options.code == "split" else 0.25,
            self.duration_s(start),
            self.schedule,
        )

    def settings(self, board: str, led_now: int = settings.NO_PIN) -> bytes:
        i, remedy = self.boards.index(board), self.remedy
        new = self.calibration.options.settings(led_now)
        preference = self.preferences[i]
        new.role = settings.NOT_SOURCE if preference is None else preference
        new.m = self.m
        new.artificial = thresholds(remedy.P[i])
        if remedy.link_P is not None and remedy.keep is not None:
            new.links = {
                int(sender, 16): thresholds(remedy.link_P[i, j], remedy.keep[i, j])
                for j, sender in enumerate(self.boards)
                if j != i
            }
        if schedule := self.schedule:
            new.protocol = settings.SF
            times_ms = round(1000 * schedule.phase_s), round(1000 * schedule.guard_s)
            new.schedule = (*times_ms, schedule.w, schedule.short_sub_phases)
        return new.encode()


def samples_per_frame(calibration: Calibration, remedy: Remedy) -> Floats:
    kept = calibration.heard if remedy.keep is None else calibration.heard * remedy.keep
    return np.asarray(kept.sum(axis=1))


def seconds_for(samples: float, calibration: Calibration, remedy: Remedy) -> float:
    """The time in which the slowest board is all but sure to gather this many samples."""
    slowest = max(0.01, samples_per_frame(calibration, remedy).min())
    frames = (1.03 * samples + 2 * math.sqrt(samples)) / slowest + 3
    return round(float(frames * calibration.frame_s), 3)
