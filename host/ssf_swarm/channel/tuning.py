"""Chooses the boards' radio settings: the shortest slot that works, and how to scan.

Most swarms do well with the default settings, so only the slot is searched for. If many boards are
barely heard, other settings are tried, and those that promise the quickest trials are kept.
"""

from typing import Any

import numpy as np

from ssf_swarm.errors import BoardError, Reason, warn
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.progress import Progress, Task
from ssf_swarm.theory.noise import Floats

from .calibration import Calibration
from .estimate import relative_trial_time
from .measure import Probe, overhead_s, probe
from .options import FAST_SLOTS_MS, SAFE_SLOT_MS, NodeOptions

# A probe is a short round that tests one slot length. Pairs are (least, most).
_PROBE_SAMPLES = 400  # samples that each board should collect in a probe
_PROBE_FRAMES = (16, 40)
# A probe is lengthened until its counting takes this share of a round's overhead.
_PROBE_SHARE = 0.25
# Slot time needed per board. With less, nearly a third of the 0.26 ms packets overlap another.
_SLOT_MS_PER_BOARD = 1.5
# A slot length is accepted if each board, as sender and as receiver, delivers this share of what it
# does at the next slower slot.
_SUSTAINED = 0.75
# The same share, for the whole swarm. Below it, the larger m that collisions call for costs more
# time than the shorter slot saves.
_UNCROWDED = 0.965
_NEAR_PERFECT = 0.985  # If this share of frames gives a sample, no slower slot can do much better.
# A sender is starved if even its best link delivers under this share of its packets. Distance does
# not do that, since every board has a near neighbour.
STARVED = 0.55
# Other settings are tried if this share of the boards is starved. With fewer, the fault is likely
# in those boards, and not in the settings.
_STARVED_SHARE = 0.25
# In air that is evenly lossy, near STARVED, any settings can seem a cure by chance. A cure must
# raise the delivery of a usual board by this much over that of the starved ones.
_LEAST_GAIN = 0.2
# Settings that end the starving are kept unless their estimated trial time is over this many times
# that of the defaults. The defaults' estimate is too low, because it uses mean delivery rates, and
# starved senders fall silent in bursts.
_BURST_PENALTY = 2
# Scan only half of the time, since some radios cannot advertise while they scan all the time. With
# an advertising interval of 20 ms plus Bluetooth's delay, a sender's successive packets fall in
# opposite halves of this scan interval, so one of them is heard.
_HALF_DUTY = {"scan_interval_ms": 50, "scan_window_ms": 25}
_QUICK_ADVERTISING = {"advertising_interval_ms": 20}


class Tuner:
    def __init__(self, fleet: Fleet, max_seconds: float, progress: Progress) -> None:
        self._fleet = fleet
        self._max_seconds = max_seconds
        self._progress = progress

    def first_round(self, options: NodeOptions) -> Calibration:
        """Choose the slot and radio settings, and return the probe's counts under them.

        The result's `options` are the ones that the rest of the job should use.
        """
        tried: list[Probe] = []
        channel = None
        for slot_ms in self._slots(options):
            tried.append(self._probe("finding the slot", options, slot_ms))
            if channel := _fastest_sustained(tried):
                break
        self._progress("finding the slot", 1, 1)
        last = tried[-1].channel
        if last.moving:  # Moving robots may be out of range only for now.
            return last
        if _is_starved(channel or last) and (tuned := self._alternative(options, channel or last)):
            return tuned
        if channel:
            return channel
        last = without_deaf_and_mute(self._fleet, last)
        return _fastest_sustained([*tried[:-1], Probe(last)]) or last

    def _slots(self, options: NodeOptions) -> list[int]:
        """The slot lengths to try, in ms, shortest first."""
        if options.slot_ms or options.motors:
            return [options.slot_ms or SAFE_SLOT_MS]
        least_ms = _SLOT_MS_PER_BOARD * len(self._fleet.require(2))
        return [
            *(ms for ms in FAST_SLOTS_MS if ms >= least_ms and options.fits_in(ms)),
            SAFE_SLOT_MS,
        ]

    def _probe(self, task: str, options: NodeOptions, slot_ms: int) -> Probe:
        fleet = self._fleet
        frame_s = options.slots_per_frame * slot_ms / 1000
        least = int(np.clip(_PROBE_SAMPLES / len(fleet.require(2)), *_PROBE_FRAMES))
        # Where connections are slow, probe for longer: that may save a second round.
        cheap_s = 0 if options.motors else min(_PROBE_SHARE * overhead_s(fleet), self._max_seconds)
        frames = max(least, int(cheap_s / frame_s))
        self._progress(Task(task, frames * frame_s + overhead_s(fleet)), 0, 1)
        return probe(fleet, options.model_copy(update={"slot_ms": slot_ms}), frames)

    def _alternative(self, options: NodeOptions, usual: Calibration) -> Calibration | None:
        """Try other radio settings in turn, until one leaves few senders starved.

        Returns the counts at that setting's best slot, or None if the defaults should stay.
        """
        cured: list[Calibration] = []
        for changes in self._changes(options):
            for slot_ms in self._slots(options):
                tried = self._probe("tuning the radio", options.model_copy(update=changes), slot_ms)
                gain = np.median(_best_links(tried.channel)) - np.quantile(
                    _best_links(usual), _STARVED_SHARE
                )
                if gain > _LEAST_GAIN and not (tried.overflowed or _is_starved(tried.channel)):
                    cured.append(tried.channel)
                    if min(cured, key=relative_trial_time) is not tried.channel:
                        break  # A still longer slot would only be slower.
            if cured:
                break
        self._progress("tuning the radio", 1, 1)
        best = min(cured, key=relative_trial_time, default=None)
        if best is None or relative_trial_time(best) > _BURST_PENALTY * relative_trial_time(usual):
            return None
        warn(tuning := _describe_tuning(usual, best))
        return best.model_copy(update={"tuning": tuning})

    def _changes(self, options: NodeOptions) -> list[dict[str, Any]]:
        """The changes of radio settings to try, in order. Values that the user set are kept."""
        boards = self._fleet.working
        if not all(board.can("radio") for board in boards):
            warn("many boards are barely heard. After `ssf flash`, other scans could be tried.")
            return []
        scans: list[dict[str, Any]] = []
        if options.scan_interval_ms is None and options.scan_window_ms is None:
            if options.advertising_interval_ms is None:
                scans.append(_HALF_DUTY | _QUICK_ADVERTISING)
            scans.append(_HALF_DUTY)  # For controllers that refuse so short an interval.
        keyed = any(board.identity and board.identity.keyed for board in boards)
        closed = [{"connectable": False}] if keyed and options.connectable is None else []
        return (
            scans[:1] + closed + [scan | each for scan in scans[:1] for each in closed] + scans[1:]
        )


