"""Calibrating: have the boards count what they hear, until N is as precise as a plan needs."""

import math

import numpy as np

from ssf_node.commands import MAX_CALIBRATION_MS
from ssf_node.runner import MARGIN_MS
from ssf_swarm.errors import BoardError, warn
from ssf_swarm.fleet import commands
from ssf_swarm.fleet.base import Board, Fleet, Script
from ssf_swarm.fleet.pins import check_pins
from ssf_swarm.fleet.stopping import leave_out, stop, stop_all
from ssf_swarm.progress import Progress, quietly
from ssf_swarm.theory.noise import Floats, invertible, tight_level
from ssf_swarm.theory.problem import Sources, check_range

from .calibration import Calibration
from .options import FAST_SLOTS_MS, SAFE_SLOT_MS, NodeOptions

PRECISION = 0.1
"""The standard error allowed in a board's N, as a share of the signal s(1 − 4δ′)/(n − 1)."""

_PROBE_FRAMES = 40
_LEAST_SAMPLES = 1000
_SUSTAINED = 0.85  # of the frames sent, heard from and heard by each board at the safe slot


def calibrate(
    fleet: Fleet,
    options: NodeOptions = NodeOptions(),
    *,
    sources: Sources = Sources(),
    max_seconds: float = 900,
    progress: Progress = quietly,
) -> Calibration:
    """Measure the channel from the boards' own counts. Their stored settings do not change.

    Boards found deaf or mute are excluded from the fleet. A larger bias needs less precision.
    """
    check_range("max_seconds", max_seconds, 1, 86_400)
    check_pins(fleet.working, options.settings().pins)
    first = options.model_copy(update={"slot_ms": options.slot_ms or SAFE_SLOT_MS})
    progress("finding the slot", 0, 1)
    channel = measure(fleet, first, _PROBE_FRAMES)
    if not channel.moving:  # Robots out of range now may meet later.
        channel = _without_the_unheard(fleet, channel)
        if options.slot_ms is None:
            channel = _fastest_sustained(fleet, channel)
    progress("finding the slot", 1, 1)
    while (shortfall := _shortfall(channel, sources.bias)) > 1:
        goal_s = min(channel.seconds * min(1.05 * shortfall, 8), max_seconds)
        progress("calibrating", channel.seconds, min(channel.seconds * shortfall, max_seconds))
        if goal_s < channel.seconds + channel.frame_s and channel.seconds > 0.9 * max_seconds:
            warn(
                f"calibration stopped after {channel.seconds:.0f} s, short of the precision that "
                "the plan wants; m allows for that. Raise --max-seconds, or improve the links."
            )
            break
        frames = max(10, math.ceil((goal_s - channel.seconds) / channel.frame_s))
        boards = [board for board in fleet.boards if board.id in channel.boards]
        channel = channel.plus(measure(fleet, channel.options, frames, boards))
    progress("calibrating", 1, 1)
    leave_out(fleet, channel.boards, "was away for part of the calibration.")
    return _without_the_unheard(fleet, channel)


def measure(
    fleet: Fleet, options: NodeOptions, frames: int, boards: list[Board] | None = None
) -> Calibration:
    """One round of about this many frames from each board."""
    settings = options.settings()
    frame_s = options.slots_per_frame * settings.slot_ms / 1000
    margins_s = 2 * (MARGIN_MS + settings.slot_ms) / 1000
    sending_s = min(frames * frame_s, MAX_CALIBRATION_MS / 1000 - margins_s)
    duration_s = sending_s + margins_s

    def begin(board: Board, moment: float) -> Script[commands.Status]:
        return commands.start(moment, duration_s, settings.encode())

    try:
        moment, started = fleet.together(begin, boards or fleet.require(2), duration_s)
        fleet.wait(moment + duration_s + 0.1 - fleet.clock.now())
    except KeyboardInterrupt:
        stop_all(fleet)
        raise
    tallies = fleet.each(lambda _: commands.fetch_tally(), started)
    # A board that rebooted has no counts, and has started SSF by itself.
    stop(fleet, [board for board in tallies if tallies[board] is None])
    fleet.require(2)
    ids = [str(board.id) for board in boards or started if board.ok]
    counted = {board.id: tally for board, tally in tallies.items() if tally}
    fields = np.zeros((len(ids), len(ids), 17), np.int64)
    offered = np.zeros((len(ids), len(ids)), np.int64)
    for i, j in np.ndindex(offered.shape):
        if i != j and ids[i] in counted and ids[j] in counted:
            offered[i, j] = counted[ids[j]][0]
            fields[i, j] = counted[ids[i]][1].get(ids[j], 0)
    sent = [frames_sent for frames_sent, _ in counted.values() if frames_sent]
    return Calibration(
        kind=fleet.kind,
        boards=ids,
        options=options,
        seconds=sending_s,
        frame_s=sending_s / float(np.mean(sent)) if sent else frame_s,
        counts=fields[..., :16].reshape(*offered.shape, 4, 4),
        whole=fields[..., 16],
        offered=offered,
    )


