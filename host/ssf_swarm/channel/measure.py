"""One round of calibration: all boards send known symbols, and count how they read each other's.

A round also finds strangers: boards that send on this swarm's id and are not in the fleet.
"""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import median

import numpy as np

from ssf_node.commands import MAX_CALIBRATION_MS
from ssf_node.tally import MARGIN_MS
from ssf_swarm.errors import logged, warn
from ssf_swarm.fleet.base import Fleet, Round
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.control import commands
from ssf_swarm.fleet.control.replies import Status, TallyRow
from ssf_swarm.fleet.conversation import Script
from ssf_swarm.fleet.stop import stop, stop_all, stopped_if_cut_short
from ssf_swarm.log import Log
from ssf_swarm.signals import shielded

from .calibration import Calibration
from .options import NodeOptions, nominal_frame_s

_STRANGER_FRAMES = 6  # Frames to listen for: enough to hear any stranger that could sway a trial.

_log = Log(__name__)


@dataclass(frozen=True)
class Probe:
    channel: Calibration
    overloaded: bool = False
    """Whether any board received packets faster than it could process them."""
    late: float = 0
    """The share of its slots that the median board began late."""
    dead_scans: frozenset[str] = frozenset()
    """The boards whose scan stopped and was restarted in the round, so that they missed packets."""


def measure(
    fleet: Fleet, options: NodeOptions, frames: int, boards: list[Board] | None = None
) -> Calibration:
    """One round of about this many frames from each board."""
    return probe(fleet, options, frames, boards).channel


def probe(
    fleet: Fleet, options: NodeOptions, frames: int, boards: list[Board] | None = None
) -> Probe:
    """Like `measure`, but also report which boards' scans stopped, and whether they kept up."""
    settings = options.settings()
    with stopped_if_cut_short(fleet):
        scheduled = _take_early_round(fleet, settings.encode(), boards) or schedule(
            fleet, options, frames, boards or fleet.require(2)
        )
        fleet.wait(scheduled.moment + scheduled.duration_s + 0.1 - fleet.clock.now())
    started = scheduled.statuses
    sending_s = scheduled.duration_s - _margins_s(options)
    senders = set[str]()
    after = dict[Board, Status]()

    def fetch(board: Board) -> Script[tuple[int, dict[str, TallyRow]] | None]:
        if fleet.session.strangers is None and board.can("links"):
            senders.update((yield from commands.fetch_counts()).links)
        after[board] = yield from commands.status()
        return (yield from commands.fetch_tally())

    tallies = fleet.each(fetch, started)
    fleet.last_status = started | fleet.last_status
    _note_strangers(fleet, senders)
    # A board that rebooted has no counts, and has started SSF by itself.
    stop(fleet, [board for board in tallies if tallies[board] is None])
    fleet.require(2)
    ids = [str(board.id) for board in boards or started if board.ok]
    counted = {board.id: tally for board, tally in tallies.items() if tally}
    counts = np.zeros((len(ids), len(ids), 4, 4), np.int64)
    whole, offered = np.zeros((2, len(ids), len(ids)), np.int64)
    for i, j in np.ndindex(offered.shape):
        if i != j and ids[i] in counted and ids[j] in counted:
            offered[i, j] = counted[ids[j]][0]
            if row := counted[ids[i]][1].get(ids[j]):
                counts[i, j] = row.counts
                whole[i, j] = row.whole
    sent = [frames_sent for frames_sent, _ in counted.values() if frames_sent]
    channel = Calibration(
        kind=fleet.kind,
        boards=ids,
        names=fleet.names,
        options=options,
        seconds=sending_s,
        frame_s=sending_s / float(np.mean(sent)) if sent else nominal_frame_s(options),
        counts=counts,
        whole=whole,
        offered=offered,
    )
    pairs = {str(board.id): (started[board], status) for board, status in after.items()}
    late = [now.late_slots - before.late_slots for before, now in pairs.values()]
    return Probe(
        channel,
        any(now.overloaded_since(before) for before, now in pairs.values()),
        median(late or [0]) * settings.slot_ms / 1000 / scheduled.duration_s,
        frozenset(
            id
            for id, (before, now) in pairs.items()
            # A radio also restarts when it refuses to advertise, and then it counts errors.
            if now.radio_restarts > before.radio_restarts
            and now.radio_errors == before.radio_errors
        ),
    )


def schedule(
    fleet: Fleet,
    options: NodeOptions,
    frames: int,
    boards: list[Board],
    first: Callable[[Board], Script[bool]] | None = None,
    logs: int = 0,
) -> Round:
    """Schedule a round. Each connection begins with `first`, which says if the board takes part."""
    settings = options.settings().encode()
    duration_s = min(
        frames * nominal_frame_s(options) + _margins_s(options), MAX_CALIBRATION_MS / 1000
    )

    def begin(board: Board, moment: float) -> Script[Status | None]:
        if first and not (yield from first(board)):
            return None
        return (yield from commands.start(moment, duration_s, settings))

    _log.info("counting frames for %.1f s at a slot of %s ms", duration_s, options.slot_ms)
    moment, answers = fleet.together(begin, boards, duration_s, logs)
    return Round(settings, duration_s, moment, {it: own for it, own in answers.items() if own})


def cancel_early_round(fleet: Fleet) -> None:
    if early := fleet.session.early_round:
        fleet.session.early_round = None
        with shielded(), logged(_log, "cancelling a round"), fleet.narrowed([*early.statuses]):
            stop_all(fleet)


def _take_early_round(fleet: Fleet, settings: bytes, boards: list[Board] | None) -> Round | None:
    """The round that is scheduled already, if it is the one wanted. Any other is cancelled."""
    early = fleet.session.early_round
    if early and early.settings == settings and set(early.statuses) == set(boards or fleet.working):
        fleet.session.early_round = None
        return early
    cancel_early_round(fleet)
    return None


def _margins_s(options: NodeOptions) -> float:
    return 2 * (MARGIN_MS + options.settings().slot_ms) / 1000


def find_strangers(fleet: Fleet, options: NodeOptions, boards: list[Board]) -> list[str]:
    """The strangers' ids. Runs a short round, unless a calibration has just looked for them."""
    if fleet.session.strangers is None and any(board.can("links") for board in boards):
        measure(fleet, options.model_copy(update={"motors": None}), _STRANGER_FRAMES, boards)
    return fleet.session.strangers or []


def overhead_s(fleet: Fleet) -> float:
    """Seconds a round takes besides its frames: the margins, and a connection before and after."""
    return fleet.lead_s() + fleet.round_s() + 2 * MARGIN_MS / 1000


def _note_strangers(fleet: Fleet, senders: set[str]) -> None:
    if fleet.session.strangers is None:
        fleet.session.strangers = sorted(senders - {board.id for board in fleet.boards})
        for stranger in fleet.session.strangers:
            warn(stranger_warning(stranger))


def stranger_warning(id: str) -> str:
    return (
        f"board {id} sends on this swarm's id, and is not in --boards. Trials ignore its frames, "
        f"though they crowd the air. Add it to --boards, stop it with `ssf stop --boards {id}` "
        f"(by air, `ble,{id}`), or choose another --swarm."
    )
