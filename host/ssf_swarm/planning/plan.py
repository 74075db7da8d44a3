"""The `Plan`: every board's settings, the length of a trial, and the forecast of convergence."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from ssf_node import noise, settings
from ssf_swarm.channel.calibration import BoardId, Calibration
from ssf_swarm.channel.options import thresholds
from ssf_swarm.choices import Artificial, Boosting, Per, Start
from ssf_swarm.errors import InputError
from ssf_swarm.files.schema import Stored
from ssf_swarm.protocols.base import Protocol
from ssf_swarm.protocols.registry import Named, names
from ssf_swarm.protocols.task import set_up
from ssf_swarm.protocols.user.parameters import encoded
from ssf_swarm.reference.course import Epoch, Step, epochs
from ssf_swarm.reference.measured import Schedule, Setting
from ssf_swarm.theory.problem import Sources

from .artificial_noise import ArtificialNoise

_MOVING_MARGIN = (
    1.25  # time margin: a robot that wanders off gathers samples more slowly than the mean
)


@dataclass(frozen=True)
class Request:
    """The inputs of planning, other than the calibration."""

    protocol: Protocol
    preferences: Sequence[int | None]
    artificial: Artificial
    per: Per
    m: int | None
    target: float
    windows: int
    seconds: float | None
    steps: Sequence[Step]
    start: Start
    boosting: Boosting
    to_reach: int | None


class Plan(Stored):
    calibration: Calibration
    protocol: str
    """A built-in protocol's name, or that of a user's file."""
    protocol_source: str | None = None
    protocol_sha256: str | None = None
    preferences: list[Annotated[int, Field(ge=0, le=1)] | None]
    """For each board of the calibration; None unless it is a source."""
    artificial: Artificial
    remedy: ArtificialNoise
    m: int = Field(ge=1)
    planned_m: int | None = None
    """The m that the planner chose, or would have chosen. None if the protocol has no planner."""
    unhurried_m: int | None = None
    """The m that the planner would choose if a trial could take as long as it needs."""
    m_given: bool = False
    """Whether the user gave `m`. Plans of version 0.1.0 lack this key, so use `holds_m`."""
    windows: int
    seconds: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    """The length of a trial, if the user fixed it. Otherwise `windows` sets the length."""
    disturbances: list[Step] = Field(default_factory=list)
    schedule: Schedule | None
    target: float
    p_weak: float | None
    p_converged: float | None
    """The forecast chances of a right weak opinion, and of convergence. None with no planner."""
    asked_per: Per = "auto"
    start: Start = "wrong"
    """The start for which the forecast was checked."""
    boosting: Boosting = "paper"
    parameters: dict[str, bool | int | float] = Field(default_factory=dict)
    sensor: tuple[float, ...] = ()
    to_reach: int | None = Field(default=None, ge=0, le=3)
    """The correct opinion. None means the one that most sources prefer."""
    ignored: list[BoardId] = Field(default_factory=list)
    """Boards that send on this swarm's id but are not in the plan. Their samples are dropped."""
    warnings: list[str]

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.protocol_source is None and self.protocol not in names():
            raise ValueError(f"this release has no protocol {self.protocol!r}")
        n, remedy = len(self.boards), self.remedy
        if len(self.preferences) != n or any(
            not 0 <= board < n for step in self.disturbances for board in step.boards
        ):
            raise ValueError(f"the plan is not one for {n} boards")
        try:
            d, _ = self.d, self.course
        except InputError as error:
            raise ValueError(str(error)) from error
        arrays = ((remedy.P, (n, d, d)), (remedy.link_P, (n, n, d, d)), (remedy.keep, (n, n)))
        if any(array is not None and array.shape != shape for array, shape in arrays):
            raise ValueError(f"the plan is not one for {n} boards")
        return self

    @property
    def rules(self) -> Protocol:
        """The protocol object. Getting it runs no code from a user's protocol file."""
        source = self.protocol_source
        named = self.protocol if source is None else (self.protocol, source)
        return _rules(named, tuple(self.parameters.items()), self.sensor)

    @property
    def boards(self) -> list[str]:
        return self.calibration.boards

    @property
    def d(self) -> int:
        return self.rules.d

    @property
    def correct(self) -> int:
        """The correct opinion at the start of a trial. A disturbance may change it."""
        return self.course[0].correct

    @property
    def sources(self) -> Sources:
        return Sources(self.preferences.count(1), self.preferences.count(0))

    @property
    def holds_m(self) -> bool:
        """Whether replanning must leave m unchanged."""
        return self.m_given or self.m != self.planned_m

    @property
    def per(self) -> str:
        return "board" if self.remedy.link_P is None else "link"

    @property
    def course(self) -> tuple[Epoch, ...]:
        """The trial's epochs: the periods into which its disturbances divide it."""
        return tuple(epochs(self.preferences, self.disturbances, self.to_reach))

    def request(self, m: int | None) -> Request:
        """This plan's request, for planning again on a later calibration."""
        return Request(
            self.rules,
            self.preferences,
            self.artificial,
            self.asked_per,
            m,
            self.target,
            self.windows,
            self.seconds,
            self.disturbances,
            self.start,
            self.boosting,
            self.to_reach,
        )

    def duration_s(self, start: Start) -> float:
        """The length of a trial: `seconds`, or else the time that the slowest board needs."""
        return self.seconds or seconds_needed(self, start)

    def setting(self, start: Start) -> Setting:
        """This plan's trial, as a setting for the reference simulator."""
        calibration = self.calibration
        return Setting(
            self.protocol,
            self.rules.symbols,
            self.rules.goal,
            self.m,
            self.course,
            start,
            calibration.frame_s,
            0.75 if calibration.options.code == "split" else 0.25,  # latency, in frames
            self.duration_s(start),
            self.schedule,
            opinions=self.rules.opinions,
        )

    def settings(
        self, board: str, led_now: int = settings.NO_PIN, kind_now: int = settings.PLAIN
    ) -> bytes:
        i, remedy = self.boards.index(board), self.remedy
        new = self.calibration.options.settings(led_now, kind_now)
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
        room = settings.MAX_LINKS - len(new.links)
        new.links |= {int(id, 16): thresholds(remedy.P[i], 0) for id in self.ignored[:room]}
        if self.parameters:
            new.options[settings.PARAMETERS] = encoded(self.parameters)
        if self.sensor:
            steps = np.cumsum(self.sensor)[:-1] * noise.ONE
            new.options[settings.SENSOR] = steps.round().astype("<u2").tobytes()
        if schedule := self.schedule:
            new.protocol = settings.SF
            times_ms = round(1000 * schedule.phase_s), round(1000 * schedule.guard_s)
            new.schedule = (*times_ms, schedule.w, schedule.short_sub_phases)
        return new.encode()


