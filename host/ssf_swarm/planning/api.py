"""The public `plan` function, and the checks on its arguments."""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

from ssf_swarm.arguments import plain_numbers
from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.channel.options import NodeOptions
from ssf_swarm.choices import Artificial, Boosting, H, Per, Start
from ssf_swarm.errors import InputError, warn
from ssf_swarm.fleet.names import id_of
from ssf_swarm.protocols.groups import Group
from ssf_swarm.protocols.registry import Named
from ssf_swarm.theory.noise import reduce_noise
from ssf_swarm.theory.planner import check_target
from ssf_swarm.theory.problem import Sources, check_range

from .disturbances import (
    Disturbances,
    check_disturbances,
    ineffective,
    parse_disturbances,
    steps_of,
)
from .plan import Plan, PlannedGroup, Request
from .search import Planner
from .settings import PlanOptions, PlanSettings

_PLANNED_WINDOWS = (3, 50)  # (least, most); convergence is judged from the third window on
_ANY_WINDOWS = (1, 1_000_000)


@plain_numbers
def plan(
    calibration: Calibration,
    sources: Sources | Mapping[str, int] = Sources(),
    *,
    protocol: Named = "ssf",
    artificial: Artificial = "tight",
    per: Per = "auto",
    m: int | None = None,
    target: float = 0.99,
    windows: int = 4,
    seconds: float | None = None,
    disturbances: Disturbances = (),
    start: Start | Sequence[float] = "wrong",
    boosting: Boosting = "planned",
    parameters: Mapping[str, Any] | None = None,
    sensor: Sequence[float] | None = None,
    correct: int | None = None,
    h: H | None = None,
    groups: Mapping[str, Mapping[str, Any]] | None = None,
) -> Plan:
    """Choose the artificial noise P and the window size m, so that `target` of trials converge.

    The forecast is for trials from this `start`, and allows for the calibration's uncertainty. If
    no m reaches the target, the plan has the best m found, and a warning gives the cause.

    `sources` is a count for each preference, taken from the first boards, or a preference for each
    board id or name. `protocol` is a built-in's name or a file's path; one with no planner needs
    `m`.

    `per="auto"` uses a P per link if a P per board would miss the target or take twice as long.
    `artificial="none"` adds no noise, but keeps the m that `artificial="tight"` would choose.
    `h` is the number of samples that a board draws in each frame. By default it takes all that it
    hears, unless a window would then fill in less than a frame. In that case h is m.
    `seconds` sets the length of a trial, and overrides `windows`.
    With `disturbances`, a trial meets the target only if it recovers from them all.
    `boosting="paper"` gives SF as many short sub-phases as the paper does, and `"planned"` only as
    many as it needs.
    `parameters`, `sensor`, `correct` and `groups` are as for `simulate`.
    """
    arguments = dict(locals())
    del arguments["calibration"]
    arguments["disturbances"] = parse_disturbances(disturbances)
    return plan_for(calibration, PlanSettings.from_arguments(**arguments))


def plan_for(calibration: Calibration, settings: PlanSettings) -> Plan:
    check_plan_settings(settings, calibration.options)
    request = request_for(settings, calibration.boards, calibration.names)
    result = Planner(calibration, request).plan()
    warnings = ineffective(request.epochs) + result.warnings
    for warning in warnings:
        warn(warning)
    return result.model_copy(update={"warnings": warnings})


def request_for(settings: PlanSettings, boards: list[str], names: Mapping[str, str]) -> Request:
    """The settings as they apply to these boards. Refuses any that name another board."""
    protocol = settings.implementation()
    sources = settings.counted_sources() if settings.sources is None else settings.sources
    settings.check_room_for_groups(len(boards))
    named = _named_members(settings, boards, names)
    free = [board for board in boards if not any(board in it for it in named.values())]
    # Sources that are only counted are the first boards that no group names.
    order = free + [board for board in boards if board not in free]
    prefers = dict(zip(order, preferences_of(order, sources, names), strict=True))
    preferences = [prefers[board] for board in boards]
    to_reach = settings.opinion_to_reach()
    file = settings.file("protocol")
    request = Request(
        **{name: getattr(settings, name) for name in PlanOptions.model_fields},
        protocol=protocol.name,
        protocol_source=protocol.source,
        protocol_sha256=file.sha256 if file else None,
        preferences=preferences,
        artificial=settings.artificial,
        asked_per=settings.per,
        asked_m=settings.m,
        disturbances=steps_of(settings.disturbances, boards, preferences, names, to_reach),
        start=settings.start,
        parameters=dict(protocol.parameters),
        sensor=protocol.sensor,
        to_reach=to_reach,
        groups=_planned_groups(settings, boards, named, prefers),
    )
    _check_disturbed_groups(request)
    return request