def _without_the_unheard(fleet: Fleet, channel: Calibration) -> Calibration:
    heard, offered = channel.samples, channel.offered
    seconds = f"{channel.seconds:.0f} s"
    advice = "Move it closer, or leave it out of --boards."
    for board in fleet.working:
        if board.id in channel.boards and offered[i := channel.boards.index(board.id)].any():
            if not heard[i].any():
                board.exclude(f"is deaf: it heard no other board in {seconds}. {advice}")
            elif not heard[:, i].any():
                board.exclude(f"is mute: no other board heard it in {seconds}. {advice}")
    ids = [board.id for board in fleet.require(2) if board.id and board.id in channel.boards]
    if len(ids) < 2:
        raise BoardError("fewer than two boards got through calibration. See `ssf status`.")
    return channel.only(ids)


def _fastest_sustained(fleet: Fleet, safe: Calibration) -> Calibration:
    boards = [board for board in fleet.working if board.id in safe.boards]

    def overflows() -> int:
        return sum(s.overflows for s in fleet.each(lambda _: commands.status(), boards).values())

    for slot_ms in FAST_SLOTS_MS:
        before = overflows()
        options = safe.options.model_copy(update={"slot_ms": slot_ms})
        fast = measure(fleet, options, _PROBE_FRAMES, boards)
        baseline = safe.only(fast.boards)
        if overflows() <= before and all(_keeps_up(fast, baseline, axis) for axis in (0, 1)):
            return fast
    return safe


def _keeps_up(fast: Calibration, safe: Calibration, axis: int) -> bool:
    """Counted against the frames that were due, so that a board which sends late falls short."""
    ours, theirs = fast.samples.sum(axis), safe.samples.sum(axis)
    return bool((ours >= _SUSTAINED * theirs - np.sqrt(theirs) / 2).all() and ours.all())


def _shortfall(channel: Calibration, bias: int) -> float:
    """How many times more samples the worst-off board needs."""
    samples = channel.samples
    if not samples.any():
        return math.inf
    rows = 1 if channel.options.inject is None else 4
    pooled = _levels(channel.noise("board"))
    # A P for each link takes the noisiest link's δ′: allow for that if it stands out from chance.
    links = _levels(channel.noise("link")) - 3 * np.sqrt(0.2 * rows / np.maximum(samples, 1))
    usable = channel.heard >= 0.2 * channel.heard.max(axis=1, keepdims=True)
    level = np.maximum(pooled, np.where(usable, links, 0).max(axis=1)).clip(0, 0.249)
    signal = bias * (1 - 4 * level) / (len(channel.boards) - 1)
    needed = rows * np.maximum(_LEAST_SAMPLES, level * (1 - level) / (PRECISION * signal) ** 2)
    return float((needed / np.maximum(samples.sum(axis=1), 1)).max())


def _levels(matrices: Floats) -> Floats:
    regular = invertible(matrices)
    levels = tight_level(np.where(regular[..., None, None], matrices, np.eye(4)))
    return np.where(regular, levels, 0.25)
