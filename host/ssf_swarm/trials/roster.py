"""Tracks which boards take part in a run, and records incidents such as losses and reboots."""

from collections.abc import Container, Mapping
from dataclasses import replace

from ssf_swarm.channel.measure import stranger_warning
from ssf_swarm.channel.stretch import Stretch, cut_off
from ssf_swarm.errors import BoardError, Reason, warn
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.control.batch_log import Batch, TrialLog
from ssf_swarm.fleet.control.replies import Status
from ssf_swarm.fleet.stop import leave_out, restart
from ssf_swarm.planning.plan import Plan
from ssf_swarm.records.journal import Incident
from ssf_swarm.records.writer import Recorder

from .hooks import restart_hooks
from .upload import NOT_CALIBRATED, check_plurality, members

_REMEMBERED_TRIALS = 12  # How many recent trials are searched for a board that nobody hears.


class Roster:
    def __init__(self, fleet: Fleet, recorder: Recorder) -> None:
        self._fleet = fleet
        self._recorder = recorder
        self._plan = recorder.header.plan
        self.boards = members(fleet, self._plan)
        """The boards still asked to run, whether or not they answer at the moment."""
        self.trial = 0
        """The trial under which new incidents are recorded."""
        self._lost: set[Board] = set()
        self._boots: dict[Board, int] = {}
        self._faults: list[str] = []
        self._restarted: set[Board] = set()
        self._dead_air = False
        self._recent: list[Stretch] = []

    def note_lost_and_rejoined(self, among: Container[Board] | None = None) -> None:
        for stray in leave_out(self._fleet, self._plan.boards, NOT_CALIBRATED):
            self._record_and_warn(stray, "lost", str(stray.error))
        for board in (it for it in self.boards if among is None or it in among):
            if board.error and board not in self._lost:
                self._lost.add(board)
                self._record_and_warn(board, "lost", board.error)
            elif board.ok and board in self._lost:
                self._lost.remove(board)
                self._record(board.id, "rejoined", f"{board} answers again.")

    def note_boots(self, batches: Mapping[Board, Batch]) -> None:
        for board, batch in batches.items():
            if self._boots.setdefault(board, batch.boot) != batch.boot:
                self._boots[board] = batch.boot
                self._record_and_warn(board, "rebooted", f"{board} rebooted between trials.")

    def note_absence(self, board: Board, batch: Batch, status: Status | None) -> None:
        """Record why a board that was given this trial has no complete log of it."""
        if batch.fault:
            # Another trial would wipe the fault from its status.
            self.boards = [other for other in self.boards if other is not board]
            fault = replace(batch.fault, file=self._plan.group_of(board.id).protocol.name)
            self._faults.append(f"{board} stopped its protocol: {fault}")
            self._record_and_warn(board, "fault", self._faults[-1])
        elif batch.rebooted:
            del self._boots[board]
            error = status and status.error
            why = f" Before that, {error}" if error and error.boot == batch.boot else ""
            detail = f"{board} rebooted, and lost the log of its trials.{why}"
            self._record_and_warn(board, "rebooted", detail)
        elif batch.full:
            self._record_and_warn(board, "gap", f"{board} ran out of room for its log.")
        elif board.ok:
            self._record_and_warn(board, "missed", f"{board} did not keep its timetable.")

    def strangers_in(self, logs: Mapping[str, TrialLog], plan: Plan) -> list[str]:
        """Record and return the senders that were heard in a trial, but are unknown to the plan."""
        heard = {
            sender
            for log in logs.values()
            for stretch in log.stretches
            for sender, halves in stretch.counts.links.items()
            if any(halves)
        }
        strangers = sorted(heard - {*plan.boards, *plan.ignored})
        for stranger in strangers:
            self._record(stranger, "stranger", stranger_warning(stranger))
        return strangers

    def note_dead_air(self, trial: list[Stretch]) -> None:
        """Warn when no board heard any other in a trial, unless the previous trial was the same."""
        dead = any(part.offered.any() for part in trial) and not any(p.halves.any() for p in trial)
        if dead and not self._dead_air:
            warn(f"no board heard any other in trial {self.trial}. Look for what blocks the air.")
        self._dead_air = dead

    def remember(self, stretches: list[Stretch]) -> None:
        since = self.trial - _REMEMBERED_TRIALS
        self._recent = [part for part in self._recent + stretches if part.trial > since]

    def mute_boards(self) -> list[Board]:
        """The boards that no other has heard lately, unless they were restarted for that before."""
        silent = {self._plan.boards[i] for i in cut_off(self._recent)[0]}
        return [it for it in self.boards if it.id in silent and it not in self._restarted]

    def restart_mute_boards(self) -> None:
        """The Pico's Bluetooth stack, BTstack, sometimes stops advertising."""
        mute = self.mute_boards()
        self._restarted.update(mute)
        for board in restart(self._fleet, mute) if mute else []:
            self._boots.pop(board, None)
            self._record_and_warn(
                board, "rebooted", f"no board heard {board}, so it was restarted."
            )

    def restart_hooks(self, ids: list[str]) -> None:
        """Restart these boards, which have dropped their hook, so that later trials can count."""
        if boards := [board for board in self.boards if board.id in ids and board.ok]:
            for board in restart_hooks(self._fleet, boards):
                self._boots.pop(board, None)

    def check_quorum(self) -> None:
        """Raise if, after faults, under two boards remain or the correct sources are outvoted."""
        check_plurality(self._fleet, self._plan)
        plan = self._plan
        left = {board.id for board in self.boards if board.ok}
        prefer = [p for id, p in zip(plan.boards, plan.preferences, strict=True) if id in left]
        outvoted = plan.to_reach is None and prefer.count(plan.correct) <= prefer.count(
            1 - plan.correct
        )
        if self._faults and (len(left) < 2 or outvoted):
            raise BoardError(
                f"too few boards are left to go on. {self._faults[0]}", Reason.USER_CODE_RAISED
            )

    def _record(self, board: str | None, what: str, detail: str) -> None:
        self._recorder.add(Incident(trial=self.trial, board=str(board), what=what, detail=detail))

    def _record_and_warn(self, board: Board, what: str, detail: str) -> None:
        self._record(board.id, what, detail)
        warn(detail)
