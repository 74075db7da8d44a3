"""Says why a plan misses its target, and what would help."""

import math
from collections import Counter

import numpy as np

from ssf_swarm.channel.estimate import LEAST_FRAMES
from ssf_swarm.choices import H
from ssf_swarm.fleet.names import with_names
from ssf_swarm.protocols.predict import outnumbered
from ssf_swarm.reference.epochs import Epoch
from ssf_swarm.theory.problem import Committed, Sources

from .formula import Attempt
from .plan import Plan, seconds_needed

_HARDLY = 0.05  # of a frame, from all correct sources together
_NEARLY = 0.9  # Boards that take less than this share of h get a warning.


def why_it_misses(plan: Plan, attempt: Attempt) -> str:
    forecast = (
        f"m = {plan.m} is forecast to converge in only {percent(plan.p_converged or 0)} of trials, "
        f"and the target is {100 * plan.target:g}%."
    )
    cause = plan.mixture.never_agrees(plan.epochs[-1].correct) or _outnumbered(plan)
    cause = cause or _lacks_time(plan) or _cannot_recover(plan) or _hears_a_tie(plan)
    if not cause and attempt.misses:
        far = _out_of_range(plan)
        cause = (None if far else _against_groups(plan)) or _weak_links(plan, attempt, far)
    if not cause and not plan.m_given and plan.m < (plan.m_without_time_limit or 0):
        cause = f"It would take m = {plan.m_without_time_limit}, and m may grow no faster."
    if not cause and not plan.mixture.has_formula:
        cause = _against_groups(plan)
    if not cause:
        cause = "Leave --m out, or raise it." if plan.m_given else "Add boards or sources."
    return with_names(f"{forecast} {cause}", plan.calibration.names)


def about_sampling(plan: Plan, asked: H | None) -> list[str]:
    """Warnings where boards will not take their samples as the paper's agents do, or as asked."""
    if plan.h == "all":
        if plan.window_frames >= LEAST_FRAMES or not plan.holds_m or len(plan.boards) == 2:
            return []
        return [
            f"a window of m = {plan.m} fills in under {LEAST_FRAMES} frames, so boards share their "
            "samples, unlike the paper's agents. With --h, each draws its own."
        ]
    if isinstance(asked, int) and asked > plan.h:
        return [f"a board updates at most once a frame, so h is m = {plan.m}, and not {asked}."]
    if plan.samples_per_frame.mean() < _NEARLY * plan.h:
        return [
            f"boards hear too few frames to draw h = {plan.h} in each. The result's `h` is "
            "their mean."
        ]
    return []


def percent(chance: float) -> str:
    """A chance as a percentage, rounded down so that a near miss never looks like the target."""
    digits = 2 if chance > 0.99 else 1
    return f"{math.floor(chance * 10 ** (2 + digits) + 1e-9) / 10**digits:g}%"


def _outnumbered(plan: Plan) -> str | None:
    mixture = plan.mixture
    # `Committed` takes SSF's symbols. SF has no tag, so each of its zealots counts as tagged.
    added_tag = 2 if plan.d == 2 else 0
    for epoch in plan.epochs:
        symbols = (mixture.group_of(at).part.symbol for at, on in enumerate(epoch.on_air) if on)
        zealots = Counter(symbol + added_tag for symbol in symbols if symbol is not None)
        sources = Sources(epoch.heard.count(1), epoch.heard.count(0))
        committed = Committed.of(sources, epoch.correct, zealots)
        if committed.right <= committed.wrong:
            return f"N{outnumbered(committed)[1:]}"
    return None


def _against_groups(plan: Plan) -> str | None:
    if not plan.groups:
        return None
    names = " and ".join(f"[groups.{it.name}]" for it in plan.groups)
    return f"That is with {names}. Add sources, or make the groups smaller."


