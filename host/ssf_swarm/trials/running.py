"""Trials on boards: set their state, start them together, and record every update."""

import platform
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ssf_node.events import CAPACITY
from ssf_swarm.channel.rounds import measure
from ssf_swarm.errors import BoardError, InputError, SwarmError, warn
from ssf_swarm.files.output import check_unused
from ssf_swarm.fleet import commands
from ssf_swarm.fleet.base import Board, Fleet, Script
from ssf_swarm.fleet.stopping import leave_out, stop, stop_all
from ssf_swarm.planning.plan import Plan
from ssf_swarm.progress import Progress, quietly
from ssf_swarm.reference.model import initial_state, part_filled
from ssf_swarm.theory.problem import Start, check_choice, check_range

from .record import Header, Record, Recorder
from .uploading import NOT_CALIBRATED, check_plurality, configure, members, upload

MAX_TRIALS = 100_000
_POLL_S = 0.5
_SOURCE_GRACE_S = 10  # for a source that is being replugged
_CHECK_FRAMES = (60, 400)
_HEALTH = ("samples", "overflows", "radio_restarts", "radio_errors", "free_heap", "hook_failed")


@dataclass(frozen=True)
class Snapshot:
    """The swarm at one moment. None stands for what is not known, or outside any trial."""

    trial: int | None
    time_s: float
    correct: int | None
    opinions: dict[str, int | None]


def run(
    fleet: Fleet,
    plan: Plan,
    *,
    trials: int = 1,
    start: Start = "clean",
    seed: int = 0,
    out: str | Path | None = None,
    note: str = "",
    command: str = "",
    experiment: dict[str, Any] | None = None,
    progress: Progress = quietly,
    watch: Callable[[Snapshot], None] | None = None,
) -> Record:
    """Upload the plan, run trials, then measure the channel again to see whether it drifted.

    The record goes to the folder `out` as it is made, or stays in memory. `command` and
    `experiment` are kept in it as the way to repeat the run. On Ctrl-C or a failure the boards are
    stopped and the record is closed before the exception goes on.
    """
    check_run(plan.protocol, start, trials, seed, out)
    if plan.protocol == "ssf" and not fleet.answers_while_running:
        _check_events_fit(plan, start)
    configured = upload(fleet, plan)
    header = Header(
        kind=fleet.kind,
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        versions={name: version(name) for name in ("ssf-swarm", "numpy", "scipy")}
        | {"python": platform.python_version()},
        command=command,
        experiment=experiment,
        note=note.encode(errors="backslashreplace").decode(),
        seed=seed,
        start=start,
        trials=trials,
        duration_s=plan.duration_s(start),
        boards=[board.summary() for board in fleet.boards],
        plan=plan,
    )
    recorder = Recorder(header, None if out is None else Path(out))
    runner = _Runner(fleet, header, recorder, set(configured), watch)
    try:
        for trial in range(trials):
            progress("trials", trial, trials)
            runner.trial(trial)
        progress("trials", trials, trials)
        progress("checking the channel", 0, 1)
        runner.finish()
        progress("checking the channel", 1, 1)
    except BaseException as error:
        with suppress(SwarmError):
            stop_all(fleet)
        with suppress(SwarmError):  # The disk may be what failed.
            interrupted = isinstance(error, KeyboardInterrupt)
            recorder.add("end", reason="interrupted" if interrupted else f"failed: {error}")
        with suppress(SwarmError):
            recorder.close()
        raise
    recorder.close()
    return recorder.record()


def check_run(protocol: str, start: Start, trials: int, seed: int, out: str | Path | None) -> None:
    check_choice("start", start, Start)
    check_range("trials", trials, 1, MAX_TRIALS)
    check_range("seed", seed, 0, 2**63)
    if protocol == "sf" and part_filled(start):
        raise InputError("SF is not self-stabilizing: on boards it starts clean or wrong.")
    if out is not None:
        check_unused(Path(out))


def _check_events_fit(plan: Plan, start: Start) -> None:
    """The slowest board sets a trial's length, and the quickest updates more often in that time."""
    frames = plan.duration_s(start) / plan.calibration.frame_s
    samples = frames * plan.remedy.samples_per_frame(plan.calibration).max()
    if (updates := 1.05 * samples / plan.m + 1) > CAPACITY:
        raise InputError(
            f"a board could update {updates:.0f} times in a trial, and with no cable it keeps "
            f"only {CAPACITY} updates. Lower --windows, or raise --m."
        )


@dataclass
class _Log:
    """One board in one trial."""

    cursor: commands.Cursor
    window: int  # of its next update
    updates: list[commands.Update] = field(default_factory=list)


