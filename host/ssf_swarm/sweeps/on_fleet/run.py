"""Runs a sweep's points in turn on one fleet, and goes on when a point or a board fails.

Each repeat shuffles the points, so that a room's drift is not taken for an effect, and shuffles the
boards, of which a point takes the first n. The first of those are its sources.
"""

import random
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from time import monotonic

from pydantic_core import to_jsonable_python

from ssf_swarm.channel.measure import cancel_early_round
from ssf_swarm.config.loader import Layer
from ssf_swarm.errors import BoardError, InputError, Reason, logged, warn
from ssf_swarm.experiment.connect import open_boards
from ssf_swarm.experiment.early import begin_calibration, meet_and_calibrate
from ssf_swarm.experiment.job import open_plan, plan_on, prepare_boards
from ssf_swarm.experiment.settings import Experiment
from ssf_swarm.files.host_log import host_log
from ssf_swarm.files.output import holds_results
from ssf_swarm.files.schema import validated
from ssf_swarm.fleet.base import Fleet, WallClock
from ssf_swarm.fleet.board import Board, HookState
from ssf_swarm.fleet.deploy.ota import update
from ssf_swarm.fleet.stop import stop, stop_all
from ssf_swarm.log import Log
from ssf_swarm.progress import Progress, Task, quietly
from ssf_swarm.records.header import load_header
from ssf_swarm.records.record import Record
from ssf_swarm.signals import interruptible, shielded
from ssf_swarm.snapshot import Watch
from ssf_swarm.sweeps.columns import Outcome
from ssf_swarm.sweeps.folder import SweepFolder, SweepRun, has_only_this_code
from ssf_swarm.sweeps.measure import outcome_of, seed_of
from ssf_swarm.sweeps.study import INDEX
from ssf_swarm.trials.batch_loop import BatchLoop
from ssf_swarm.trials.collecting import Fetch, NextBatch
from ssf_swarm.trials.resume import resume, take_over
from ssf_swarm.trials.run import finish_run
from ssf_swarm.virtual.scene import Scene

from .calibrations import SharedCalibrations
from .check import check_fleet, whole_size

# Guesses for the first estimate of a sweep's length. Later estimates are scaled by the ratio of the
# time taken to the time guessed.
_USUAL_TRIAL_S = 6
_USUAL_CALIBRATION_S = 25

_log = Log(__name__)


def open_fleet(folder: SweepFolder, boards: str | None, stack: ExitStack) -> Fleet:
    """By default the sweep's own `boards`, or those that the folder which it came from ran on."""
    asked = next(iter(folder.runs.values())).experiment
    before = folder.study.fleet
    room = asked.room()
    if not boards and room == Scene() and "scene" in before:
        room = validated(Scene, before["scene"], folder.path / INDEX)
    own = asked.boards if "boards" in asked.model_fields_set else "auto"
    # Simulated boards get another seed when resumed, or they would repeat their random numbers.
    seed = folder.sweep.seed + len(folder.finished)
    named = boards or before.get("boards", own)
    meet = partial(_meet, folder)
    return stack.enter_context(open_boards(named, seed=seed, scene=room, meet=meet))


def _meet(folder: SweepFolder, fleet: Fleet) -> None:
    """Only a new sweep calibrates at once: the boards may hold the last trials of an old one."""
    first = _queue(folder)[0]
    if folder.finished or folder.was_begun(first):
        return
    if asked := SharedCalibrations(folder, fleet, quietly).to_begin_early(first):
        with suppress(InputError):  # Boards' names are not known yet, so the sweep checks again.
            check_fleet(folder, fleet)
            meet_and_calibrate(asked, fleet)


def _queue(folder: SweepFolder) -> list[SweepRun]:
    """The waiting runs in order. One that was cut off is first, while the boards hold its logs."""
    return sorted(
        folder.waiting(),
        key=lambda run: (
            not folder.was_begun(run),
            run.repeat,
            _shuffle_key(folder, run.repeat, run.key),
        ),
    )


def _shuffle_key(folder: SweepFolder, repeat: int, name: str) -> float:
    """A random sort key for `name`, which does not change if the sweep is edited or resumed."""
    return random.Random(f"{folder.sweep.seed} {repeat} {name}").random()


@dataclass(frozen=True)
class _OpenRun:
    run: SweepRun
    boards: list[Board]
    loop: BatchLoop


