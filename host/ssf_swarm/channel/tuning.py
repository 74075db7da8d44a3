"""Chooses the boards' radio settings: the slot that gives the quickest trials, and how to scan.

Most swarms do well with the default settings, so only the slot is searched for. If many boards are
barely heard, or some are overloaded at every slot, other settings are tried.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ssf_swarm.errors import BoardError, Reason, warn
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.errors import OVERLOADED
from ssf_swarm.progress import Progress, Task
from ssf_swarm.theory.noise import Floats
from ssf_swarm.theory.problem import Sources

from .calibration import Calibration
from .estimate import at_best, estimate, expected_trial_s
from .measure import Probe, overhead_s, probe
from .options import SAFE_SLOT_MS, SLOTS_MS, NodeOptions, nominal_frame_s

_LEAST_S = 15  # The least total time to count, unless that falls outside _LEAST_FRAMES.
_LEAST_FRAMES = (40, 80)  # bounds on that time, in frames
_LEAST_S_A_BOARD = 0.5  # Collisions come in runs, so a larger swarm must count for longer.
# A probe is a short round that tests one slot length. Pairs are (least, most).
_PROBE_SAMPLES = 400  # samples that each board should collect in a probe
_PROBE_FRAMES = (16, 40)
# A probe is lengthened until its counting takes this share of a round's overhead.
_PROBE_SHARE = 0.25
# Slot time needed per board. With less, nearly a third of the 0.26 ms packets overlap another.
_SLOT_MS_PER_BOARD = 1.5
# With this much, a swarm sends at most 500 packets a second, which a Pico W can take.
_ROOMY_MS_PER_BOARD = 4
# One slot beats another only if its trials take under this share of the time.
_CLEARLY_QUICKER = 0.9
MOST_LATE = 0.05  # The share of slots that a board may begin late.
# A slot length is accepted if each board, as sender and as receiver, delivers this share of what it
# does at the next slower slot.
_SUSTAINED = 0.75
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
# A slot spans this many intervals of a scan that pauses. In a shorter one, losses depend on the
# phases of scan and slot, and so come in runs that a probe is too short to show.
_LEAST_SCANS = 2
# For boards that other advertisers overload. Short windows keep the bursts of work short.
_LIGHT_SCANS = [{"scan_interval_ms": 20, "scan_window_ms": ms} for ms in (10, 5, 3)]


def slots_to_try(options: NodeOptions, n: int) -> list[int]:
    """The slot lengths for n boards, in ms, shortest first."""
    slots = [ms for ms in SLOTS_MS if ms >= _SLOT_MS_PER_BOARD * n and options.fits_in(ms)]
    slots = slots or [SLOTS_MS[-1]]
    if options.slot_ms or options.motors:  # Moving robots' links change between probes.
        return [options.slot_ms or max(SAFE_SLOT_MS, slots[0])]
    return slots


def least_counting_s(frame_s: float, n: int) -> float:
    """The least time for which a calibration of n still boards counts, over all its rounds."""
    frames = float(np.clip(_LEAST_S / frame_s, *_LEAST_FRAMES))
    return max(frames * frame_s, _LEAST_S_A_BOARD * n)


def probe_frames(fleet: Fleet, options: NodeOptions, n: int, most_s: float) -> int:
    """How many frames a probe of n boards counts, at the slot that `options` sets."""
    least = int(np.clip(_PROBE_SAMPLES / n, *_PROBE_FRAMES))
    if options.motors:
        return least
    # Where connections are slow, probe for longer: that may save a second round.
    frame_s = nominal_frame_s(options)
    round_s = overhead_s(fleet)
    whole_s = least_counting_s(frame_s, n)
    cheap_s = max(_PROBE_SHARE * round_s, whole_s if whole_s < round_s else 0)
    return max(least, int(min(cheap_s, most_s) / frame_s))


class Tuner:
    def __init__(
        self, fleet: Fleet, max_seconds: float, progress: Progress, sources: Sources
    ) -> None:
        self._fleet = fleet
        self._max_seconds = max_seconds
        self._progress = progress
        self._expected_s = partial(expected_trial_s, sources=sources)

    def first_round(self, options: NodeOptions) -> Calibration:
        """Choose the slot and radio settings, and return the probe's counts under them.

        The result's `options` are the ones that the rest of the job should use.
        """
        tried: list[Probe] = []
        for slot_ms in self._slots(options):
            if tried and not self._is_worth_trying(slot_ms, tried):
                break
            tried.append(self._probe("finding the slot", options, slot_ms))
        self._progress("finding the slot", 1, 1)
        last = tried[-1]
        sustained = _sustained(tried)
        usual = self._best(sustained) or last.channel
        if last.overloaded and not sustained:
            if tuned := self._lighter_scan(options):
                return tuned
            warn(f"at least one board {OVERLOADED}")
        if last.channel.moving:  # Moving robots may be out of range only for now.
            return last.channel
        if (
            not last.overloaded
            and _is_starved(usual)
            and (tuned := self._alternative(options, usual))
        ):
            return tuned
        if not sustained:
            usual = without_deaf_and_mute(self._fleet, usual)
            tried[-1] = replace(last, channel=usual)
            sustained = _sustained(tried)
        # No slower probe has vouched for the last, but none has shown a fault in it either.
        slowest = [tried[-1].channel] if _is_in_time(last) else []
        return self._best(sustained + slowest) or usual

    def _best(self, channels: list[Calibration]) -> Calibration | None:
        """The quickest. Probes are rough, so a near tie goes to the cleaner, longer slot."""
        times_s = [self._trial_s(it) for it in channels]
        pairs = zip(channels, times_s, strict=True)
        near = [it for it, time_s in pairs if _CLEARLY_QUICKER * time_s <= min(times_s)]
        return max(near, key=lambda it: it.options.slot_ms or 0, default=None)

    def _trial_s(self, channel: Calibration) -> float:
        return self._expected_s(estimate([channel]))

    def _slots(self, options: NodeOptions) -> list[int]:
        return slots_to_try(options, len(self._fleet.require(2)))

    def _is_roomy(self, channel: Calibration) -> bool:
        """Whether this slot is so long that it cannot be what keeps a board from working."""
        roomy_ms = max(SAFE_SLOT_MS, _ROOMY_MS_PER_BOARD * len(channel.boards))
        return channel.options.settings().slot_ms >= roomy_ms

    def _is_worth_trying(self, slot_ms: int, tried: list[Probe]) -> bool:
        last = tried[-1].channel
        if not (sustained := _sustained(tried)):
            return not self._is_roomy(last)
        best_s = min(map(self._trial_s, sustained))
        improving = len(tried) == 1 or self._trial_s(last) <= best_s
        hoped_s = self._expected_s(at_best(estimate([last]), slot_ms))
        return improving and hoped_s < _CLEARLY_QUICKER * best_s

    def _probe(self, task: str, options: NodeOptions, slot_ms: int) -> Probe:
        fleet = self._fleet
        options = options.model_copy(update={"slot_ms": slot_ms})
        frames = probe_frames(fleet, options, len(fleet.require(2)), self._max_seconds)
        self._progress(Task(task, frames * nominal_frame_s(options) + overhead_s(fleet)), 0, 1)
        tried = probe(fleet, options, frames)
        if not _is_in_time(tried):
            fleet.last_status.clear()  # Settings that are given up do not count in a run's health.
        return tried

    def _quickest_cure(
        self, options: NodeOptions, changes: list[dict[str, Any]], cures: Callable[[Probe], bool]
    ) -> Calibration | None:
        """Try these changes in turn. Returns the counts at the best slot of the first cure."""
        if not all(board.can("radio") for board in self._fleet.working):
            warn("the boards' radios do badly. After `ssf flash`, other scans could be tried.")
            return None
        cured: list[Calibration] = []
        for changed in changes:
            slots = self._slots(options)
            least_ms = _LEAST_SCANS * changed.get("scan_interval_ms", 0)
            for slot_ms in [ms for ms in slots if ms >= least_ms] or slots:
                tried = self._probe("tuning the radio", options.model_copy(update=changed), slot_ms)
                if not tried.overloaded and cures(tried):
                    cured.append(tried.channel)
                    if min(cured, key=self._trial_s) is not tried.channel:
                        break  # A still longer slot would only be slower.
                elif tried.overloaded or self._is_roomy(tried.channel):
                    break
            if cured:
                break
        self._progress("tuning the radio", 1, 1)
        return self._best(cured)

    def _lighter_scan(self, options: NodeOptions) -> Calibration | None:
        """The counts under a scan that overloads no board, if the user has set none."""
        if options.scan_interval_ms or options.scan_window_ms:
            return None
        quick = {} if options.advertising_interval_ms else _QUICK_ADVERTISING
        changes = [scan | quick for scan in _LIGHT_SCANS]
        best = self._quickest_cure(options, changes, _is_in_time)
        return best and _tuned(
            best, "the boards were overloaded by the advertisements that they heard"
        )

    def _alternative(self, options: NodeOptions, usual: Calibration) -> Calibration | None:
        """The counts under settings that starve few senders, unless the defaults do better."""
        before = np.quantile(_best_links(usual), _STARVED_SHARE)

        def cures(tried: Probe) -> bool:
            gain = np.median(_best_links(tried.channel)) - before
            return bool(gain > _LEAST_GAIN) and not _is_starved(tried.channel)

        best = self._quickest_cure(options, self._changes(options), cures)
        if best is None or self._trial_s(best) > _BURST_PENALTY * self._trial_s(usual):
            return None
        return _tuned(
            best, f"a quarter of the boards got at most {before:.0%} of their slots through"
        )

    def _changes(self, options: NodeOptions) -> list[dict[str, Any]]:
        """The changes that may end starving, in order. Values that the user set are kept."""
        scans: list[dict[str, Any]] = []
        if options.scan_interval_ms is None and options.scan_window_ms is None:
            if options.advertising_interval_ms is None:
                scans.append(_HALF_DUTY | _QUICK_ADVERTISING)
            scans.append(_HALF_DUTY)  # For controllers that refuse so short an interval.
        keyed = any(board.identity and board.identity.keyed for board in self._fleet.working)
        closed = [{"connectable": False}] if keyed and options.connectable is None else []
        return (
            scans[:1] + closed + [scan | each for scan in scans[:1] for each in closed] + scans[1:]
        )


def _is_in_time(tried: Probe) -> bool:
    return not tried.overloaded and tried.late <= MOST_LATE


def _best_links(channel: Calibration) -> Floats:
    """For each sender, the share of its packets that its best receiver got."""
    return np.asarray(channel.delivery.max(axis=0))


def _is_starved(channel: Calibration) -> bool:
    return bool((_best_links(channel) < STARVED).mean() >= _STARVED_SHARE)


def _tuned(channel: Calibration, trouble: str) -> Calibration:
    """Say why and how the radio settings were changed, and keep that with the counts."""
    (interval_ms, window_ms, connectable) = channel.options.radio
    settings = channel.options.settings()
    tuning = (
        f"with the usual radio settings, {trouble}. They now scan for {window_ms} ms in "
        f"{interval_ms} and advertise every {settings.interval_ms} ms in a slot of "
        f"{settings.slot_ms}, which gives {np.quantile(_best_links(channel), _STARVED_SHARE):.0%}."
    ) + ("" if connectable else " They take no connection in a trial, so no stop by air either.")
    warn(tuning)
    return channel.model_copy(update={"tuning": tuning})


def _sustained(tried: list[Probe]) -> list[Calibration]:
    """The counts of each probe in which all boards kept up, and delivered nearly as in the next.

    Probes are in order of slot length. The last is compared with the share _NEAR_PERFECT.
    """
    found = []
    boards = [id for id in tried[-1].channel.boards if all(id in it.channel.boards for it in tried)]
    shares = [_delivered(each.channel.only(boards))[0] for each in tried[1:]]
    shares.append(_NEAR_PERFECT * (1 - np.eye(len(boards))))
    for each, slower in zip(tried, shares, strict=True):
        # Ignore receivers whose scan stopped, since the slot is not to blame. But if half of the
        # boards or more had that trouble, count them all.
        sound = np.array([id not in each.dead_scans for id in boards])
        listeners = sound if 2 * sound.sum() > len(boards) else np.ones_like(sound)
        channel = each.channel.only(boards)
        if len(boards) > 1 and _is_in_time(each) and _keeps_up(channel, slower, listeners):
            found.append(channel)
    return found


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
    due = channel.seconds / nominal_frame_s(options)
    return channel.samples / due, due


def _keeps_up(channel: Calibration, slower: Floats, listeners: np.ndarray) -> bool:
    """Whether each sender and each receiver deliver nearly as much as in `slower`."""
    shares, due = _delivered(channel)
    for axis in (0, 1):
        ours = due * shares[listeners].sum(axis)
        theirs = due * slower[listeners].sum(axis)
        # Half a Poisson standard deviation is allowed for chance.
        if not np.all((ours >= _SUSTAINED * theirs - np.sqrt(theirs) / 2) & (ours > 0)):
            return False
    return True
