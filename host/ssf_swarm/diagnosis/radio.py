"""The checks of the radio: who hears whom, whether each board keeps up, and the best slot."""

import warnings

import numpy as np

from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.channel.measure import measure
from ssf_swarm.channel.options import SAFE_SLOT_MS, NodeOptions, nominal_frame_s
from ssf_swarm.channel.tuning import MOST_LATE, STARVED, Tuner
from ssf_swarm.errors import SwarmWarning
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.control.replies import Status
from ssf_swarm.fleet.errors import OVERLOADED
from ssf_swarm.progress import Progress
from ssf_swarm.theory.problem import Sources

from .results import Finding, finding

LISTEN_S = 30

# A board fails if it delivers or receives less than this share of what a good board does. A good
# board is one at the upper quartile.
_FAINT = 0.55


def listen(fleet: Fleet, options: NodeOptions) -> Calibration:
    """Measure who hears whom. The default slot is one that every Bluetooth controller allows."""
    options = options.model_copy(update={"slot_ms": options.slot_ms or SAFE_SLOT_MS})
    frame_s = nominal_frame_s(options)
    return measure(fleet, options, round(LISTEN_S / frame_s))


def check_links(boards: list[Board], channel: Calibration) -> list[Finding]:
    shares = channel.delivery
    others = len(channel.boards) - 1
    found = []
    for name, table, words in (("hears", shares, _RECEIVER), ("is heard", shares.T, _SENDER)):
        means = table.sum(axis=1) / max(1, others)
        best = table.max(axis=1)
        usual = float(np.quantile(means, 0.75))
        for board in (board for board in boards if board.id in channel.boards):
            at = channel.boards.index(str(board.id))
            problem = warning = None
            if not best[at]:
                problem = words["none"]
            elif means[at] < _FAINT * usual:
                problem = f"{words['faint']}, against {usual:.0%} for a good one. {_CLOSER}"
            elif best[at] < STARVED:
                warning = f"Even its best link delivers only {best[at]:.0%}. {words['starved']}"
            fact = words["fact"].format(np.count_nonzero(table[at]), others, means[at])
            found.append(finding(name, board, f"{means[at]:.0%}", fact, problem, warning))
    return found


_CLOSER = "Move it closer, and keep metal away from its antenna."
_RECEIVER = {
    "fact": "It hears {} of {} boards, and {:.0%} of their slots.",
    "none": f"It is deaf. {_CLOSER}",
    "faint": "It is hard of hearing",
    "starved": "The air is lossy, or its scan misses packets. Trials will take longer.",
}
_SENDER = {
    "fact": "{} of {} boards hear it, and {:.0%} of its slots.",
    "none": f"It is mute. Reset it. {_CLOSER}",
    "faint": "It is faint",
    "starved": "The air is lossy, or its advertising is starved. Trials will take longer.",
}


def check_radio(
    board: Board, before: Status, after: Status, channel: Calibration, broken: int
) -> list[Finding]:
    """Check the radio errors, late slots and lost packets that the board counted in `listen`.

    `broken` connections were made to it meanwhile. Each can cost it errors and a restart.
    """
    errors = after.radio_errors - before.radio_errors
    restarts = after.radio_restarts - before.radio_restarts
    problem = warning = None
    if 0 < restarts <= broken:
        warning = "That comes of connections that its stack lost, from which it recovered."
    elif errors > 0:
        problem = "Its stack refuses to advertise at times. Try a longer --slot-ms."
    elif restarts > 0:
        problem = "Its scan dies, or hears nothing. Look for many other advertisers nearby."
    fact = f"{errors} calls failed, and its radio was restarted {restarts} times."
    found = [finding("radio", board, "ok", fact, problem, warning)]
    late = after.late_slots - before.late_slots
    sheds = after.sheds - before.sheds
    lost = after.overflows - before.overflows
    slots = 1000 * channel.seconds / channel.options.settings().slot_ms
    problem = None
    if after.overloaded_since(before):
        problem = f"It {OVERLOADED}"
    elif late > MOST_LATE * slots:
        problem = "The board is too slow. Shorten its hook, or use a longer --slot-ms."
    fact = (
        f"{late} of {slots:.0f} slots began late, it stopped its scan {sheds} times to catch up, "
        f"and {lost} packets found no room."
    )
    return [*found, finding("pace", board, f"{late} late", fact, problem)]


def check_slot(
    fleet: Fleet, options: NodeOptions, progress: Progress
) -> tuple[Finding, NodeOptions]:
    with warnings.catch_warnings(action="ignore", category=SwarmWarning):
        channel = Tuner(fleet, LISTEN_S, progress, Sources()).first_round(options)
    slot_ms = channel.options.slot_ms
    problem = None
    if channel.tuning:
        keys = channel.options.model_dump(exclude_defaults=True, exclude=options.model_fields_set)
        problem = (
            f"The usual scan starves or overloads the boards: {channel.tuning} Each "
            "calibration finds that again, unless the experiment file has "
            f"{', '.join(f'{key} = {str(value).lower()}' for key, value in keys.items())}."
        )
    fact = f"The quickest that all boards sustain is {slot_ms} ms."
    return finding("slot", None, f"{slot_ms} ms", fact, problem), channel.options


def check_strangers(fleet: Fleet) -> Finding:
    if strangers := fleet.session.strangers:
        problem = "Stop them with `ssf stop`, or give this swarm another `swarm` id."
        fact = f"Boards {', '.join(strangers)} send on this swarm's id, and are not in --boards."
        return finding("strangers", None, "ok", fact, problem)
    return Finding("strangers", None, True, "No other board sends on this swarm's id.")
