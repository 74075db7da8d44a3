"""Builds a `Record` from a run's header and journal, even if the run was cut off.

A line that does not parse, or an entry that no run could have written, is counted as damaged.
"""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.channel.stretch import Stretch
from ssf_swarm.log import Log
from ssf_swarm.reference.history import EVENT, OVERWRITTEN, History, in_order
from ssf_swarm.reference.starts import UNDECIDED

from . import journal
from .header import Header, load_header
from .journal import Damaged, Entry, Incident, Times
from .record import Record, Trial

_LATE_S = 2.0  # How long after a trial's end an event may be, if a board was slow to end it.
# How far out of order a board's updates may seem, if they came in different fetches.
_CLOCK_SLACK_S = 0.5
_ROUNDING_S = 0.01  # The tolerance for times, which are stored to the millisecond.

_log = Log(__name__)


def load_record(folder: str | Path, *, trust: bool = False) -> Record:
    """Read a run's folder into arrays. With `trust`, a protocol file in it may be run."""
    folder = Path(folder)
    record = assemble(load_header(folder), journal.read_entries(folder))
    record.folder = folder
    record.trusted = trust
    return record


def assemble(header: Header, entries: Iterable[Entry | Damaged]) -> Record:
    builder = _RecordBuilder(header)
    for entry in entries:
        try:
            builder.add(entry)
        except _Impossible:
            _log.debug("skipped as damaged: %.300r", entry)
            builder.damaged += 1
    return builder.record()


class _Impossible(Exception):
    """The entry contradicts the header or an earlier entry."""


def _require(possible: object) -> None:
    if not possible:
        raise _Impossible


