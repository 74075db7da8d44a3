"""Runs a sweep's points in turn on one fleet, and goes on when a point or a board fails.

Each repeat shuffles the points, so that a room's drift is not taken for an effect, and shuffles the
boards, of which a point takes the first n. The first of those are its sources.
"""

import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import count

from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.errors import BoardError, InputError, Reason, warn
from ssf_swarm.experiment.file import Experiment
from ssf_swarm.experiment.job import plan_on, put_hook, run_plan
from ssf_swarm.files.host_log import host_log
from ssf_swarm.files.output import holds_results, writing
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.stop import stop
from ssf_swarm.progress import Progress, Task
from ssf_swarm.records.header import HEADER, load_header
from ssf_swarm.records.record import Record
from ssf_swarm.snapshot import Watch
from ssf_swarm.trials.resume import resume, take_over

from .folder import SweepFolder, SweepRun
from .grid import OF_THE_FLEET
from .inputs import Point, hashes, unpacked
from .measure import row_of, seed_of

# Guesses for the first estimate of a sweep's length. Later estimates are scaled by the ratio of the
# time taken to the time guessed.
_USUAL_TRIAL_S = 6
_USUAL_CALIBRATION_S = 25


def open_fleet(folder: SweepFolder, boards: str | None, stack: ExitStack) -> Fleet:
    point = next(iter(folder.runs.values())).point
    keys: Point = {"boards": "auto"} | {key: point[key] for key in point.keys() & OF_THE_FLEET}
    # Simulated boards get another seed when resumed, or they would repeat their random numbers.
    keys |= {"seed": folder.sweep.seed + len(folder.finished), "boards": boards or keys["boards"]}
    return stack.enter_context(Experiment(**keys).connect())


