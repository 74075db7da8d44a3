"""Runs trials in batches: send each board a timetable, wait, fetch the logs, and replan."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ssf_swarm.channel.estimate import LEAST_FRAMES
from ssf_swarm.channel.measure import measure, stranger_warning
from ssf_swarm.errors import BoardError, logged, warn
from ssf_swarm.fleet.base import MOST_DRIFT_S, Fleet
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.control import batches, commands, legacy
from ssf_swarm.fleet.control.batch_log import Batch
from ssf_swarm.fleet.control.batches import MAX_NUMBER
from ssf_swarm.fleet.control.clock_sync import CRYSTAL, BoardClock
from ssf_swarm.fleet.control.replies import Status
from ssf_swarm.fleet.control.timetable import Timetable
from ssf_swarm.fleet.conversation import Script
from ssf_swarm.fleet.stop import stop
from ssf_swarm.log import Log
from ssf_swarm.planning.plan import Plan
from ssf_swarm.planning.replan import Replanner
from ssf_swarm.progress import LONG_S, Progress, Task, spoken
from ssf_swarm.records import journal
from ssf_swarm.records.journal import BatchEntry
from ssf_swarm.records.record import Record
from ssf_swarm.records.writer import Recorder
from ssf_swarm.snapshot import Watch

from .batch_writer import BatchWriter
from .collecting import Collector, Fetch, NextBatch
from .health import health_entry
from .hooks import ask_about_hooks
from .layout import TrialLayout, lay_out
from .roster import Roster
from .snapshots import SnapshotSource
from .upload import configure

_POLL_S = 0.5  # How often to update the progress and, by cable, fetch the logs.
_SOURCE_GRACE_S = 10  # The wait before a second try to start, in case a source is being replugged.
_CHECK_FRAMES = (60, 400)  # The fewest and most frames of the closing calibration.
# A batch lasts up to this many times its connection overhead, for each value of `replan`. Longer
# batches waste less time, and shorter ones let the plan follow the channel sooner.
_BATCH_OVERHEADS = {"auto": 4, "never": 10}

NextRun = Callable[[], NextBatch | None] | None
"""Called as a run's last batch ends. It may open the next run, and return its first batch."""

_log = Log(__name__)


@dataclass(frozen=True)
class _Given:
    """A batch that the boards have."""

    layout: TrialLayout
    trials: range
    began: float
    period_s: float
    """The time from one trial's start to the next."""
    tables: dict[str, Timetable]
    sent: dict[Board, Batch]