class _Runner:
    def __init__(
        self,
        fleet: Fleet,
        header: Header,
        recorder: Recorder,
        configured: set[Board],
        watch: Callable[[Snapshot], None] | None,
    ) -> None:
        self._fleet, self._header, self._plan = fleet, header, header.plan
        self._recorder, self._configured, self._watch = recorder, configured, watch
        self._boards = members(fleet, header.plan)
        self._lost: set[Board] = set()
        self._boots: dict[Board, int] = {}
        self._trial = 0

    def trial(self, trial: int) -> None:
        self._trial = trial
        fleet, duration_s = self._fleet, self._header.duration_s
        began, logs = self._begin()
        while (left := began + duration_s - fleet.clock.now()) > 1e-6:
            fleet.wait(min(left, _POLL_S))
            if fleet.answers_while_running:
                self._collect(logs, began)
            self._show(logs, fleet.clock.now() - began)
        fleet.wait(0.1)
        present = self._collect(logs, began, last=True)
        self._recorder.add("trial_end", trial=trial, present=[board.id for board in present])

    def finish(self) -> None:
        calibration = self._plan.calibration
        statuses = self._fleet.each(lambda _: commands.status(), self._boards)
        health = {
            board.id: {name: getattr(status, name) for name in _HEALTH}
            for board, status in statuses.items()
        }
        self._recorder.add("health", boards=health)
        frames = np.clip(calibration.seconds / calibration.frame_s / 3, *_CHECK_FRAMES)
        with suppress(BoardError):  # The trials are done; the verdict notes a missing check.
            check = measure(self._fleet, calibration.options, int(frames), list(statuses))
            self._recorder.add("check", calibration=check.model_dump())
        self._note_comings_and_goings()
        self._recorder.add("end", reason="done")

    def _begin(self) -> tuple[float, dict[Board, _Log]]:
        fleet, plan, header = self._fleet, self._plan, self._header
        rng = np.random.default_rng([header.seed, self._trial])
        state = initial_state(
            header.start, plan.sources.correct, plan.m, (1, len(plan.boards)), rng
        )
        memory = np.zeros((1, len(plan.boards), 4), int) if state.memory is None else state.memory
        place = {board: plan.boards.index(str(board.id)) for board in self._boards}

        def arm(board: Board, moment: float) -> Script[commands.Status]:
            i = place[board]
            yield from commands.stop()
            if board not in self._configured:
                yield from configure(board, plan)
                self._configured.add(board)
            yield from commands.set_state(state.weak[0, i], state.opinion[0, i], list(memory[0, i]))
            return (yield from commands.start(moment, header.duration_s))

        for last_try in (False, True):
            began, armed = fleet.together(arm, self._boards, header.duration_s)
            self._note_comings_and_goings()
            try:
                check_plurality(fleet, plan)
                break
            except BoardError:
                if last_try:
                    raise
                stop(fleet, armed)
                fleet.wait(_SOURCE_GRACE_S)
        states = {
            board.id: {"opinion": status.opinion, "weak": status.weak, "counts": status.counts}
            for board, status in armed.items()
        }
        self._recorder.add("trial", trial=self._trial, boards=states)
        for board, status in armed.items():
            self._note_boot(board, status.boot, "between trials")
        return began, {
            board: _Log(commands.Cursor(s.boot, s.events, s.opinion), int(not any(s.counts)))
            for board, s in armed.items()
        }

    def _collect(self, logs: dict[Board, _Log], began: float, last: bool = False) -> list[Board]:
        def fetch(board: Board) -> Script[None]:
            if last:  # A board that rebooted would not end by itself.
                yield from commands.stop()
            yield from commands.fetch_updates(logs[board].cursor, logs[board].updates)

        reached = list(self._fleet.each(fetch, logs))
        self._note_comings_and_goings()
        for board, log in logs.items():
            self._note_boot(board, log.cursor.boot, "and carried on with its stored settings")
            if log.cursor.missed:
                self._incident(board, "gap", f"{log.cursor.missed} events were overwritten unread")
                log.window += log.cursor.missed
                log.cursor.missed = 0
            for update in log.updates:
                self._recorder.add(
                    "update",
                    trial=self._trial,
                    board=board.id,
                    number=update.number,
                    window=log.window,
                    time_s=round(update.at - began, 3),
                    counts=update.counts,
                    weak=update.weak,
                    opinion=update.opinion,
                )
                log.window += 1
            log.updates.clear()
        return reached

    def _show(self, logs: dict[Board, _Log], time_s: float) -> None:
        fleet, plan = self._fleet, self._plan
        if fleet.tracker and plan.calibration.moving and time_s >= 0:
            seen = fleet.tracker()
            xy = np.round([seen[board] for board in plan.boards], 2).tolist()
            self._recorder.add("positions", trial=self._trial, time_s=round(time_s, 3), xy=xy)
        if self._watch and time_s >= 0:
            opinions: dict[str, int | None] = dict.fromkeys(plan.boards)
            opinions |= {str(b.id): log.cursor.opinion for b, log in logs.items() if b.ok}
            opinions |= {id: byte & 1 for id, byte in fleet.overheard().items() if id in opinions}
            self._watch(Snapshot(self._trial, time_s, plan.sources.correct, opinions))

    def _note_boot(self, board: Board, boot: int, detail: str) -> None:
        if self._boots.setdefault(board, boot) != boot:
            self._boots[board] = boot
            self._incident(board, "rebooted", f"{board} rebooted {detail}.")

    def _note_comings_and_goings(self) -> None:
        for stray in leave_out(self._fleet, self._plan.boards, NOT_CALIBRATED):
            self._incident(stray, "lost", str(stray.error))
            warn(str(stray.error))
        for board in self._boards:
            if board.error and board not in self._lost:
                self._lost.add(board)
                self._incident(board, "lost", board.error)
                warn(board.error)
            elif board.ok and board in self._lost:
                self._lost.remove(board)
                self._incident(board, "rejoined", f"{board} answers again.")

    def _incident(self, board: Board, what: str, detail: str) -> None:
        self._recorder.add("incident", trial=self._trial, board=board.id, what=what, detail=detail)
