"""Calibrating: find the slot, then count frames for as long as that saves time in the trials."""

import math

import numpy as np

from ssf_swarm.arguments import plain_numbers
from ssf_swarm.errors import BoardError, warn
from ssf_swarm.fleet import commands
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.pins import check_pins
from ssf_swarm.fleet.stopping import leave_out
from ssf_swarm.progress import LONG_S, Progress, Task, quietly, spoken
from ssf_swarm.theory.problem import Sources, check_range

from .calibration import Calibration
from .estimating import estimate, worthwhile_s
from .options import FAST_SLOTS_MS, SAFE_SLOT_MS, NodeOptions
from .rounds import measure, overhead_s

_PROBE_SAMPLES = 400  # for each board, within the frames below
_PROBE_FRAMES = (16, 40)
_LEAST_FRAMES = 80  # on each link
_SUSTAINED = 0.75  # of the frames sent, heard from and heard by each board at the safe slot
_UNCROWDED = 0.965  # the same, of the whole swarm: more collisions cost more in m than they save
_MIXING_S = 40  # a round of moving robots: longer than it takes them to change neighbours
_MIXING_ROUNDS = 4


@plain_numbers
def calibrate(
    fleet: Fleet,
    options: NodeOptions = NodeOptions(),
    *,
    sources: Sources = Sources(),
    max_seconds: float = 900,
    trials: int = 10,
    progress: Progress = quietly,
) -> Calibration:
    """Measure the channel from the boards' own counts. Their stored settings do not change.

    It stops when more would cost more time than the smaller m saves over `trials` trials with
    these `sources`. Boards found deaf or mute are excluded from the fleet.
    """
    check_range("max_seconds", max_seconds, 1, 86_400)
    check_range("trials", trials, 1, 10**9)
    check_pins(fleet.working, options.settings().pins)
    began = fleet.clock.now()
    try:
        rounds = [_first_round(fleet, options, progress)]
        _count_on(fleet, rounds, sources, trials, max_seconds, progress)
        leave_out(fleet, rounds[-1].boards, "was away for part of the calibration.")
        return _without_the_unheard(fleet, estimate(rounds))
    finally:
        fleet.sitting.calibrating_s += fleet.clock.now() - began


def _first_round(fleet: Fleet, options: NodeOptions, progress: Progress) -> Calibration:
    frames = int(np.clip(_PROBE_SAMPLES / len(fleet.require(2)), *_PROBE_FRAMES))
    safe = options.model_copy(update={"slot_ms": options.slot_ms or SAFE_SLOT_MS})
    # Robots out of range now may meet later, so theirs is no measure of a slot or a radio.
    faster = () if options.slot_ms or options.motors else FAST_SLOTS_MS
    slots_s = (safe.settings().slot_ms + sum(faster[:1])) / 1000
    left_s = frames * options.slots_per_frame * slots_s + (1 + bool(faster)) * overhead_s(fleet)
    progress(Task("finding the slot", left_s), 0, 1)
    channel = measure(fleet, safe, frames)
    if not channel.moving:
        channel = _fastest_sustained(fleet, _without_the_unheard(fleet, channel), faster, frames)
    progress("finding the slot", 1, 1)
    return channel


def _count_on(
    fleet: Fleet,
    rounds: list[Calibration],
    sources: Sources,
    trials: int,
    max_seconds: float,
    progress: Progress,
) -> None:
    warned = False
    while True:
        channel = estimate(rounds)
        least_s = _MIXING_ROUNDS * _MIXING_S if channel.moving else _LEAST_FRAMES * channel.frame_s
        wanted_s = max(least_s, worthwhile_s(channel, sources, trials))
        more_s = min(wanted_s, max_seconds) - channel.seconds
        # Near the best length the total hardly changes, so a round must gain more than it costs.
        worthless = more_s**2 / channel.seconds < overhead_s(fleet) or more_s < channel.seconds / 3
        if more_s < channel.frame_s or (worthless and channel.seconds > 0.9 * least_s):
            break
        progress(
            Task("calibrating", more_s + overhead_s(fleet)),
            channel.seconds,
            channel.seconds + more_s,
        )
        if more_s > LONG_S and not warned:
            warned = True
            warn(
                f"calibrating will take about {spoken(more_s)}. To shorten it, lower "
                "--max-seconds, add sources, or reuse an earlier one with --calibration."
            )
        round_s = _MIXING_S if channel.moving else 10 * channel.seconds
        frames = max(10, math.ceil(min(more_s, round_s) / channel.frame_s))
        boards = [board for board in fleet.boards if board.id in channel.boards]
        rounds.append(measure(fleet, channel.options, frames, boards))
    if wanted_s > 1.5 * max(max_seconds, channel.seconds):
        warn(
            f"calibration stopped after {channel.seconds:.0f} s, short of the precision that "
            "the plan wants; m allows for that. Raise --max-seconds, or improve the links."
        )
    progress("calibrating", 1, 1)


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


def _fastest_sustained(
    fleet: Fleet, safe: Calibration, slots_ms: tuple[int, ...], frames: int
) -> Calibration:
    boards = [board for board in fleet.working if board.id in safe.boards]

    def overflows() -> int:
        return sum(s.overflows for s in fleet.each(lambda _: commands.status(), boards).values())

    for slot_ms in slots_ms:
        before = overflows()
        options = safe.options.model_copy(update={"slot_ms": slot_ms})
        fast = measure(fleet, options, frames, boards)
        baseline = safe.only(fast.boards)
        if overflows() <= before and _keeps_up(fast, baseline):
            return fast
    return safe


def _keeps_up(fast: Calibration, safe: Calibration) -> bool:
    """Counted against the frames that were due, so that a board which sends late falls short."""
    for axis, share in ((None, _UNCROWDED), (0, _SUSTAINED), (1, _SUSTAINED)):
        ours, theirs = fast.samples.sum(axis), safe.samples.sum(axis)
        if not np.all((ours >= share * theirs - np.sqrt(theirs) / 2) & (ours > 0)):
            return False
    return True
