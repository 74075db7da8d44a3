"""Takes snapshots while a batch runs: opinions for a live view, and positions for the record."""

from collections.abc import Mapping

import numpy as np

from ssf_node.advert import opinion_in
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.control.batch_log import Batch
from ssf_swarm.records.journal import PositionsEntry
from ssf_swarm.records.writer import Recorder
from ssf_swarm.snapshot import Snapshot, Watch


class SnapshotSource:
    def __init__(self, fleet: Fleet, recorder: Recorder, watch: Watch | None) -> None:
        self._fleet, self._recorder, self._watch = fleet, recorder, watch
        self._plan = recorder.header.plan
        self._course = self._plan.course
        self._placed = -1

    def look(self, trial: int, time_s: float, batches: Mapping[Board, Batch]) -> None:
        fleet, plan = self._fleet, self._plan
        # Record moving robots at every look, and still ones once a trial. Skip still boards under a
        # trace, which says how well they hear each other and nothing of where they are.
        if fleet.tracker and (
            plan.calibration.moving or not (fleet.trace or self._placed == trial)
        ):
            self._placed, seen = trial, fleet.tracker()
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
        disturbance = f"{' and '.join(done)} at {epoch.from_s:g} s" if done else None
        silent = tuple(board for board, on in zip(plan.boards, epoch.on_air, strict=True) if not on)
        self._watch(Snapshot(trial, time_s, epoch.correct, opinions, disturbance, silent))