class BatchLoop:
    def __init__(
        self, fleet: Fleet, recorder: Recorder, progress: Progress, watch: Watch | None
    ) -> None:
        self._fleet = fleet
        self.recorder = recorder
        self._header = recorder.header
        self._statuses: dict[Board, Status] = {}
        self._progress = progress
        self._snapshots = SnapshotSource(fleet, recorder, watch, self._statuses)
        self._roster = Roster(fleet, recorder)
        self._replanner = Replanner(self._header.plan) if self._header.replan == "auto" else None
        self._layout = lay_out(self._header.plan, self._header.start, self._header.seed)
        self._plan_number = 0
        self._configured: set[Board] = set()
        self._clocks = defaultdict[Board, BoardClock](BoardClock)
        self._first_began: float | None = None
        self._coming: _Given | None = None  # Given to the boards, and not yet in the journal.
        self._running: tuple[_Given, BatchWriter] | None = None
        # How far into the running batch the boards are known to have run without being stopped.
        self._undisturbed_s = 0.0
        self.done = 0
        self.trials_s = self._earlier_s = 0.0

    @property
    def shares_connections(self) -> bool:
        """Whether one connection may fetch a batch and give the next.

        Not if the user's code could have failed, which calls for a remedy between the two.
        """
        boards = self._roster.boards
        has_file = any(it.text_for_boards for it in self._header.plan.mixture.protocols)
        has_hook = any(board.hook and board.hook.present for board in boards)
        return not (
            self._fleet.answers_while_running or has_file or has_hook or legacy.among(boards)
        )

    def give_first_batch(self, fetch: Fetch) -> None:
        """Start this run early. Each connection first runs `fetch`, which ends the previous run."""
        self._give(self.done, fetch)
        self._announce()

    def go_on(self, record: Record, plan: Plan) -> None:
        """Prepare to resume `record`: continue after its last finished trial, with this plan."""
        self.done = record.history.trials
        self._plan_number = len(record.later_plans)
        self._earlier_s = sum((it.at_s or 0) + it.duration_s for it in record.trials[-1:])
        self._replanner = self._replanner and Replanner(plan)
        self._adopt(plan)

    def left_s(self) -> float:
        left = self._header.trials - self.done
        size = len(self._trials_from(self.done))
        return left * self._layout.duration_s + math.ceil(left / max(1, size)) * self._overhead_s()

    def run(self, next_run: NextRun = None) -> None:
        advised = False
        while self.done < self._header.trials:
            if not advised and (left_s := self.left_s()) > LONG_S:
                advised = True
                warn(f"the trials will take about {spoken(left_s)}. {_shorter(self._header.plan)}")
            self._progress(Task("trials", self.left_s()), self.done, self._header.trials)
            if not self._running:
                self._give(self.done, None)
                self._announce()
            assert self._running
            given, writer = self._running
            self._wait_for(given, writer)
            self._collect(given, self._following(given, next_run))
            self._record(given, writer)
        self._progress("trials", self.done, self.done)
        self.recorder.add(health_entry(self._statuses, self._fleet.last_status))
        self._fleet.last_status |= self._statuses
        if legacy.among(self._roster.boards):
            self._check_the_channel()
        self._roster.note_lost_and_rejoined()

    def fetch_finished(self) -> None:
        """After an interruption, record the trials that had ended. The boards are stopped."""
        if not self._running:
            return
        given, writer = self._running
        sent = given.sent
        if len(given.trials) > 1 or any(it.progress == "done" for it in sent.values()):
            if not self._fleet.answers_while_running:
                warn("fetching the trials that ended. Ctrl-C again leaves them for `ssf fetch`.")
            unread = [board for board in sent if sent[board].progress != "done"]
            self._fleet.each(lambda board: sent[board].fetch(self._clocks[board]), unread)
            ask_about_hooks(self._fleet, sent)
            writer.copy_events(by_id := _by_id(sent))
            left = given.trials[self.done - given.trials.start :]
            writer.end_those_done(left, by_id, self._undisturbed_s)

    def _overhead_s(self) -> float:
        fleet = self._fleet
        if fleet.answers_while_running:
            return fleet.lead_s()
        if self.shares_connections:
            return fleet.lead_for(long_scripts=len(self._roster.boards))
        return fleet.lead_s() + fleet.round_s()

    def _trials_from(self, first: int) -> range:
        """A batch's trials: as many as _BATCH_OVERHEADS, clock drift and log space allow."""
        left = range(first, self._header.trials)
        if legacy.among(self._roster.boards):
            return left[:1]
        longest_s = min(
            _BATCH_OVERHEADS[self._header.replan] * self._overhead_s(), MOST_DRIFT_S / (2 * CRYSTAL)
        )
        size = max(1, int(longest_s / self._layout.duration_s))
        # Go up to 30% over: a few left-over trials would cost as many connections as a full batch.
        return self._layout.most(left if len(left) <= 1.3 * size else left[:size])

    def _following(self, given: _Given, next_run: NextRun) -> NextBatch | None:
        """The batch to give in the connections that fetch this one, if any."""
        if not self.shares_connections or self._roster.mute_boards():
            return None
        if given.trials.stop == self._header.trials:
            return next_run() if next_run else None
        return NextBatch(self._roster.boards, partial(self._give, given.trials.stop))

    def _wait_for(self, given: _Given, writer: BatchWriter) -> None:
        fleet = self._fleet
        trials, sent = given.trials, given.sent
        ends = given.began + (len(trials) - 1) * given.period_s + given.layout.duration_s
        after_s = self.left_s() - (ends - given.began) - fleet.lead_s()
        self._snapshots.follow(given.layout.plan)
        while (left_s := ends - fleet.clock.now()) > 1e-6:
            fleet.wait(min(left_s, _POLL_S))
            asked_at = fleet.clock.now()
            if fleet.answers_while_running:
                fleet.each(lambda board: sent[board].fetch(self._clocks[board]), sent)
                writer.copy_events(_by_id(sent))
                self._roster.note_lost_and_rejoined()
            if (since_s := fleet.clock.now() - given.began) >= 0:
                self._undisturbed_s = since_s
                place = min(int(since_s / given.period_s), len(trials) - 1)
                into_s = since_s - place * given.period_s
                self._snapshots.look(trials[place], into_s, sent, place, asked_at)
                done = trials.start + min(since_s / given.period_s, len(trials))
                self._progress(Task("trials", max(0, after_s) + left_s), done, self._header.trials)
        self._undisturbed_s = math.inf
        fleet.wait(max(0.1, fleet.skew_s(ends - given.began) if len(trials) > 1 else 0))

    def _give(self, first: int, fetch: Fetch | None) -> None:
        """Give each board its timetable from trial `first` on, after any `fetch`."""
        fleet = self._fleet
        roster = self._roster
        layout = self._layout
        plan = layout.plan
        trials = self._trials_from(first)
        if not fetch:
            roster.trial = first
        _log.info("trials %d to %d", trials[0], trials[-1])
        pause_s = round(fleet.skew_s(len(trials) * layout.duration_s) + plan.calibration.frame_s, 3)
        tables = dict(zip(plan.boards, layout.timetables(trials, pause_s), strict=True))

        fetched = fetch.boards if fetch else set()

        def arm(board: Board, moment: float) -> Script[Batch]:
            if fetch:
                yield from fetch.script(board)
            if board not in self._configured:
                if board not in fetched:
                    yield from commands.stop()
                yield from configure(board, plan)
                self._configured.add(board)
            table = tables[str(board.id)]
            clock = self._clocks[board]
            room = layout.log_bytes(table)
            return (yield from batches.send(board, table, _number(moment), moment, clock, room))

        # After a start that came too late, some boards cannot be reached until the batch has ended.
        is_closed = legacy.among(roster.boards) or plan.calibration.options.connectable is False
        away_s = len(trials) * (layout.duration_s + pause_s) if is_closed else 0
        unconfigured = set(roster.boards) - self._configured
        long_scripts = len(fetched | unconfigured if plan.per == "link" else fetched)
        for last_try in (False, True):
            began, sent = fleet.together(arm, roster.boards, away_s, long_scripts)
            if not fetch:  # Otherwise that is noted with the batch that was fetched.
                roster.note_lost_and_rejoined()
            try:
                roster.check_quorum()
                break
            except BoardError:
                if last_try or not any(board.error for board in roster.boards):
                    raise
                stop(fleet, sent)
                fleet.wait(_SOURCE_GRACE_S)
        self._coming = _Given(layout, trials, began, layout.duration_s + pause_s, tables, sent)

    def _announce(self) -> None:
        """Record the batch that was last given, and how each of its trials starts."""
        given, self._coming = self._coming, None
        assert given
        layout = given.layout
        if self._first_began is None:
            self._first_began = given.began - self._earlier_s
        begins_s = given.began - self._first_began + given.period_s * np.arange(len(given.trials))
        about = BatchEntry(
            number=_number(given.began),
            first=given.trials.start,
            begins_s=begins_s.round(3).tolist(),
            duration_s=layout.duration_s,
            cuts_s=list(layout.cuts_s),
        )
        writer = BatchWriter(self.recorder, about)
        self.recorder.add(about)
        for place, trial in enumerate(given.trials):
            states = {id: vars(given.tables[id].starts[place]) for id in _by_id(given.sent)}
            entry = journal.TrialEntry(
                trial=trial,
                plan=self._plan_number,
                at_s=about.begins_s[place],
                duration_s=layout.duration_s,
                update_gap_s=layout.gap_s,
                boards={id: journal.StartingState(**state) for id, state in states.items()},
            )
            writer.began_empty |= entry.began_empty()
            self.recorder.add(entry)
        self._roster.trial = given.trials.start
        self._roster.note_lost_and_rejoined()
        self._roster.note_boots(given.sent)
        self._running = (given, writer)
        self._undisturbed_s = 0.0

    def _collect(self, given: _Given, following: NextBatch | None) -> None:
        plan = given.layout.plan
        # The verdict needs the radio's latency only where a window is not many frames long.
        is_last = given.trials.stop == self._header.trials
        needs_latency = plan.h != "all" or (is_last and plan.window_frames < LEAST_FRAMES)
        counts_rounds = needs_latency and all(board.can("rounds") for board in given.sent)
        Collector(
            self._fleet,
            self.recorder,
            given.sent,
            self._clocks,
            self._statuses,
            is_last,
            counts_rounds,
        ).collect(following)

    def _record(self, given: _Given, writer: BatchWriter) -> None:
        """Record the logs of a finished batch, and replan if trials remain."""
        trials, sent = given.trials, given.sent
        roster = self._roster
        plan = self._layout.plan
        roster.note_lost_and_rejoined(among=sent)
        by_id = _by_id(sent)
        unexplained = set(sent)
        strangers = set[str]()
        counted = []
        for trial in trials:
            writer.copy_events(by_id, trial)  # A trial at a time, in case the disk fills up.
            roster.trial = trial
            logs = writer.present(trial, by_id)
            for board in [board for board in sent if board in unexplained and board.id not in logs]:
                roster.note_absence(board, sent[board], self._statuses.get(board))
                unexplained.remove(board)
            strangers.update(roster.strangers_in(logs, given.layout.plan))
            writer.note_failed_hooks(trial, by_id)
            writer.end(trial, logs, stretches := writer.stretches(trial, logs))
            self.done = trial + 1
            self.trials_s = self.trials_s + writer.sent.duration_s
            counted += stretches
            roster.note_dead_air(stretches)
            if self._replanner and stretches:
                self._replanner.add(stretches)
        strangers -= {*plan.ignored}  # Those that the batch before this one has shown already.
        for stranger in sorted(strangers):
            warn(stranger_warning(stranger))
        roster.remember(counted)
        self._running = None
        if self._coming:
            self._announce()
        elif self.done < self._header.trials:
            roster.restart_mute_boards()
            roster.restart_hooks(writer.with_failed_hooks(by_id))
        if (self._running[0].trials.stop if self._running else self.done) < self._header.trials:
            better = self._replanner.replan() if self._replanner and counted else None
            if better or strangers:
                ignored = sorted({*plan.ignored, *strangers})
                self._adopt((better or plan).model_copy(update={"ignored": ignored}))

    def _adopt(self, plan: Plan) -> None:
        self._layout = lay_out(plan, self._header.start, self._header.seed)
        self._plan_number += 1
        self._configured.clear()
        self.recorder.add(journal.PlanEntry(number=self._plan_number, plan=plan))
        _log.info("plan %d has m = %d", self._plan_number, plan.m)

    def _check_the_channel(self) -> None:
        """Calibrate again to detect drift, for boards that count no links during trials."""
        calibration = self._header.plan.calibration
        frames = int(np.clip(calibration.seconds / calibration.frame_s / 3, *_CHECK_FRAMES))
        self._progress(Task("checking the channel", frames * calibration.frame_s), 0, 1)
        # A failure is only logged: the trials are done, and the verdict notes a missing check.
        with logged(_log, "the closing calibration", BoardError):
            boards = [board for board in self._roster.boards if board.ok]
            check = measure(self._fleet, calibration.options, frames, boards)
            self.recorder.add(journal.CheckEntry(calibration=check))
        self._progress("checking the channel", 1, 1)


def _shorter(plan: Plan) -> str:
    """Advice on how to make the trials take less time."""
    ways = ["run fewer --trials"]
    if plan.seconds:
        ways.append("lower --seconds")
    elif plan.holds_m:
        ways.append("lower --m")
    elif plan.artificial == "paper":
        ways.append("use --artificial tight, whose m is far smaller than the paper's")
    else:
        ways += ["add sources with --s1", "lower --target", "improve the weakest links"]
    return f"To shorten them, {', '.join(ways[:-1])}, or {ways[-1]}."


def _number(moment: float) -> int:
    """The batch number, from its start time. `ssf fetch` recognises the batch by it."""
    return round(1000 * moment) % MAX_NUMBER + 1


def _by_id(sent: dict[Board, Batch]) -> dict[str, Batch]:
    return {str(board.id): batch for board, batch in sent.items()}
