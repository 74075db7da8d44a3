"""Resumes an interrupted run: runs its remaining trials, and appends them to its record."""

from datetime import UTC, datetime
from pathlib import Path

from ssf_swarm.channel.calibrate import calibrate
from ssf_swarm.errors import BoardError, InputError, logged, warn
from ssf_swarm.files.host_log import host_log
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.control import batches, commands
from ssf_swarm.fleet.status_byte import StatusByte
from ssf_swarm.fleet.stop import leave_out, stop
from ssf_swarm.log import Log
from ssf_swarm.planning.plan import Plan
from ssf_swarm.planning.search import Planner
from ssf_swarm.progress import Progress, Task, quietly
from ssf_swarm.records.header import Header
from ssf_swarm.records.journal import EndEntry, ResumeEntry
from ssf_swarm.records.reader import load_record
from ssf_swarm.records.record import Record
from ssf_swarm.records.table import write_table
from ssf_swarm.records.writer import Recorder
from ssf_swarm.signals import interruptible
from ssf_swarm.snapshot import Watch

from .batch_loop import BatchLoop
from .fetch import fetch, last_batch
from .hooks import prepare_hooks, read_hooks
from .run import preflight, run_batches
from .trust import require_own_code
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

    The boards must be the record's, and they get its hook again. Resuming runs the record's
    protocol file and hook, so it needs `trust`, unless the user still has those files unchanged.
    """
    record = load_record(folder := Path(folder))
    if not trust:
        require_own_code(record.header, folder)
    with interruptible(), host_log(folder):
        if record.history.trials < record.header.trials:
            _fetch_last_batch(fleet, record, folder, progress)
            record = load_record(folder)
        if record.history.trials < record.header.trials:
            _run_the_rest(fleet, record, folder, progress, watch)
        elif not record.complete:
            _reopened(record, folder, EndEntry(reason="done")).close()
        write_table(record := load_record(folder, trust=True), folder)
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
    ran_on, here_on = ((it or {}).get("sha256") for it in (record.header.trace, fleet.trace))
    if ran_on != here_on:
        raise InputError(f"these boards do not replay the trace of {folder}. Give them that one.")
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
        heard = fleet.overheard()
        return any(StatusByte(heard.get(id, 0)).timed for id in plan.boards)
    held = fleet.each(batches.find, [board for board in fleet.working if board.id in plan.boards])
    return any(batch and batch.progress == "live" for batch in held.values())


def _run_the_rest(
    fleet: Fleet, record: Record, folder: Path, progress: Progress, watch: Watch | None
) -> None:
    header = record.header
    plan = record.plans[-1]
    leave_out(fleet, plan.boards, "is not one of the record's.")
    stop(fleet, fleet.working)
    _restore_hooks(fleet, header, progress)
    check_plurality(fleet, plan)
    left = header.trials - record.history.trials
    options = plan.calibration.options
    most_s = max(record.plan.calibration.seconds, 1)
    measured = calibrate(
        fleet, options, sources=plan.sources, trials=left, max_seconds=most_s, progress=progress
    )
    channel = plan.calibration.renewed(measured)
    if header.replan == "auto":
        holds_m = plan.holds_m or not plan.implementation.has_planner
        plan = Planner(channel, plan.request(plan.m if holds_m else None)).plan()
        for warning in plan.warnings:
            warn(warning)
    plan, _ = preflight(
        fleet, plan.model_copy(update={"calibration": channel, "h_given": True}), header.start
    )
    loop = BatchLoop(fleet, _reopened(record, folder), progress, watch)
    loop.go_on(record, plan)
    run_batches(fleet, loop)


def _restore_hooks(fleet: Fleet, header: Header, progress: Progress) -> None:
    """Give the boards the hook that they ran, or refuse them if the record has only its hash."""
    recorded = [it for it in header.boards if "hook_sha256" in it and not it.get("hook_failed")]
    ran = {it["id"]: it["hook_sha256"] for it in recorded}
    text = header.hook
    read_hooks(fleet)
    has_another = [
        board
        for board in fleet.working
        if board.hook and board.hook.sha256 != ran.get(board.id, board.hook.sha256)
    ]
    if text is None and has_another:
        if any(ran.values()):
            raise InputError(
                f"{has_another[0]} does not run the hook that it ran before, and the record has "
                "only its hash. Put that hook back with `ssf flash --hook`."
            )
        text = ""
    prepare_hooks(fleet, text, header.plan.implementation, progress)


def _reopened(record: Record, folder: Path, *more: EndEntry) -> Recorder:
    recorder = Recorder(record.header, folder, resume=True)
    now = datetime.now(UTC).isoformat(timespec="seconds")
    for entry in (ResumeEntry(trial=record.history.trials, at=now), *more):
        recorder.add(entry)
    return recorder
