"""The `Plan`: every board's settings, the length of a trial, and the forecast of convergence."""

import math
from functools import lru_cache, partial
from operator import attrgetter
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from ssf_node import noise, settings
from ssf_swarm import allowances
from ssf_swarm.channel.calibration import BoardId, Calibration
from ssf_swarm.channel.options import thresholds
from ssf_swarm.choices import Artificial, Boosting, H, Per, Start
from ssf_swarm.errors import InputError
from ssf_swarm.files.schema import Stored
from ssf_swarm.protocols.base import Protocol
from ssf_swarm.protocols.groups import Group, GroupName, Mixture, protocol_beside
from ssf_swarm.protocols.registry import Named, names
from ssf_swarm.protocols.task import set_up
from ssf_swarm.protocols.user.parameters import encoded
from ssf_swarm.reference.epochs import Epoch, Step, split_into_epochs
from ssf_swarm.reference.measured import Schedule, Setting
from ssf_swarm.reference.shared_losses import SharedLosses
from ssf_swarm.reference.starts import scored_mask
from ssf_swarm.theory.noise import Floats
from ssf_swarm.theory.problem import Sources

from .artificial_noise import ArtificialNoise
from .pool import expected_slips, taken_per_frame
from .settings import PlanOptions


class PlannedGroup(Stored):
    """A group, with its boards by number and the text of any protocol file."""

    name: GroupName
    boards: list[int]
    protocol: str
    protocol_source: str | None = None
    parameters: dict[str, bool | int | float] = Field(default_factory=dict)
    scored: bool


class Request(Stored, PlanOptions):
    """What the planner is asked for: the settings, as they apply to the boards of a calibration."""

    protocol: str
    """A built-in protocol's name, or that of a user's file."""
    protocol_source: str | None = None
    protocol_sha256: str | None = None
    preferences: list[Annotated[int, Field(ge=0, le=1)] | None]
    """For each board of the calibration; None unless it is a source."""
    artificial: Artificial
    asked_per: Per = "auto"
    asked_m: int | None = Field(default=None, exclude=True)
    """None leaves m to the planner. A stored plan has `m` and `m_given` in its place."""
    disturbances: list[Step] = Field(default_factory=list)
    start: Start = "wrong"
    """The start for which the forecast was checked."""
    parameters: dict[str, bool | int | float] = Field(default_factory=dict)
    sensor: tuple[float, ...] = ()
    to_reach: int | None = Field(default=None, ge=0, le=3)
    """The correct opinion. None means the one that most sources prefer."""

    groups: list[PlannedGroup] = Field(default_factory=list)

    @property
    def mixture(self) -> Mixture:
        main = self.implementation
        groups = []
        for it in self.groups:
            named = it.protocol if it.protocol_source is None else (it.protocol, it.protocol_source)
            protocol = _beside(main, named, tuple(it.parameters.items()))
            groups.append(Group.of(it.name, protocol, it.boards, it.scored))
        grouped = {board for it in self.groups for board in it.boards}
        rest = [board for board in range(len(self.preferences)) if board not in grouped]
        return Mixture.of(main, rest, groups)

    @property
    def scored(self) -> NDArray[np.bool_]:
        """By board, whether it counts in shares and in convergence."""
        return scored_mask(self.mixture.parts, len(self.preferences))

    @property
    def has_code(self) -> bool:
        """Whether any board runs a user's protocol file."""
        return any(it.source is not None for it in self.mixture.protocols)

    @property
    def implementation(self) -> Protocol:
        """The main protocol. Getting it runs no code from a user's protocol file."""
        source = self.protocol_source
        named = self.protocol if source is None else (self.protocol, source)
        return _implementation(named, tuple(self.parameters.items()), self.sensor)

    @property
    def epochs(self) -> tuple[Epoch, ...]:
        """The periods into which a trial's disturbances divide it."""
        return tuple(split_into_epochs(self.preferences, self.disturbances, self.to_reach))