def _check_disturbed_groups(request: Request) -> None:
    mixture = request.mixture
    for step in request.disturbances:
        groups = map(
            mixture.group_of, step.boards if step.do == "prefer" and step.value is not None else ()
        )
        if zealots := next((it for it in groups if it.part.symbol is not None), None):
            raise InputError(
                f"the `prefer` at {step.at_s:g} s would make sources of "
                f"[groups.{zealots.name}], and "
                "zealots never change. Name other boards."
            )
    for epoch in request.epochs:
        if not (epoch.mask & request.scored).any():
            raise InputError(
                f"after the disturbance at {epoch.from_s:g} s, no scored board is on the "
                "air. Leave one."
            )


def _named_members(
    settings: PlanSettings, boards: list[str], names: Mapping[str, str]
) -> dict[str, list[str]]:
    """The ids in each group that lists its boards."""
    found: dict[str, list[str]] = {}
    for name, group in settings.groups.items():
        for word in group.boards or ():
            if (id := id_of(word, names)) not in boards:
                raise InputError(
                    f"{word} of [groups.{name}] is not one of the boards: {', '.join(boards)}."
                )
            if first := next((other for other, ids in found.items() if id in ids), None):
                raise InputError(f"{word} is in [groups.{first}], and again in [groups.{name}].")
            found.setdefault(name, []).append(id)
    return found


def _planned_groups(
    settings: PlanSettings,
    boards: list[str],
    named: Mapping[str, list[str]],
    prefers: Mapping[str, int | None],
) -> list[PlannedGroup]:
    """Groups that are only counted get the last boards that are left, in order."""
    taken = [id for ids in named.values() for id in ids]
    if source := next((id for id in taken if prefers[id] is not None), None):
        raise InputError(f"{source} is a source, so it cannot be in a group too.")
    free = [id for id in boards if id not in taken and prefers[id] is None]
    left = iter(free[len(free) - sum(it.count or 0 for it in settings.groups.values()) :])
    planned = []
    for name, protocol in settings.group_protocols().items():
        asked = settings.groups[name]
        members = [boards.index(id) for id in named.get(name) or islice(left, asked.size)]
        planned.append(
            PlannedGroup(
                name=name,
                boards=members,
                protocol=protocol.name,
                protocol_source=protocol.source,
                parameters=dict(protocol.parameters) | asked.parameters,
                scored=Group.of(name, protocol, members, asked.scored).part.scored,
            )
        )
    return [group for group in planned if group.boards]


def check_plan_settings(settings: PlanSettings, options: NodeOptions) -> None:
    """Make the checks that need no calibration, so that a mistake shows before measuring."""
    protocol = settings.implementation()
    settings.opinion_to_reach()
    windows = _PLANNED_WINDOWS if protocol.has_planner else _ANY_WINDOWS
    check_range("windows", settings.windows, *windows)
    check_target(settings.target)
    settings.check_protocols(settings.m)
    if options.inject is not None:
        if len(options.inject) != (d := protocol.d):
            raise InputError(f"{protocol.title} needs injected noise to be {d}×{d}.")
        reduce_noise(options.inject, "paper" if settings.artificial == "paper" else "tight")
    if settings.per == "link" and options.motors is not None:
        raise InputError("a P for each link needs a swarm that stands still. Use --per board.")
    check_disturbances(settings.disturbances, protocol, settings.seconds)


def preferences_of(
    boards: list[str], sources: Sources | Mapping[str, int], names: Mapping[str, str]
) -> list[int | None]:
    if isinstance(sources, Sources):
        sources.check(len(boards))
        return [1] * sources.ones + [0] * sources.zeros + [None] * (len(boards) - sources.total)
    sources = {id_of(word, names): prefers for word, prefers in sources.items()}
    if unknown := [board for board in sources if board not in boards]:
        raise InputError(f"source {unknown[0]} is not one of the boards: {', '.join(boards)}.")
    preferences = [sources.get(board) for board in boards]
    Sources(preferences.count(1), preferences.count(0)).check(len(boards))
    return preferences
