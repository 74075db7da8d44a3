"""Runs a calibration: chooses the slot length, then counts frames in rounds.

A more precise estimate allows a smaller m, so counting goes on while it saves more time in the
trials than it takes.
"""

import math

from ssf_swarm.arguments import plain_numbers
from ssf_swarm.errors import warn
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.control.configuration import check_settings
from ssf_swarm.fleet.stop import leave_out
from ssf_swarm.progress import LONG_S, Progress, Task, quietly, spoken
from ssf_swarm.theory.problem import Sources, check_range

from .calibration import Calibration
from .estimate import estimate, worthwhile_s
from .measure import measure, overhead_s
from .options import NodeOptions
from .tuning import Tuner, least_counting_s, without_deaf_and_mute

_MIXING_S = 40  # one round for moving robots: longer than they take to change neighbours
_MIXING_ROUNDS = 4  # Moving robots count for at least this many such rounds.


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
    check_settings(fleet.working, options.settings())
    began = fleet.clock.now()
    fleet.last_status.clear()
    # With no lead among the sources, as when boards have sensors, count every board as a source.
    sources = sources if sources.bias else Sources(len(fleet.working))
    try:
        rounds = [Tuner(fleet, max_seconds, progress, sources).first_round(options)]
        _add_rounds(fleet, rounds, sources, trials, max_seconds, progress)
        leave_out(fleet, rounds[-1].boards, "was away for part of the calibration.")
        channel = without_deaf_and_mute(fleet, estimate(rounds))
        return channel.model_copy(update={"tuning": rounds[0].tuning})
    finally:
        fleet.session.calibrating_s += fleet.clock.now() - began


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
        # Skip a round that would save less time than its overhead, or add little to the counts.
        # Stopping early costs little, because the total time is flat near its minimum.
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
    return least_counting_s(channel.frame_s, len(channel.boards))