class FleetSweep:
    def __init__(
        self, folder: SweepFolder, fleet: Fleet, progress: Progress, watch: Watch | None
    ) -> None:
        self._folder, self._fleet, self._progress, self._watch = folder, fleet, progress, watch
        self._channels: dict[tuple[int, str], Calibration] = {}
        self._strangers: list[str] | None = None
        self._named: set[Board] = set()
        self._chosen_slots_ms: list[int | None] = []

    def run(self) -> None:
        folder, fleet = self._folder, self._fleet
        self._check_the_fleet()
        # A run that was cut off comes first, while the boards still hold its last trials.
        queue = sorted(
            folder.waiting(),
            key=lambda run: (not self._was_begun(run), run.repeat, self._lot(run.repeat, run.key)),
        )
        folder.begin()
        guesses_s, began = [self._guess_s(run) for run in queue], fleet.clock.now()
        total, done = len(folder.runs), len(folder.finished)
        self._progress(Task("points", sum(guesses_s)), done, total)
        with host_log(folder.path):
            for place, run in enumerate(queue, 1):
                try:
                    folder.keep(run, self._measure(run) | hashes(run.point))
                except (BoardError, InputError) as error:
                    folder.fail(run, str(error))
                pace = (fleet.clock.now() - began) / sum(guesses_s[:place])
                task = Task("points", pace * sum(guesses_s[place:]), run.label(folder.sweep))
                self._progress(task, done + place, total)

    def _check_the_fleet(self) -> None:
        folder, fleet = self._folder, self._fleet
        if (most := max(run.point.get("n", 2) for run in folder.waiting())) > len(fleet.boards):
            raise InputError(f"a point has n = {most}, and there are {len(fleet.boards)} boards.")
        for kind in {row.get("kind") for row in folder.finished.values()} - {fleet.kind}:
            if fleet.kind:
                raise InputError(
                    f"{folder.path} holds runs of {kind} boards, and these are {fleet.kind}. "
                    "Choose another --out."
                )

    def _measure(self, run: SweepRun) -> dict[str, object]:
        """Measure a run. If a board fails and there is a spare, set the record aside and rerun."""
        lost: list[Board] = []
        while True:
            chosen: list[Board] = []
            try:
                record = self._resumed(run, chosen) or self._fresh(run, chosen)
            except BoardError:
                if not self._can_replace(run, chosen):
                    raise
            else:
                if not self._can_replace(run, chosen):
                    row = row_of(record)
                    names = [board.name or str(board.id) for board in lost]
                    return row | {"lost": "; ".join(filter(None, [*names, row["lost"]]))}
            lost += [board for board in chosen if not board.ok]
            self._set_aside(run)

    def _can_replace(self, run: SweepRun, chosen: list[Board]) -> bool:
        dead = [board for board in chosen if not board.ok]
        spares = [board for board in self._fleet.working if board not in chosen]
        for board in dead:
            board.excluded = board.excluded or board in self._named  # It has failed twice.
            warn(f"{board.error}{' A spare takes its place.' * (len(spares) >= len(dead))}")
        self._named.update(dead)
        return 0 < len(dead) <= len(spares)

    def _resumed(self, run: SweepRun, chosen: list[Board]) -> Record | None:
        if not self._was_begun(run):
            return None
        ids = load_header(folder := self._folder.of_run(run)).plan.boards
        if not {board.id for board in self._fleet.boards} >= set(ids):
            self._set_aside(run)
            return None
        chosen += [self._fleet.find(id) for id in ids]
        with self._fleet.narrowed(chosen):
            # The record's protocol file is trusted, because the run's key is a hash that covers the
            # file that the sweep names.
            return resume(
                self._fleet, folder, trust=True, progress=self._progress, watch=self._watch
            )

    def _fresh(self, run: SweepRun, chosen: list[Board]) -> Record:
        fleet = self._fleet
        if self._strangers is None:
            take_over(fleet)
            # A board with stored settings starts by itself, and may not be among those chosen.
            stop(fleet)
        if holds_results(self._folder.of_run(run)):
            self._set_aside(run)
        with self._experiment(run) as experiment:
            put_hook(fleet, experiment, self._progress)
            chosen += self._drawn(run, experiment, run.point.get("n"))
            channel = self._channel(run, experiment, chosen)
            with fleet.narrowed(chosen):
                fleet.require(len(chosen))
                fleet.session.strangers = self._strangers
                planned = plan_on(channel.only([str(it.id) for it in chosen]), fleet, experiment)
                return run_plan(fleet, planned, experiment, self._progress, self._watch)

    @contextmanager
    def _experiment(self, run: SweepRun) -> Iterator[Experiment]:
        with unpacked(run.point) as settings:
            settings.pop("n", None)
            out = str(self._folder.of_run(run))
            settings.setdefault("boards", "auto")
            yield Experiment(**settings, seed=seed_of(run.key), out=out)

    def _drawn(self, run: SweepRun, experiment: Experiment, n: int | None) -> list[Board]:
        """Choose n boards: those that the point names, then others in this repeat's order."""
        fleet = self._fleet
        words = [word for each in experiment.disturbances for word in each.boards or ()]
        named = {fleet.find(it) for it in [*(experiment.sources or ()), *words] if type(it) is str}
        working = fleet.require(n or 2)
        working.sort(key=lambda it: (it not in named, self._lot(run.repeat, str(it.id))))
        return working[:n]

    def _channel(self, run: SweepRun, experiment: Experiment, chosen: list[Board]) -> Calibration:
        """The calibration for this run, measured once for each repeat and set of node options.

        It covers as many boards as the largest waiting point needs, so that points can share it.
        """
        fleet, key = self._fleet, (run.repeat, experiment.node_options().model_dump_json())
        known = self._channels.get(key)
        if known is None or any(board.id not in known.boards for board in chosen):
            sizes = [each.point.get("n", len(fleet.boards)) for each in self._folder.waiting()]
            everyone = self._drawn(run, experiment, min(max(sizes), len(fleet.working)))
            with fleet.narrowed(everyone):
                fleet.session.strangers = None
                known = experiment.calibrate(fleet, self._progress)
                self._strangers = fleet.session.strangers or []
            if experiment.slot_ms is None:
                self._warn_of_new_slot(known.options.slot_ms)
            self._channels = {
                it: self._channels[it] for it in self._channels if it[0] == run.repeat
            }
            self._channels[key] = known
        if absent := [board for board in chosen if board.id not in known.boards]:
            raise BoardError(
                absent[0].error or f"{absent[0]} missed the calibration.", Reason.NOT_CALIBRATED
            )
        return known

    def _warn_of_new_slot(self, slot_ms: int | None) -> None:
        if self._chosen_slots_ms and slot_ms not in self._chosen_slots_ms:
            warn(
                f"a calibration chose a slot of {slot_ms} ms, and the first chose "
                f"{self._chosen_slots_ms[0]} ms. Times in seconds grow with the slot. To compare "
                "them between points, set `slot_ms` under [fixed]."
            )
        self._chosen_slots_ms.append(slot_ms)

    def _was_begun(self, run: SweepRun) -> bool:
        return (self._folder.of_run(run) / HEADER).exists()

    def _set_aside(self, run: SweepRun) -> None:
        if (folder := self._folder.of_run(run)).exists():
            names = (folder.with_name(f"{folder.name}.set-aside-{number}") for number in count(1))
            with writing(folder):
                folder.rename(next(name for name in names if not name.exists()))

    def _lot(self, repeat: int, name: str) -> float:
        """A random sort key for `name`, which does not change if the sweep is edited or resumed."""
        return random.Random(f"{self._folder.sweep.seed} {repeat} {name}").random()

    def _guess_s(self, run: SweepRun) -> float:
        """Roughly: the run's trials, a few rounds of commands, and its share of a calibration."""
        point, fleet = run.point, self._fleet
        trials_s = int(point.get("trials", 10)) * float(point.get("seconds") or _USUAL_TRIAL_S)
        share = point.get("n", len(fleet.boards)) / len(fleet.boards)
        return trials_s + 4 * share * fleet.round_s() + _USUAL_CALIBRATION_S / 3