@lru_cache(maxsize=16)
def _rules(
    named: Named, parameters: tuple[tuple[str, Any], ...], sensor: tuple[float, ...]
) -> Protocol:
    return set_up(named, parameters=dict(parameters), sensor=sensor or None)[0]


def seconds_needed(plan: Plan, start: Start, epoch: Epoch | None = None) -> float:
    """The time that the plan allows for convergence, of all boards or of those in one epoch."""
    gather_s = partial(seconds_for, calibration=plan.calibration, remedy=plan.remedy, epoch=epoch)
    return plan.rules.duration_s(plan.m, plan.windows, start, plan.schedule, gather_s)


def seconds_for(
    samples: float, calibration: Calibration, remedy: ArtificialNoise, epoch: Epoch | None = None
) -> float:
    """Seconds within which even the slowest board will almost surely gather this many samples."""
    kept = remedy.kept(calibration)
    on_air = kept if epoch is None else kept[np.ix_(epoch.mask, epoch.mask)]
    slowest = max(0.01, on_air.sum(axis=1).min())
    if calibration.moving and calibration.scatter is not None:
        slowest /= _MOVING_MARGIN
    # Margins: 3% on the rate, two Poisson standard deviations, and three frames.
    frames = (1.03 * samples + 2 * math.sqrt(samples)) / slowest + 3
    return round(float(frames * calibration.frame_s), 3)
