"""Runs a calibration: chooses the slot length, then counts frames in rounds.

A more precise estimate allows a smaller m, so counting goes on while it saves more time in the
trials than it takes.
"""

import math

import numpy as np

from ssf_swarm.arguments import plain_numbers
from ssf_swarm.errors import BoardError, Reason, warn
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.board import check_pins
from ssf_swarm.fleet.stop import leave_out
from ssf_swarm.progress import LONG_S, Progress, Task, quietly, spoken
from ssf_swarm.theory.noise import Floats
from ssf_swarm.theory.problem import Sources, check_range

from .calibration import Calibration
from .estimate import estimate, worthwhile_s
from .measure import measure, overhead_s, probe
from .options import FAST_SLOTS_MS, SAFE_SLOT_MS, NodeOptions

# A probe is a short round that tests one slot length. Pairs are (least, most).
_PROBE_SAMPLES = 400  # that each board should collect in a probe
_PROBE_FRAMES = (16, 40)
_PROBE_SHARE = 0.25  # A probe may count for this share of the overhead of a round.
_LEAST_S = 15  # of counting in all, clipped to _LEAST_FRAMES
_LEAST_FRAMES = (40, 80)
_LEAST_S_A_BOARD = 0.5  # Collisions come in runs, so a larger swarm must count for longer.
# Slot time needed per board. With less, nearly a third of the 0.26 ms packets overlap another.
_ROOM_MS = 1.5
# A slot length is accepted if each board, as sender and as receiver, delivers this share of what it
# does at the next slower slot.
_SUSTAINED = 0.75
# The same for the whole swarm. Below it, collisions raise m by more than the shorter slot saves.
_UNCROWDED = 0.965
_QUIET_ROOM = 0.985  # If this share of frames gives a sample, no slower slot can do much better.
_MIXING_S = 40  # one round for moving robots: longer than they take to change neighbours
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

    Counting stops when going on would take more time than the smaller m would save over `trials`
    trials with these `sources`. Boards found deaf or mute are excluded from the fleet.
    """
    check_range("max_seconds", max_seconds, 1, 86_400)
    check_range("trials", trials, 1, 10**9)
    check_pins(fleet.working, options.settings().pins)
    began = fleet.clock.now()
    try:
        rounds = [_first_round(fleet, options, max_seconds, progress)]
        _add_rounds(fleet, rounds, sources, trials, max_seconds, progress)
        leave_out(fleet, rounds[-1].boards, "was away for part of the calibration.")
        return _without_deaf_and_mute(fleet, estimate(rounds))
    finally:
        fleet.session.calibrating_s += fleet.clock.now() - began


def _first_round(
    fleet: Fleet, options: NodeOptions, max_seconds: float, progress: Progress
) -> Calibration:
    """Probe slot lengths from the shortest up, and return the probe of the first that keeps up."""
    count = len(fleet.require(2))
    roomy = [slot_ms for slot_ms in FAST_SLOTS_MS if slot_ms >= _ROOM_MS * count]
    # Moving robots may be out of range only for now, so a probe cannot judge their slot or radios.
    faster = [] if options.slot_ms or options.motors else roomy
    least = int(np.clip(_PROBE_SAMPLES / count, *_PROBE_FRAMES))
    tried: list[tuple[Calibration, bool]] = []
    for slot_ms in (*faster, options.slot_ms or SAFE_SLOT_MS):
        frame_s = options.slots_per_frame * slot_ms / 1000
        # Where connections are slow, probe for longer: that may save a second round.
        cheap_s = 0 if options.motors else min(_PROBE_SHARE * overhead_s(fleet), max_seconds)
        frames = max(least, int(cheap_s / frame_s))
        progress(Task("finding the slot", frames * frame_s + overhead_s(fleet)), 0, 1)
        tried.append(probe(fleet, options.model_copy(update={"slot_ms": slot_ms}), frames))
        if channel := _fastest_sustained(tried):
            break
    else:
        channel = tried[-1][0]
        if not channel.moving:
            channel = _without_deaf_and_mute(fleet, channel)
            channel = _fastest_sustained([*tried[:-1], (channel, False)]) or channel
    progress("finding the slot", 1, 1)
    return channel


def _add_rounds(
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
        least_s = _least_s(channel)
        wanted_s = max(least_s, worthwhile_s(channel, sources, trials))
        more_s = min(wanted_s, max_seconds) - channel.seconds
        # The total time is flat near its minimum, so skip a round that gains less than its
        # overhead.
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


def _least_s(channel: Calibration) -> float:
    """The least time to count before the counts can tell whether more would be worthwhile."""
    if channel.moving:
        return _MIXING_ROUNDS * _MIXING_S
    frames = float(np.clip(_LEAST_S / channel.frame_s, *_LEAST_FRAMES))
    return max(frames * channel.frame_s, _LEAST_S_A_BOARD * len(channel.boards))


def _without_deaf_and_mute(fleet: Fleet, channel: Calibration) -> Calibration:
    heard, offered = channel.samples, channel.offered
    seconds = f"{channel.seconds:.0f} s"
    advice = "Move it closer, or leave it out of --boards."
    for board in fleet.working:
        if board.id in channel.boards and offered[i := channel.boards.index(board.id)].any():
            if not heard[i].any():
                message = f"is deaf: it heard no other board in {seconds}. {advice}"
                board.exclude(BoardError(message, Reason.DEAF))
            elif not heard[:, i].any():
                message = f"is mute: no other board heard it in {seconds}. {advice}"
                board.exclude(BoardError(message, Reason.MUTE))
    ids = [board.id for board in fleet.require(2) if board.id and board.id in channel.boards]
    if len(ids) < 2:
        raise BoardError(
            "fewer than two boards got through calibration. See `ssf status`.",
            Reason.TOO_FEW_BOARDS,
        )
    return channel.only(ids)


def _fastest_sustained(tried: list[tuple[Calibration, bool]]) -> Calibration | None:
    """The first probe that overflowed no board and keeps up with the next slower one.

    `tried` pairs each probe with whether a board overflowed. The last is compared with _QUIET_ROOM.
    """
    boards = [id for id in tried[-1][0].boards if all(id in each.boards for each, _ in tried)]
    shares = [_delivered(each.only(boards))[0] for each, _ in tried[1:]]
    shares.append(_QUIET_ROOM * (1 - np.eye(len(boards))))
    for (channel, overrun), slower in zip(tried, shares, strict=True):
        if len(boards) > 1 and not overrun and _keeps_up(channel.only(boards), slower):
            return channel.only(boards)
    return None


def _delivered(channel: Calibration) -> tuple[Floats, float]:
    """Each link's samples as a share of the frames due, and the number of frames due.

    Dividing by the frames actually sent would hide a board that sends late.
    """
    options = channel.options
    due = channel.seconds / (options.slots_per_frame * options.settings().slot_ms / 1000)
    return channel.samples / due, due


def _keeps_up(channel: Calibration, slower: Floats) -> bool:
    shares, due = _delivered(channel)
    for axis, least in ((None, _UNCROWDED), (0, _SUSTAINED), (1, _SUSTAINED)):
        ours, theirs = due * shares.sum(axis), due * slower.sum(axis)
        # Half a Poisson standard deviation is allowed for chance.
        if not np.all((ours >= least * theirs - np.sqrt(theirs) / 2) & (ours > 0)):
            return False
    return True