class _RecordBuilder:
    def __init__(self, header: Header) -> None:
        self.damaged = 0
        self._header = header
        self._plans = [header.plan]
        self._index = {board: i for i, board in enumerate(header.plan.boards)}
        protocol = header.plan.implementation
        self._opinions = {
            *range(protocol.opinions),
            *([UNDECIDED] if protocol.has_undecided else []),
        }
        self._trials: dict[int, Trial] = {}
        self._starts: dict[int, dict[str, journal.StartingState]] = {}
        self._present: dict[int, list[int]] = {}
        self._events = bytearray()
        # By (trial, board): the next update's expected window and earliest time.
        self._next: dict[tuple[int, str], tuple[int, float]] = {}
        self._held = Counter[tuple[int, str]]()  # By (trial, board): the events read so far.
        self._missing = 0
        # Each (trial, board) that had an incident. Its updates' order and counts are not checked.
        self._with_incident: set[tuple[int, str]] = set()
        self._incidents: list[Incident] = []
        self._stretches: dict[int, list[Stretch]] = {}
        self._positions: dict[int, list[list[list[float]]]] = {}
        self._position_times: dict[int, list[float]] = {}
        self._health = journal.HealthEntry(boards={})
        self._check: Calibration | None = None
        self._times: Times | None = None
        self._ending: str | None = None
        self._gaps: list[int] = []
        self._rounds: list[journal.RoundsEntry] = []
        self._torn = 0

    def add(self, entry: Entry | Damaged) -> None:
        match entry:
            case journal.ResumeEntry():
                self._resume(entry.trial)
                # Unparsable lines before a resume were cut off when the host was killed, so they
                # are not damage. If a finished trial lacks an entry, `_trial_end` notices.
                self.damaged = self.damaged - self._torn
                self._torn = 0
            case journal.UpdateEntry():
                self._update(entry)
            case journal.OverwriteEntry():
                _require(entry.time_s <= self._trial_of(entry).duration_s + _LATE_S)
                self._add_event(entry, OVERWRITTEN, (0, 0, 0, 0), False, ())
            case journal.PlanEntry():
                self._plan(entry)
            case journal.BatchEntry():
                _require(entry.trials.stop <= self._header.trials)
            case journal.TrialEntry():
                self._trial(entry)
            case journal.LinksEntry():
                self._links(entry)
            case journal.TrialEndEntry():
                self._trial_end(entry)
            case Incident():
                _require(entry.trial < self._header.trials)
                self._incidents.append(entry)
                self._with_incident.add((entry.trial, entry.board))
            case journal.PositionsEntry():
                _require(entry.trial in self._trials and len(entry.xy) == len(self._index))
                self._positions.setdefault(entry.trial, []).append(list(map(list, entry.xy)))
                self._position_times.setdefault(entry.trial, []).append(entry.time_s)
            case journal.RoundsEntry():
                self._rounds.append(entry)
            case journal.HealthEntry():
                self._health = entry
            case journal.CheckEntry():
                self._check = entry.calibration
            case Times():
                self._times = entry.after(self._times)
            case journal.EndEntry():
                self._ending = entry.reason
                self.damaged += entry.reason == "done" and len(self._present) < self._header.trials
            case Damaged():
                self._torn += entry.error is None
                raise _Impossible

    def record(self) -> Record:
        header = self._header
        plan = self._header.plan
        everything = in_order(np.frombuffer(self._events, EVENT))
        ended = max(self._present, default=-1) + 1
        first = np.zeros((ended, len(self._index), 2), np.int8)
        there = np.zeros((ended, len(self._index)), bool)
        for trial, present in self._present.items():
            for board, state in self._starts[trial].items():
                first[trial, self._index[board]] = state.opinion, state.weak
            # Count no board as present unless over half of them, and at least two, ran the trial.
            # The few that are left say nothing about the whole swarm.
            there[trial, present] = 2 * len(present) > max(2, len(self._starts[trial]))
        incidents = self._incidents + self._unrecorded_sensor_failures(ended)
        there[[it.trial for it in incidents if it.voids_trial and it.trial < ended]] = False
        trials = [self._trials.get(t, Trial(0, None, header.duration_s)) for t in range(ended)]
        durations_s = np.array([trial.duration_s for trial in trials])
        history = History(
            plan.protocol,
            plan.correct,
            float(durations_s.max()) if ended else header.duration_s,
            everything[everything["trial"] < ended],
            first,
            there,
            plan.implementation.goal,
            durations_s,
            plan.epochs,
            plan.scored,
        )
        return Record(
            header,
            history,
            everything,
            incidents=incidents,
            positions=self._positions,
            health=self._health.boards,
            check=self._check,
            ending=self._ending,
            # A damaged line also counts as missing, so take the larger count and not the sum.
            damaged_lines=max(self.damaged, self._missing),
            position_times=self._position_times,
            later_plans=self._plans[1:],
            trials=trials,
            stretches=self._stretches,
            times=self._times,
            rounds=self._rounds,
            exceptions=self._health.exceptions,
            gaps=[trial for trial in self._gaps if trial < header.trials],
        )

    def _unrecorded_sensor_failures(self, trials: int) -> list[Incident]:
        """Before 0.3.0, a board whose hook failed made up its readings, from no known time on."""
        if not self._header.plan.implementation.reads_sensor:
            return []
        unasked = {it.get("id") for it in self._header.boards if "hook_sha256" not in it}
        detail = "board {}: its hook failed during the run, and it then made up its readings."
        return [
            Incident(trial=trial, board=id, what="hook", detail=detail.format(id))
            for id, counters in self._health.boards.items()
            if id in unasked and counters.get("hook_failed")
            for trial in range(trials)
        ]

    def _resume(self, first: int) -> None:
        """Discard what was read of trial `first` and later ones, since they are run again."""
        _require(first > max(self._present, default=-1))
        events = np.frombuffer(self._events, EVENT)
        self._events = bytearray(events[events["trial"] < first].tobytes())
        self._incidents = [each for each in self._incidents if each.trial < first]
        by_trial = (self._trials, self._starts, self._stretches, self._positions)
        for table in (*by_trial, self._position_times):
            for trial in [trial for trial in table if trial >= first]:
                del table[trial]
        for key in [key for key in self._next if key[0] >= first]:
            del self._next[key], self._held[key]
            self._with_incident.discard(key)
        self._gaps = sorted({*self._gaps, first})
        self._ending = None

    def _plan(self, entry: journal.PlanEntry) -> None:
        same = (
            "boards",
            "protocol",
            "protocol_source",
            "preferences",
            "disturbances",
            "h",
            "groups",
        )
        _require(all(getattr(entry.plan, name) == getattr(self._plans[0], name) for name in same))
        _require(entry.number == len(self._plans))
        self._plans.append(entry.plan)

    def _trial(self, entry: journal.TrialEntry) -> None:
        header = self._header
        _require(entry.trial < header.trials and entry.trial not in self._trials)
        _require(entry.plan < len(self._plans) and entry.boards.keys() <= self._index.keys())
        _require(all(state.opinion in self._opinions for state in entry.boards.values()))
        duration_s = header.duration_s if entry.duration_s is None else entry.duration_s
        longest_s = self._plans[entry.plan].duration_s(header.start)
        _require(0 < duration_s <= max(header.duration_s, 2 * longest_s))
        self._trials[entry.trial] = Trial(entry.plan, entry.at_s, duration_s, entry.update_gap_s)
        self._starts[entry.trial] = entry.boards
        empty = entry.began_empty()
        for key in ((entry.trial, board) for board in entry.boards):
            self._next[key] = int(key in empty), 0.0

    def _update(self, entry: journal.UpdateEntry) -> None:
        key = (entry.trial, entry.board)
        trial = self._trial_of(entry)
        counts = entry.counts
        if key not in self._with_incident:
            (due, earliest_s) = self._next[key]
            plan = self._plans[trial.plan]
            _require(entry.window >= due)
            _require(earliest_s - _CLOCK_SLACK_S <= entry.time_s <= trial.duration_s + _LATE_S)
            _require(plan.schedule is not None or sum(counts) == sum(counts[: plan.d]) == plan.m)
            # A gap in the window numbers means that an earlier entry is missing. Keep this one.
            self.damaged += entry.window != due + entry.stands_for - 1
        self._add_event(entry, entry.window, counts, entry.wavered, entry.logged)
        self._next[key] = entry.window + 1, entry.time_s

    def _links(self, stretch: journal.LinksEntry) -> None:
        _require(stretch.trial in self._trials and len(stretch.counted) == len(self._index))
        earlier = self._stretches.get(stretch.trial, [])
        ends_s = earlier[-1].from_s + earlier[-1].seconds if earlier else 0
        duration_s = self._trials[stretch.trial].duration_s
        _require(abs(stretch.from_s - ends_s) < _ROUNDING_S)
        _require(stretch.from_s + stretch.seconds < duration_s + _ROUNDING_S)
        frames = 2 * (stretch.seconds + _LATE_S) / self._plans[0].calibration.frame_s
        _require(max(stretch.shown.max(), stretch.halves.max()) <= frames)
        self._stretches[stretch.trial] = [*earlier, stretch]

    def _trial_end(self, entry: journal.TrialEndEntry) -> None:
        trial = entry.trial
        present = entry.present
        _require(trial in self._trials and trial not in self._present)
        _require(set(present) <= self._starts[trial].keys() and len(set(present)) == len(present))
        if entry.entries is not None:
            found = sum(self._held[trial, board] for board in present)
            self._missing += abs(entry.entries - found - len(self._stretches.get(trial, [])))
        self._present[trial] = [self._index[board] for board in present]

    def _trial_of(self, entry: journal.UpdateEntry | journal.OverwriteEntry) -> Trial:
        _require((entry.trial, entry.board) in self._next)
        return self._trials[entry.trial]

    def _add_event(
        self,
        entry: journal.UpdateEntry | journal.OverwriteEntry,
        window: int,
        counts: tuple[int, ...],
        wavered: bool,
        logged: tuple[int, ...],
    ) -> None:
        _require(entry.opinion in self._opinions and len(logged) <= 4)
        where = (entry.trial, self._index[entry.board], window, entry.time_s)
        fields = (*where, counts, entry.weak, entry.opinion, wavered, (*logged, 0, 0, 0, 0)[:4])
        self._events += np.array(fields, EVENT).tobytes()
        self._held[entry.trial, entry.board] += 1