class Plan(Request):
    calibration: Calibration
    artificial_noise: ArtificialNoise = Field(alias="remedy")
    m: int = Field(ge=1)
    planned_m: int | None = None
    """The m that the planner chose, or would have chosen. None if the protocol has no planner."""
    m_without_time_limit: int | None = Field(default=None, alias="unhurried_m")
    """The m that the planner would choose if a trial could take as long as it needs."""
    m_given: bool = False
    """Whether the user gave `m`. Plans of version 0.1.0 lack this key, so use `holds_m`."""
    schedule: Schedule | None
    p_weak: float | None
    p_converged: float | None
    """The forecast chances of a right weak opinion, and of convergence. None with no planner."""
    checked: bool | None = None
    """Whether the reference checked the forecast. If not, the trial was too long to simulate, and
    the forecast is the formula's alone. None with no planner, and in plans before 0.3.0.
    """
    boosting: Boosting = "paper"  # For plans of version 0.1.0, which lack the key.
    h: H = "all"  # For plans before 0.3.0, which lack the key.
    h_given: bool = False
    ignored: list[BoardId] = Field(default_factory=list)
    """Boards that send on this swarm's id but are not in the plan. Their samples are dropped."""
    warnings: list[str]

    # The names of version 0.2.0.
    rules = property(attrgetter("implementation"))
    course = property(attrgetter("epochs"))
    remedy = property(attrgetter("artificial_noise"))
    unhurried_m = property(attrgetter("m_without_time_limit"))

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.protocol_source is None and self.protocol not in names():
            raise ValueError(f"this release has no protocol {self.protocol!r}")
        n = len(self.boards)
        artificial_noise = self.artificial_noise
        grouped = [board for group in self.groups for board in group.boards]
        named = grouped + [board for step in self.disturbances for board in step.boards]
        overlap = len(set(grouped)) != len(grouped)
        if len(self.preferences) != n or overlap or any(not 0 <= board < n for board in named):
            raise ValueError(f"the plan is not one for {n} boards")
        try:
            d = self.d
            _ = self.epochs, self.mixture
        except InputError as error:
            raise ValueError(str(error)) from error
        arrays = (
            (artificial_noise.P, (n, d, d)),
            (artificial_noise.link_P, (n, n, d, d)),
            (artificial_noise.keep, (n, n)),
        )
        if any(array is not None and array.shape != shape for array, shape in arrays):
            raise ValueError(f"the plan is not one for {n} boards")
        return self

    @property
    def boards(self) -> list[str]:
        return self.calibration.boards

    @property
    def d(self) -> int:
        return self.implementation.d

    @property
    def correct(self) -> int:
        """The correct opinion at the start of a trial. A disturbance may change it."""
        return self.epochs[0].correct

    @property
    def sources(self) -> Sources:
        return Sources(self.preferences.count(1), self.preferences.count(0))

    @property
    def holds_m(self) -> bool:
        """Whether replanning must leave m unchanged."""
        return self.m_given or self.m != self.planned_m

    @property
    def per(self) -> str:
        return "board" if self.artificial_noise.link_P is None else "link"

    @property
    def samples_per_frame(self) -> Floats:
        """For each board, the mean number that reach its window."""
        return self.artificial_noise.samples_per_frame(self.calibration, self.h)

    @property
    def window_frames(self) -> float:
        """The frames that a board takes to fill a window, on average."""
        return self.m / max(1e-9, float(self.samples_per_frame.mean()))

    def group_of(self, board: str | None) -> Group:
        return self.mixture.group_of(self.boards.index(board) if board in self.boards else -1)

    def describe_groups(self) -> list[str]:
        return [
            f"{it.name}: {len(it.boards)} × {it.protocol}"
            + "".join(f", {key} = {value}" for key, value in it.parameters.items())
            + ("" if it.scored else ", not scored")
            for it in self.groups
        ]

    def request(self, m: int | None) -> Request:
        """This plan's request, for planning again on a later calibration."""
        asked = {name: getattr(self, name) for name in Request.model_fields}
        return Request.model_validate(asked | {"asked_m": m})

    def duration_s(self, start: Start) -> float:
        """The length of a trial: `seconds`, or else the time that the slowest board needs."""
        return self.seconds or seconds_needed(self, start)

    def setting(self, start: Start) -> Setting:
        """This plan's trial, as a setting for the reference simulator."""
        calibration = self.calibration
        protocol = self.implementation
        is_split = calibration.options.code == "split"
        return Setting(
            protocol=self.protocol,
            symbols=protocol.symbols,
            goal=protocol.goal,
            m=self.m,
            epochs=self.epochs,
            start=start,
            frame_s=calibration.frame_s,
            latency_frames=0.75 if is_split else 0.25,
            duration_s=self.duration_s(start),
            schedule=self.schedule,
            opinions=protocol.opinions,
            h=None if self.h == "all" else self.h,
            parts=self.mixture.parts,
            shared_losses=SharedLosses.measured(calibration.shared, calibration.loss, is_split),
            slips=expected_slips(calibration),
        )

    def settings(
        self, board: str, led_now: int = settings.NO_PIN, kind_now: int = settings.PLAIN
    ) -> bytes:
        i = self.boards.index(board)
        artificial_noise = self.artificial_noise
        new = self.calibration.options.settings(led_now, kind_now)
        preference = self.preferences[i]
        new.role = settings.NOT_SOURCE if preference is None else preference
        new.m = self.m
        new.artificial = thresholds(artificial_noise.P[i])
        if artificial_noise.link_P is not None and artificial_noise.keep is not None:
            new.links = {
                int(sender, 16): thresholds(
                    artificial_noise.link_P[i, j], artificial_noise.keep[i, j]
                )
                for j, sender in enumerate(self.boards)
                if j != i
            }
        room = settings.MAX_LINKS - len(new.links)
        new.links |= {
            int(id, 16): thresholds(artificial_noise.P[i], 0) for id in self.ignored[:room]
        }
        if self.h != "all":
            new.options[settings.H] = bytes([self.h])
        protocol = self.group_of(board).protocol
        if protocol.parameters:
            new.options[settings.PARAMETERS] = encoded(protocol.parameters)
        if protocol.sensor:
            steps = np.cumsum(protocol.sensor)[:-1] * noise.ONE
            new.options[settings.SENSOR] = steps.round().astype("<u2").tobytes()
        if schedule := self.schedule:
            new.protocol = settings.SF
            times_ms = round(1000 * schedule.phase_s), round(1000 * schedule.guard_s)
            new.schedule = (*times_ms, schedule.w, schedule.short_sub_phases)
        return new.encode()


