"""Takes snapshots while a batch runs: opinions for a live view, and positions for the record."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from ssf_node.encoding import opinion_in
from ssf_swarm.errors import BoardError
from ssf_swarm.fleet.base import GONE_S, Fleet
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.control.batch_log import Batch
from ssf_swarm.fleet.control.replies import Status
from ssf_swarm.fleet.conversation import Script
from ssf_swarm.fleet.identify import BLINK_S, blink
from ssf_swarm.planning.plan import Plan
from ssf_swarm.records.journal import PositionsEntry
from ssf_swarm.records.writer import Recorder
from ssf_swarm.snapshot import Backdrop, Snapshot, Watch

_NOT_IN_A_TRIAL = "a connection would take it out of the trial. Use `ssf identify` afterwards."
_SKEW_S = 0.2  # A board may take a step this late, and its advertisement changes only after that.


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
        self._batches: Mapping[Board, Batch] = {}
        self._began = 0.0
        self._plan: Plan | None = None

    def follow(self, plan: Plan) -> None:
        if plan is self._plan:
            return
        self._plan = plan
        self._course = plan.epochs
        # Of moving robots' links, only the mean is known.
        shows_links = self._watch and not plan.calibration.moving
        links = plan.calibration.heard.round(2).tolist() if shows_links else []
        self._backdrop = backdrop_of(
            self._fleet, _describe_plan(plan), self._recorder.header.trials, links
        )
        if not self._fleet.answers_while_running:
            self._backdrop = replace(self._backdrop, blink=lambda _: _NOT_IN_A_TRIAL)

    def look(
        self, trial: int, time_s: float, batches: Mapping[Board, Batch], place: int, asked_at: float
    ) -> None:
        """`trial` is number `place` of `batches`, and began `time_s` ago.

        By cable their logs were fetched from `asked_at` on, which takes seconds if a board is lost.
        """
        fleet = self._fleet
        plan = self._plan
        assert plan
        seen = fleet.positions()
        # Record the positions of moving robots every time, and those of still ones once a trial.
        if seen and (plan.calibration.moving or self._placed != trial):
            self._placed = trial
            xy = np.round([seen[board] for board in plan.boards], 2).tolist()
            self._recorder.add(PositionsEntry(trial=trial, time_s=round(time_s, 3), xy=xy))
        if not self._watch:
            return
        now = fleet.clock.now()
        epoch = next(each for each in self._course[::-1] if each.from_s <= time_s)
        if batches is not self._batches:
            self._batches = batches
            self._began = now - time_s
        running = {str(board.id): it for board, it in batches.items() if board.ok}
        if fleet.answers_while_running:
            known, lost = _from_logs(running, place)
            age_s = now - asked_at
        else:
            known, lost, age_s = self._overheard(running, now - time_s + epoch.from_s)
        lost |= {id: "has dropped out of this trial." for id in plan.boards if id not in running}
        health = health_of(fleet, self._statuses)
        failed = {board.id for board in fleet.boards if board.error}
        done = dict.fromkeys(step.do for step in plan.disturbances if step.at_s == epoch.from_s)
        roles = zip(plan.boards, epoch.preferences, strict=True)
        self._watch(
            Snapshot(
                trial,
                time_s,
                epoch.correct,
                {id: None if id in lost else known.get(id) for id in plan.boards},
                f"{' and '.join(done)} at {epoch.from_s:g} s" if done else None,
                tuple(id for id, on in zip(plan.boards, epoch.on_air, strict=True) if not on),
                {id: prefers for id, prefers in roles if prefers is not None},
                seen,
                health | {id: f"board {id} {why}" for id, why in lost.items() if id not in failed},
                now,
                self._backdrop,
                {plan.boards[at]: group.name for group in plan.groups for at in group.boards},
                tuple(compress(plan.boards, ~plan.scored)),
                tuple(lost),
                round(age_s, 1),
            )
        )

    def _overheard(
        self, ids: Iterable[str], since: float
    ) -> tuple[dict[str, int], dict[str, str], float]:
        """The opinions heard by air, why boards are lost, and the age of the oldest opinion.

        One from before `since`, the trial's start or its last disturbance, no longer holds.
        """
        now = self._fleet.clock.now()
        heard = self._fleet.overheard()
        last_heard = self._fleet.last_heard()
        at = {id: max(last_heard.get(id, -math.inf), self._began) for id in ids}
        known = {id: opinion_in(heard[id]) for id in at if id in heard and at[id] > since + _SKEW_S}
        lost = {
            id: f"has not been heard for {now - at[id]:.0f} s. Check its power."
            for id in at
            if now - at[id] >= GONE_S
        }
        return known, lost, max((now - at[id] for id in known if id not in lost), default=0.0)


def _from_logs(batches: Mapping[str, Batch], place: int) -> tuple[dict[str, int], dict[str, str]]:
    """The opinions logged in this trial of the batch, and why boards are lost."""
    known = {
        id: log.latest.opinion
        for id, batch in batches.items()
        for log in batch.trials
        if log.number == place
    }
    ended = {"lost": "has rebooted, and lost its trials.", "cancelled": "has stopped its trials."}
    return known, {id: ended[it.progress] for id, it in batches.items() if it.progress in ended}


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


def _blink(fleet: Fleet, id: str) -> str | None:
    def why_not(board: Board) -> Script[str | None]:
        try:
            yield from blink(board, BLINK_S)
        except BoardError as error:  # A board with no LED can still run its trials.
            return f"it {error}"
        return None

    answers = fleet.each(why_not, [board for board in fleet.boards if board.id == id])
    return next(iter(answers.values()), "it does not answer.")


def _describe_plan(plan: Plan) -> str:
    noise = "no P" if plan.artificial == "none" else f"a {plan.artificial} P for each {plan.per}"
    return "; ".join(
        [f"{plan.implementation.title}, m = {plan.m}, {noise}", *plan.describe_groups()]
    )
