"""Runs the reference simulator for a record: on the calibrated channel, or on each trial's own.

A replica is one simulated repeat of a recorded trial.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from ssf_swarm.planning.plan import Plan
from ssf_swarm.planning.pool import measured_slips
from ssf_swarm.records.record import Record
from ssf_swarm.reference import measured, radio
from ssf_swarm.reference.history import History, joined
from ssf_swarm.reference.shared_losses import SharedLosses
from ssf_swarm.theory.noise import Floats

CHANNELS = 60
"""How many channels are drawn from a calibration to represent its uncertainty."""

_BUDGET = 4e8  # random draws for one verdict; it trades precision against running time
_CHANNEL_TRIALS = (4, 20)  # (least, most) trials on each drawn channel
_REPLICAS = (100, 1000)  # (least, most) in all
_SHORT_WINDOW_FRAMES = 3  # In a window of fewer frames, the latency affects the result.
_LEAST_EACH = 4  # replicas of each trial


def on_the_calibration(record: Record, present: np.ndarray) -> History:
    """Simulate the first plan on `CHANNELS` drawn channels. Trials are grouped by channel."""
    plan = record.plan
    rng = np.random.default_rng(0)
    setting = _setting(record, plan, record.header.duration_s, record.update_gap_s)
    channels = plan.artificial_noise.after(plan.calibration.plausible(CHANNELS, plan.d, rng))
    channels[:, :, ~present] = 0
    each = int(np.clip(_BUDGET / _draws(plan, setting.duration_s) / CHANNELS, *_CHANNEL_TRIALS))
    stretches = (
        (e.from_s, channels * np.outer(e.mask, e.mask)[..., None, None]) for e in plan.epochs
    )
    reference = radio.run(plan.mixture.swarm(setting, CHANNELS * each, rng), stretches)
    return replace(reference, present=reference.present & present)


def why_not_playable(record: Record) -> str | None:
    """Why the reference cannot say what these boards should do, or None if it can."""
    plan = record.plan
    if plan.h == "all" and plan.window_frames < 1:
        return (
            "a window filled in less than a frame, so all boards copied the same frames, in an "
            "order that none of them reports. Run it with --h, on firmware 0.3.0 or later"
        )
    if record.latency_frames is None and plan.window_frames < _SHORT_WINDOW_FRAMES:
        return (
            f"a window lasted under {_SHORT_WINDOW_FRAMES} frames, so the result depends on the "
            "radio's latency, which boards measure from firmware 0.3.0 on, in a run that ends"
        )
    return None


def on_their_own_channels(record: Record, trials: list[int]) -> tuple[list[int], History]:
    """Simulate replicas of trials, and return the trials chosen and the replicas.

    All of `trials` are chosen, or an evenly spaced subset if they are many, and each gets the same
    number of replicas. A replica uses its trial's plan and the links measured in each stretch.
    """
    mean_s = float(record.history.ends_s[trials].mean())
    replicas = int(np.clip(_BUDGET / _draws(record.plan, mean_s), *_REPLICAS))
    count = min(len(trials), replicas // _LEAST_EACH)
    chosen = [trials[at] for at in np.linspace(0, len(trials) - 1, count).round().astype(int)]
    rng = np.random.default_rng(0)
    parts = []
    for (number, _), alike in groupby(chosen, lambda trial: _plan_and_cuts(record, trial)):
        plan = record.plans[number]
        group = list(alike)
        about = record.trials[group[0]]
        setting = _setting(record, plan, about.duration_s, about.update_gap_s)
        # The trial's own counts already include the shared losses that it had.
        setting = replace(setting, shared_losses=SharedLosses())
        swarm = plan.mixture.swarm(setting, len(group) * (replicas // count), rng)
        parts.append(radio.run(swarm, _stretches(record, plan, group)))
    reference = joined(parts)
    return chosen, replace(reference, present=reference.present & record.history.present[chosen[0]])


def _plan_and_cuts(record: Record, trial: int) -> tuple[int, list[float]]:
    return record.trials[trial].plan, [part.from_s for part in record.stretches[trial]]


def _stretches(record: Record, plan: Plan, trials: list[int]) -> Iterator[tuple[float, Floats]]:
    own = plan.calibration.own_noise
    for parts in zip(*(record.stretches[trial] for trial in trials), strict=True):
        channels = np.array([part.channel(own, plan.d) for part in parts])
        yield parts[0].from_s, plan.artificial_noise.after(channels)


def _setting(record: Record, plan: Plan, duration_s: float, gap_s: float) -> measured.Setting:
    setting = replace(plan.setting(record.header.start), duration_s=duration_s, report_gap_s=gap_s)
    if record.latency_frames is not None:
        setting = replace(setting, latency_frames=record.latency_frames)
    if heard := sum(it.heard for it in record.rounds):
        doubled = sum(it.doubled for it in record.rounds) / heard
        setting = replace(setting, slips=measured_slips(doubled, plan.calibration))
    return setting


def _draws(plan: Plan, duration_s: float) -> float:
    """The rough cost of simulating one trial, in random draws.

    A user's protocol file costs 20 times as much, as its agents are Python objects. Short windows
    also cost more, because updates are frequent.
    """
    draws = duration_s / plan.calibration.frame_s * len(plan.boards) ** 2
    if plan.has_code:
        draws *= 20
    if plan.h != "all":
        draws *= 3 + 30 / len(plan.boards)
    elif plan.m < 8:
        draws *= 1 + 30 / plan.m
    return draws
