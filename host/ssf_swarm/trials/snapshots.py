"""Takes snapshots while a batch runs: opinions for a live view, and positions for the record."""

from collections.abc import Mapping
from functools import partial
from itertools import compress

import numpy as np

from ssf_node.encoding import opinion_in
from ssf_swarm.errors import BoardError, warn
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.control.batch_log import Batch
from ssf_swarm.fleet.control.replies import Status
from ssf_swarm.fleet.conversation import Script
from ssf_swarm.fleet.identify import BLINK_S, blink
from ssf_swarm.planning.plan import Plan
from ssf_swarm.records.journal import PositionsEntry
from ssf_swarm.records.writer import Recorder
from ssf_swarm.snapshot import Backdrop, Snapshot, Watch


class SnapshotSource:
    def __init__(
        self,
        fleet: Fleet,
        recorder: Recorder,
        watch: Watch | None,
        statuses: Mapping[Board, Status],
    ) -> None:
        self._fleet = fleet
        self._recorder = recorder
        self._watch = watch
        self._statuses = statuses
        self._placed = -1
        self.follow(recorder.header.plan)

    def follow(self, plan: Plan) -> None:
        self._plan = plan
        self._course = plan.epochs
        # Of moving robots' links, only the mean is known.
        shows_links = self._watch and not plan.calibration.moving
        links = plan.calibration.heard.round(2).tolist() if shows_links else []
        self._backdrop = backdrop_of(
            self._fleet, _describe_plan(plan), self._recorder.header.trials, links
        )

    def look(self, trial: int, time_s: float, batches: Mapping[Board, Batch]) -> None:
        fleet = self._fleet
        plan = self._plan
        seen = fleet.positions()
        # Record the positions of moving robots every time, and those of still ones once a trial.
        if seen and (plan.calibration.moving or self._placed != trial):
            self._placed = trial
            xy = np.round([seen[board] for board in plan.boards], 2).tolist()
            self._recorder.add(PositionsEntry(trial=trial, time_s=round(time_s, 3), xy=xy))
        if not self._watch:
            return
        opinions: dict[str, int | None] = dict.fromkeys(plan.boards)
        for board, batch in batches.items():
            if board.ok and batch.trials:
                opinions[str(board.id)] = batch.trials[-1].latest.opinion
        opinions |= {
            id: opinion_in(byte) for id, byte in fleet.overheard().items() if id in opinions
        }
        epoch = next(each for each in self._course[::-1] if each.from_s <= time_s)
        done = dict.fromkeys(step.do for step in plan.disturbances if step.at_s == epoch.from_s)
        roles = zip(plan.boards, epoch.preferences, strict=True)
        self._watch(
            Snapshot(
                trial,
                time_s,
                epoch.correct,
                opinions,
                f"{' and '.join(done)} at {epoch.from_s:g} s" if done else None,
                tuple(id for id, on in zip(plan.boards, epoch.on_air, strict=True) if not on),
                {id: prefers for id, prefers in roles if prefers is not None},
                seen,
                health_of(fleet, self._statuses),
                fleet.clock.now(),
                self._backdrop,
                {plan.boards[at]: group.name for group in plan.groups for at in group.boards},
                tuple(compress(plan.boards, ~plan.scored)),
            )
        )


def backdrop_of(
    fleet: Fleet, plan: str = "", trials: int | None = None, links: list[list[float]] | None = None
) -> Backdrop:
    return Backdrop(fleet.kind, fleet.names, plan, trials, links or (), partial(_blink, fleet))


def health_of(fleet: Fleet, statuses: Mapping[Board, Status]) -> dict[str, str]:
    return {str(it.id): it.error or _health(statuses.get(it)) for it in fleet.boards if it.id}


def _health(status: Status | None) -> str:
    if status is None:
        return "ok"
    counts = {"late slots": status.late_slots, "overflows": status.overflows}
    counts |= {"overloads": status.sheds, "radio restarts": status.radio_restarts}
    words = [status.last_exception or "ok", *(f"{n} {name}" for name, n in counts.items() if n)]
    if status.battery_mv >= 0:
        words.append(f"{status.battery_mv / 1000:.2f} V")
    return ", ".join(words)


def _blink(fleet: Fleet, id: str) -> None:
    def only_warning(board: Board) -> Script[None]:
        try:
            yield from blink(board, BLINK_S)
        except BoardError as error:  # A board with no LED can still run its trials.
            warn(f"{board} {error}")

    fleet.each(only_warning, [board for board in fleet.boards if board.id == id])


def _describe_plan(plan: Plan) -> str:
    noise = "no P" if plan.artificial == "none" else f"a {plan.artificial} P for each {plan.per}"
    return "; ".join(
        [f"{plan.implementation.title}, m = {plan.m}, {noise}", *plan.describe_groups()]
    )
