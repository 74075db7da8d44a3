"""Resumes an interrupted run: runs its remaining trials, and appends them to its record."""

from datetime import UTC, datetime
from pathlib import Path

from ssf_node.advert import TIMED
from ssf_swarm.channel.calibrate import calibrate
from ssf_swarm.errors import BoardError, InputError, logged, warn
from ssf_swarm.files.host_log import host_log
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.control import batches, commands
from ssf_swarm.fleet.stop import leave_out, stop
from ssf_swarm.log import Log
from ssf_swarm.planning.plan import Plan
from ssf_swarm.planning.search import Planner
from ssf_swarm.progress import Progress, Task, quietly
from ssf_swarm.records.journal import EndEntry, ResumeEntry
from ssf_swarm.records.reader import load_record
from ssf_swarm.records.record import Record
from ssf_swarm.records.table import write_table
from ssf_swarm.records.writer import Recorder
from ssf_swarm.signals import interruptible
from ssf_swarm.snapshot import Watch

from .batch_loop import BatchLoop
from .fetch import fetch, last_batch
from .run import preflight, run_batches
from .upload import check_plurality

_LEAD_S = 120  # The longest expected delay from sending a batch to its start.

_log = Log(__name__)


def resume(
    fleet: Fleet,
    folder: str | Path,
    *,
    trust: bool = False,
    progress: Progress = quietly,
    watch: Watch | None = None,
) -> Record:
    """Fetch the logs that the boards still have, calibrate again, and finish the run.

    The boards must be the record's. A record whose protocol is a file needs `trust`, since resuming
    it runs that file.
    """
    record = load_record(folder := Path(folder), trust=trust)
    if record.plan.protocol_source is not None and not trust:
        raise InputError(f"resuming {folder} runs the protocol file in it. Add --trust.")
    with interruptible(), host_log(folder):
        if record.history.trials < record.header.trials:
            _fetch_last_batch(fleet, record, folder, progress)
            record = load_record(folder, trust=trust)
        if record.history.trials < record.header.trials:
            _run_the_rest(fleet, record, folder, progress, watch)
        elif not record.complete:
            _reopened(record, folder, EndEntry(reason="done")).close()
        write_table(record := load_record(folder, trust=trust), folder)
    return record


def take_over(fleet: Fleet) -> None:
    """Bring back into the fleet the boards that an earlier host left in a trial.

    Opening a fleet by air skips such boards, so they are asked for their identity here.
    """
    fleet.reclaim(fleet.boards)
    fleet.each(commands.learn_identity, [board for board in fleet.boards if not board.identity])


def _fetch_last_batch(fleet: Fleet, record: Record, folder: Path, progress: Progress) -> None:
    here = {board.id for board in fleet.boards}
    missing = [id for id in record.plan.boards if id not in here]
    if 2 * len(missing) >= len(record.plan.boards) or fleet.kind not in ("", record.header.kind):
        raise InputError(
            f"these are not the boards of {folder}, which ran on {record.header.kind} boards "
            f"{', '.join(record.plan.boards[:3])}, …. Name those with --boards."
        )
    if last := last_batch(record, folder):
        most_s = last[0].into_s(-1, last[0].duration_s) + _LEAD_S
        until = fleet.clock.now() + most_s
        while _in_a_batch(fleet, record.plan) and fleet.clock.now() < until:
            progress(Task("waiting for the boards to end their batch", most_s - _LEAD_S), 0, 1)
            fleet.wait(1)
    take_over(fleet)
    # If this fails, the last batch's trials are run again.
    with logged(_log, "fetching the last batch", BoardError):
        fetch(fleet, folder)


def _in_a_batch(fleet: Fleet, plan: Plan) -> bool:
    if not fleet.answers_while_running:
        return any(byte & TIMED for id, byte in fleet.overheard().items() if id in plan.boards)
    held = fleet.each(batches.find, [board for board in fleet.working if board.id in plan.boards])
    return any(batch and batch.progress == "live" for batch in held.values())


def _run_the_rest(
    fleet: Fleet, record: Record, folder: Path, progress: Progress, watch: Watch | None
) -> None:
    header, plan = record.header, record.plans[-1]
    leave_out(fleet, plan.boards, "is not one of the record's.")
    stop(fleet, fleet.working)
    check_plurality(fleet, plan)
    left, options = header.trials - record.history.trials, plan.calibration.options
    most_s = max(record.plan.calibration.seconds, 1)
    measured = calibrate(
        fleet, options, sources=plan.sources, trials=left, max_seconds=most_s, progress=progress
    )
    channel = plan.calibration.renewed(measured)
    if header.replan == "auto":
        holds_m = plan.holds_m or not plan.rules.has_planner
        plan = Planner(channel, plan.request(plan.m if holds_m else None)).plan()
        for warning in plan.warnings:
            warn(warning)
    plan, _ = preflight(fleet, plan.model_copy(update={"calibration": channel}), header.start)
    recorder = _reopened(record, folder)
    loop = BatchLoop(fleet, recorder, progress, watch)
    loop.go_on(record, plan)
    run_batches(fleet, loop, recorder)


def _reopened(record: Record, folder: Path, *more: EndEntry) -> Recorder:
    recorder = Recorder(record.header, folder, resume=True)
    now = datetime.now(UTC).isoformat(timespec="seconds")
    for entry in (ResumeEntry(trial=record.history.trials, at=now), *more):
        recorder.add(entry)
    return recorder