@lru_cache(maxsize=16)
def _implementation(
    named: Named, parameters: tuple[tuple[str, Any], ...], sensor: tuple[float, ...]
) -> Protocol:
    return set_up(named, parameters=dict(parameters), sensor=sensor or None)[0]


@lru_cache(maxsize=64)
def _beside(main: Protocol, named: Named, parameters: tuple[tuple[str, Any], ...]) -> Protocol:
    return protocol_beside(main, named, dict(parameters))


def seconds_needed(plan: Plan, start: Start, epoch: Epoch | None = None) -> float:
    """The time that the plan allows for convergence, of all boards or of those in one epoch."""
    gather_s = partial(
        seconds_for,
        calibration=plan.calibration,
        artificial_noise=plan.artificial_noise,
        epoch=epoch,
        h=plan.h,
    )
    return plan.implementation.duration_s(plan.m, plan.windows, start, plan.schedule, gather_s)


def seconds_for(
    samples: float,
    calibration: Calibration,
    artificial_noise: ArtificialNoise,
    epoch: Epoch | None = None,
    h: H | None = "all",
) -> float:
    """Seconds within which even the slowest board will almost surely gather this many samples."""
    kept = artificial_noise.kept(calibration)
    on_air = kept if epoch is None else kept[np.ix_(epoch.mask, epoch.mask)]
    slowest = max(0.01, taken_per_frame(on_air, h, calibration).min())
    if calibration.moving and calibration.scatter is not None:
        slowest /= allowances.WANDERING
    # Margins: 3% on the rate, two Poisson standard deviations, and three frames.
    frames = (1.03 * samples + 2 * math.sqrt(samples)) / slowest + 3
    return round(float(frames * calibration.frame_s), 3)