def _out_of_range(plan: Plan) -> str | None:
    heard = plan.calibration.heard
    for epoch in plan.epochs:
        sources = epoch.mask & np.array([it == epoch.correct for it in epoch.preferences])
        far = epoch.mask & plan.scored & ~sources & (heard[:, sources].sum(axis=1) < _HARDLY)
        if far.any():
            ids = [plan.boards[at] for at in np.flatnonzero(far)]
            named = ", ".join(ids[:3]) + (", …" if len(ids) > 3 else "")
            return (
                f"{named} hardly {'hears' if len(ids) == 1 else 'hear'} any source. "
                f"{plan.implementation.title} needs every board to hear a source itself, since no "
                "board relays a source's message. Move these boards closer, or put a source in "
                "every neighbourhood."
            )
    return None


def _cannot_recover(plan: Plan) -> str | None:
    if plan.implementation.starts_alone or all(it.correct == plan.correct for it in plan.epochs):
        return None
    return (
        f"{plan.implementation.title} listens to its sources only at the start, and does "
        "not recover when they change their minds. Use SSF, or leave that disturbance out."
    )


def _lacks_time(plan: Plan) -> str | None:
    if plan.seconds is None or _cannot_recover(plan):
        return None
    untils_s = [*(epoch.from_s for epoch in plan.epochs[1:]), plan.seconds]
    settled: Epoch | None = None  # The previous epoch, if all should be correct by its end.
    for number, (epoch, until_s) in enumerate(zip(plan.epochs, untils_s, strict=True)):
        needed = plan.model_copy(update={"m": max(plan.m, plan.m_without_time_limit or 0)})
        needed_s = seconds_needed(needed, plan.start, epoch)
        gap_s = until_s - epoch.from_s
        settled = epoch if gap_s >= needed_s or (settled and epoch.spares(settled)) else None
        if not settled and (number or not plan.disturbances):
            what = f"the disturbance at {epoch.from_s:g} s is followed by"
            return (
                f"It takes {needed_s:.1f} s at m = {needed.m} to converge, and "
                f"{what if number else 'a trial has'} only {gap_s:g} s. Allow more time, or add "
                "sources."
            )
    return None


def _hears_a_tie(plan: Plan) -> str | None:
    """Advice if a source on the right side hears the other sources tied, and otherwise None.

    A board does not hear itself, so that happens when the sources' lead is one.
    """
    for epoch in plan.epochs:
        right = epoch.heard.count(epoch.correct)
        wrong = epoch.heard.count(1 - epoch.correct)
        if right == wrong + 1 and right >= epoch.heard.count(None):
            return (
                f"A board does not hear itself, so each source for {epoch.correct} hears the "
                f"sources tied at {wrong} each, and too few other boards break the tie. Widen the "
                "sources' lead, or add boards."
            )
    return None


def _weak_links(plan: Plan, attempt: Attempt, far: str | None) -> str:
    calibration = plan.calibration
    d = plan.d
    ids = calibration.boards
    heard = calibration.heard
    signals = {epoch: attempt.forecast(epoch, attempt.window_s).signal() for epoch in plan.epochs}
    epoch = min(signals, key=lambda epoch: signals[epoch].min())
    on_air = np.flatnonzero(epoch.mask)
    prefers = epoch.preferences
    misread = 1 - np.einsum("ijss->ij", calibration.noise("link", d)) / d
    links = []
    for i in on_air[np.argsort(signals[epoch])]:
        if right := [j for j in on_air if prefers[j] == epoch.correct and j != i]:
            j = min(right, key=lambda j: heard[i, j] * (1 - misread[i, j]))
            links.append(
                f"{ids[j]} to {ids[i]} ({heard[i, j]:.0%} heard, {misread[i, j]:.0%} misread)"
            )
    advice = "Move these boards closer, add sources, or calibrate for longer."
    if plan.asked_per == "board" and not calibration.moving:
        advice = "Try --per link, or move these boards closer."
    return (
        f"With one P a {plan.per}, no m reaches the target. The weakest links from right sources: "
        f"{'; '.join(links[:3])}. {far or advice}"
    )