class FleetSweep:
    def __init__(
        self, folder: SweepFolder, fleet: Fleet, progress: Progress, watch: Watch | None
    ) -> None:
        self._folder = folder
        self._fleet = fleet
        self._report = progress
        self._in_real_time = isinstance(fleet.clock, WallClock)
        self._watch = watch
        self._calibrations = SharedCalibrations(folder, fleet, self._progress)
        self._named: set[Board] = set()
        self._boards = fleet.boards
        self._next_in_queue: SweepRun | None = None
        self._opened_early: _OpenRun | None = None
        """The next run, if its record was begun as the present one ended."""

    def run(self) -> None:
        folder = self._folder
        fleet = self._fleet
        check_fleet(folder, fleet)
        queue = _queue(folder)
        folder.fleet = to_jsonable_python(fleet.opened_with)
        folder.begin()
        guesses_s = [self._guess_s(run) for run in queue]
        began = monotonic()
        total = len(folder.runs)
        done = len(folder.finished)
        pace = 1.0 if self._in_real_time else 0.0
        ended = ""
        with host_log(folder.path), ExitStack() as stack:
            stack.callback(self._stop_the_early_run)
            for place, run in enumerate(queue):
                self._next_in_queue = next(iter(queue[place + 1 :]), None)
                label = run.label(folder.sweep)
                task = Task("points", pace * sum(guesses_s[place:]), ended, label)
                self._report(task, done + place, total)
                try:
                    folder.keep(run, self._measure(run), {})
                except (BoardError, InputError) as error:
                    cancel_early_round(fleet)
                    folder.fail(run, str(error))
                pace = (monotonic() - began) / sum(guesses_s[: place + 1])
                ended = label
        self._report(Task("points", 0, ended), total, total)

    def _progress(self, task: str, done: float, total: float) -> None:
        """Report on a step of a run. On virtual time its estimate would mislead, and is dropped."""
        self._report(task if self._in_real_time else Task(task), done, total)

    def _measure(self, run: SweepRun) -> Outcome:
        """Measure a run. If a board fails and there is a spare, set the record aside and rerun."""
        lost: list[Board] = []
        while True:
            chosen: list[Board] = []
            try:
                if self._opened_early and self._opened_early.run is run:
                    record = self._run_trials(self._opened_early, chosen)
                else:
                    self._stop_the_early_run()
                    record = self._resumed(run, chosen) or self._fresh(run, chosen)
            except BoardError:
                if not self._can_replace(run, chosen):
                    raise
            else:
                if not self._can_replace(run, chosen):
                    outcome = outcome_of(record, self._folder.of_run(run))
                    names = [board.name or str(board.id) for board in lost]
                    names += filter(None, [outcome.lost])
                    return outcome.model_copy(
                        update={
                            "lost": "; ".join(names),
                            "boards": self._folder.fleet.get("boards"),
                        }
                    )
            cancel_early_round(self._fleet)  # The next run's, whose turn has not come.
            lost += [board for board in chosen if not board.ok]
            self._folder.set_aside(run)

    def _can_replace(self, run: SweepRun, chosen: list[Board]) -> bool:
        # A host that was killed may have left boards in the next run's trials.
        dead = [it for it in chosen if not it.ok and it.reason is not Reason.IN_A_TRIAL]
        spares = [board for board in self._fleet.working if board not in chosen]
        for board in dead:
            board.excluded = board.excluded or board in self._named  # It has failed twice.
            warn(f"{board.error}{' A spare takes its place.' if len(spares) >= len(dead) else ''}")
        self._named.update(dead)
        return 0 < len(dead) <= len(spares)

    def _resumed(self, run: SweepRun, chosen: list[Board]) -> Record | None:
        if not self._folder.was_begun(run):
            return None
        try:
            header = load_header(folder := self._folder.of_run(run))
        except InputError as error:
            warn(f"{error} That run is made again.")
            return None
        ids = header.plan.boards
        # Before 0.3.0, a run's boards may have had another point's hook.
        unsure = run.experiment.hook and not any("hook_sha256" in it for it in header.boards)
        is_ours = (header.hook or "") == (run.experiment.hook_text() or "")
        is_ours &= has_only_this_code(header.plan, run.experiment)
        if unsure or not is_ours or not {board.id for board in self._fleet.boards} >= set(ids):
            return None
        chosen += [self._fleet.find(id) for id in ids]
        with self._fleet.narrowed(chosen):
            return resume(
                self._fleet, folder, trust=True, progress=self._progress, watch=self._watch
            )

    def _fresh(self, run: SweepRun, chosen: list[Board]) -> Record:
        fleet = self._fleet
        if self._calibrations.strangers is None and not fleet.session.early_round:
            take_over(fleet)
            # A board with stored settings starts by itself, and may not be among those chosen.
            stop_all(fleet)
            # Putting a hook on updates the firmware. All points get that.
            if run.experiment.hook:
                update(fleet, progress=self._progress)
                stop(fleet, fleet.working)
        for board in fleet.boards:  # Those that another point's hook or protocol failed on.
            if board.reason in (Reason.USER_CODE_RAISED, Reason.ROLLED_BACK):
                board.excluded = False
                board.recover()
        with interruptible():
            return self._run_trials(self._open(run, chosen), chosen)

    def _run_trials(self, opened: _OpenRun, chosen: list[Board]) -> Record:
        self._opened_early = None
        chosen[:] = opened.boards
        with host_log(self._folder.of_run(opened.run)), self._fleet.narrowed(opened.boards):
            return finish_run(self._fleet, opened.loop, self._open_next_early)

    def _open_next_early(self) -> NextBatch | None:
        """Open the next run now, or begin its calibration. A hook must wait: it erases the logs."""
        fleet = self._fleet
        run = self._next_in_queue
        if not run or self._folder.was_begun(run) or not all(board.ok for board in fleet.boards):
            return None
        asked = run.experiment
        with (
            fleet.narrowed(self._boards),
            logged(_log, "opening the next run", BoardError, InputError),
        ):
            is_calibrated = self._calibrations.cover(run, self._drawn(run, self._size_of(run)))
            has_hook = asked.hook_text() or any(it.hook != HookState() for it in fleet.working)
            if has_hook:
                return None
            if is_calibrated:
                self._opened_early = opened = self._open(run, [])
                if opened.loop.shares_connections:
                    return NextBatch(opened.boards, partial(self._start, opened))
            elif early := self._calibrations.to_begin_early(run):
                return NextBatch(self._boards, partial(self._begin_calibration, early))
        return None

    def _begin_calibration(self, asked: Experiment, fetch: Fetch) -> None:
        with self._fleet.narrowed(self._boards), logged(_log, "calibrating early", BoardError):
            begin_calibration(asked, self._fleet, fetch.script, len(fetch.boards))

    def _start(self, opened: _OpenRun, fetch: Fetch) -> None:
        """If this fails, the run's own turn tries again, and reports the failure as its own."""
        with self._fleet.narrowed(opened.boards), logged(_log, "starting the next run", BoardError):
            opened.loop.give_first_batch(fetch)

    def _stop_the_early_run(self) -> None:
        """Stop a run that was started before its turn, and now must wait. It is resumed later."""
        if opened := self._opened_early:
            self._opened_early = None
            with (
                shielded(),
                logged(_log, "stopping the next run"),
                self._fleet.narrowed(opened.boards),
            ):
                stop_all(self._fleet)
            opened.loop.recorder.close()

    def _size_of(self, run: SweepRun) -> int | None:
        return run.point.n or whole_size(self._folder)

    def _open(self, run: SweepRun, chosen: list[Board]) -> _OpenRun:
        """Prepare and choose the boards, plan, and begin the record."""
        fleet = self._fleet
        out = self._folder.of_run(run)
        if holds_results(out):
            self._folder.set_aside(run)
        experiment = run.experiment.model_copy(update={"seed": seed_of(run.key), "out": str(out)})
        prepare_boards(fleet, experiment, self._progress)
        chosen += self._drawn(run, self._size_of(run))
        if not self._calibrations.cover(run, chosen):
            size = min(self._calibrations.size(), len(fleet.working))
            self._calibrations.measure(run, self._drawn(run, size))
        channel = self._calibrations.of(run, chosen)
        ids = [str(board.id) for board in chosen]
        # The record says how to open these boards, and no others, for a run of its own.
        opening: Layer = {"boards": "auto", "members": tuple(ids)} | fleet.opened_with
        if experiment.room() != Scene():
            opening.pop("scene", None)
        experiment = self._calibrations.with_the_slot(experiment).model_copy(update=opening)
        command = experiment.command(out, by_folder=bool(experiment.files()))
        with fleet.narrowed(chosen):
            fleet.require(len(chosen))
            fleet.session.strangers = self._calibrations.strangers
            planned = plan_on(channel, fleet, experiment)
            loop = open_plan(fleet, planned, experiment, self._progress, self._watch, command)
        return _OpenRun(run, list(chosen), loop)

    def _drawn(self, run: SweepRun, n: int | None) -> list[Board]:
        """Choose n boards, among them any that the point names, in this repeat's order."""
        fleet = self._fleet
        experiment = run.experiment
        words = [word for each in experiment.disturbances for word in each.boards or ()]
        words += [word for group in experiment.groups.values() for word in group.boards or ()]
        named = {fleet.find(it) for it in [*(experiment.sources or ()), *words] if type(it) is str}
        working = fleet.require(n or 2)
        working.sort(
            key=lambda it: (it not in named, _shuffle_key(self._folder, run.repeat, str(it.id)))
        )
        chosen = working[:n]
        if named:  # They would otherwise come first, and so be the sources in every repeat.
            chosen.sort(key=lambda it: _shuffle_key(self._folder, run.repeat, f"place of {it.id}"))
        return chosen

    def _guess_s(self, run: SweepRun) -> float:
        """Roughly: the run's trials, a few rounds of commands, and its share of a calibration."""
        experiment = run.experiment
        fleet = self._fleet
        trials_s = experiment.trials * (experiment.seconds or _USUAL_TRIAL_S)
        share = (run.point.n or len(fleet.boards)) / len(fleet.boards)
        return trials_s + 4 * share * fleet.round_s() + _USUAL_CALIBRATION_S / 3