def _best_links(channel: Calibration) -> Floats:
    """For each sender, the share of its packets that its best receiver got."""
    arrived, sent = channel.packets()
    return np.asarray((arrived / np.maximum(sent, 1)).max(axis=0))


def _is_starved(channel: Calibration) -> bool:
    return bool((_best_links(channel) < STARVED).mean() >= _STARVED_SHARE)


def _describe_tuning(usual: Calibration, tuned: Calibration) -> str:
    (interval_ms, window_ms, connectable) = tuned.options.radio
    settings = tuned.options.settings()
    before, after = (
        f"{np.quantile(_best_links(each), _STARVED_SHARE):.0%}" for each in (usual, tuned)
    )
    return (
        f"with the usual radio settings, a quarter of the boards got at most {before} of their "
        f"slots through. They now scan for {window_ms} ms in {interval_ms} and advertise every "
        f"{settings.interval_ms} ms in a slot of {settings.slot_ms}, which gives {after}."
    ) + ("" if connectable else " They take no connection in a trial, so no stop by air either.")


def _fastest_sustained(tried: list[Probe]) -> Calibration | None:
    """The counts of the first probe that had no overflow and delivered nearly as well as the next.

    Probes are in order of slot length. The last is compared with the share _NEAR_PERFECT.
    """
    boards = [id for id in tried[-1].channel.boards if all(id in it.channel.boards for it in tried)]
    shares = [_delivered(each.channel.only(boards))[0] for each in tried[1:]]
    shares.append(_NEAR_PERFECT * (1 - np.eye(len(boards))))
    for each, slower in zip(tried, shares, strict=True):
        # Ignore receivers whose scan stopped, since the slot is not to blame. But if half of the
        # boards or more had that trouble, count them all.
        sound = np.array([id not in each.dead_scans for id in boards])
        listeners = sound if 2 * sound.sum() > len(boards) else np.ones_like(sound)
        channel = each.channel.only(boards)
        if len(boards) > 1 and not each.overflowed and _keeps_up(channel, slower, listeners):
            return channel
    return None


def without_deaf_and_mute(fleet: Fleet, channel: Calibration) -> Calibration:
    """Exclude deaf and mute boards from the fleet, and return the calibration of the rest."""
    heard = channel.samples
    offered = channel.offered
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


def _delivered(channel: Calibration) -> tuple[Floats, float]:
    """Each link's samples as a share of the frames due, and the number of frames due.

    Dividing by the frames actually sent would hide a board that sends late.
    """
    options = channel.options
    due = channel.seconds / (options.slots_per_frame * options.settings().slot_ms / 1000)
    return channel.samples / due, due


def _keeps_up(channel: Calibration, slower: Floats, listeners: np.ndarray) -> bool:
    """Whether the swarm, each sender and each receiver deliver nearly as much as in `slower`."""
    shares, due = _delivered(channel)
    for axis, least in ((None, _UNCROWDED), (0, _SUSTAINED), (1, _SUSTAINED)):
        ours = due * shares[listeners].sum(axis)
        theirs = due * slower[listeners].sum(axis)
        # Half a Poisson standard deviation is allowed for chance.
        if not np.all((ours >= least * theirs - np.sqrt(theirs) / 2) & (ours > 0)):
            return False
    return True
