"""The public `plan` function, and the checks on its arguments."""

from collections.abc import Mapping, Sequence
from typing import Any

from ssf_node.settings import MAX_M
from ssf_swarm.arguments import plain_numbers
from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.choices import Artificial, Boosting, Per, Start
from ssf_swarm.errors import InputError, warn
from ssf_swarm.fleet.names import id_of
from ssf_swarm.protocols.base import Protocol
from ssf_swarm.protocols.registry import Named
from ssf_swarm.protocols.task import opinion_to_reach, set_up
from ssf_swarm.theory.noise import reduce_noise
from ssf_swarm.theory.planner import check_target
from ssf_swarm.theory.problem import Sources, check_choice, check_range

from .disturbances import Disturbances, check_disturbances, futile, steps_of
from .plan import Plan, Request
from .search import MAX_TRIAL_S, Planner

_PLANNED_WINDOWS = (3, 50)  # (least, most); convergence is judged from the third window on
_ANY_WINDOWS = (1, 1_000_000)
_LEAST_TRIAL_S = 0.5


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
) -> Plan:
    """Choose the artificial noise P and the window size m, so that `target` of trials converge.

    The forecast is for trials from this `start`, and allows for the calibration's uncertainty. If
    no m reaches the target, the plan has the best m found, and a warning gives the cause.

    `sources` is a count for each preference, taken from the first boards, or a preference for each
    board id or name. `protocol` is a built-in's name or a file's path; one with no planner needs
    `m`.

    `per="auto"` uses a P per link if a P per board would miss the target or take twice as long.
    `artificial="none"` adds no noise, but keeps the m that `artificial="tight"` would choose.
    `seconds` sets the length of a trial, and overrides `windows`.
    With `disturbances`, a trial meets the target only if it recovers from them all.
    `boosting="paper"` gives SF as many short sub-phases as the paper does, and `"planned"` only as
    many as it needs.
    `parameters`, `sensor` and `correct` are as for `simulate`.
    """
    chosen, start = set_up(protocol, start, parameters, sensor)
    check_request(chosen, artificial, per, m, target, windows, seconds, calibration.options.inject)
    check_choice("boosting", boosting, Boosting)
    check_standing(per, calibration.moving)
    preferences = preferences_of(calibration.boards, sources, calibration.names)
    counted = Sources(preferences.count(1), preferences.count(0))
    to_reach = opinion_to_reach(chosen, counted, start, correct)
    parsed = check_disturbances(disturbances, chosen, seconds)
    steps = steps_of(parsed, calibration.boards, preferences, calibration.names, to_reach)
    request = Request(
        chosen,
        preferences,
        artificial,
        per,
        m,
        target,
        windows,
        seconds,
        steps,
        start,
        boosting,
        to_reach,
    )
    result = Planner(calibration, request).plan()
    result = result.model_copy(
        update={"warnings": futile(preferences, steps, to_reach) + result.warnings}
    )
    for warning in result.warnings:
        warn(warning)
    return result


def check_standing(per: Per, moving: bool) -> None:
    if per == "link" and moving:
        raise InputError("a P for each link needs a swarm that stands still. Use --per board.")


def check_request(
    protocol: Protocol,
    artificial: Artificial,
    per: Per,
    m: int | None,
    target: float,
    windows: int,
    seconds: float | None,
    inject: list[list[float]] | None,
) -> None:
    """Check the arguments that need no calibration, so that a bad one fails before measuring."""
    check_choice("artificial", artificial, Artificial)
    check_choice("per", per, Per)
    check_range("m", 1 if m is None else m, 1, MAX_M)
    check_range("windows", windows, *(_PLANNED_WINDOWS if protocol.has_planner else _ANY_WINDOWS))
    if seconds is not None:
        check_range("seconds", seconds, _LEAST_TRIAL_S, MAX_TRIAL_S)
    check_target(target)
    protocol.check(protocol.settle_m(m))
    if inject is not None:
        if len(inject) != (d := protocol.d):
            raise InputError(f"{protocol.title} needs injected noise to be {d}×{d}.")
        reduce_noise(inject, "paper" if artificial == "paper" else "tight")


def preferences_of(
    boards: list[str], sources: Sources | Mapping[str, int], names: Mapping[str, str]
) -> list[int | None]:
    if isinstance(sources, Sources):
        sources.check(len(boards))
        return [1] * sources.ones + [0] * sources.zeros + [None] * (len(boards) - sources.total)
    sources = {id_of(word, names): prefers for word, prefers in sources.items()}
    if unknown := [board for board in sources if board not in boards]:
        raise InputError(f"source {unknown[0]} is not one of the boards: {', '.join(boards)}.")
    if set(sources.values()) - {0, 1}:
        raise InputError("a source's preference is 0 or 1.")
    preferences = [sources.get(board) for board in boards]
    Sources(preferences.count(1), preferences.count(0)).check(len(boards))
    return preferences
