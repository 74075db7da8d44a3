"""`run`: checks the boards, runs a plan's trials on them, and closes the record."""

import platform
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ssf_swarm import allowances
from ssf_swarm.arguments import plain_numbers
from ssf_swarm.channel.measure import find_strangers, stranger_warning
from ssf_swarm.choices import Replan, Start
from ssf_swarm.errors import BoardError, InputError, SwarmError, logged, warn
from ssf_swarm.files.host_log import host_log
from ssf_swarm.files.output import check_unused
from ssf_swarm.files.text import printable
from ssf_swarm.fleet.base import Fleet, Session
from ssf_swarm.fleet.control import legacy
from ssf_swarm.fleet.errors import too_old
from ssf_swarm.fleet.stop import leave_out, stopped_if_cut_short
from ssf_swarm.log import Log
from ssf_swarm.planning.plan import Plan
from ssf_swarm.progress import Progress, quietly
from ssf_swarm.protocols.base import Protocol
from ssf_swarm.protocols.task import set_up
from ssf_swarm.records.header import Header, Origin
from ssf_swarm.records.journal import EndEntry, Times
from ssf_swarm.records.record import Record
from ssf_swarm.records.table import write_table
from ssf_swarm.records.writer import Recorder
from ssf_swarm.signals import interruptible, shielded
from ssf_swarm.snapshot import Watch
from ssf_swarm.theory.problem import part_filled

from .batch_loop import BatchLoop, NextRun
from .hooks import check_hooks, read_hooks
from .layout import lay_out
from .settings import RunSettings
from .upload import NOT_CALIBRATED, check_plurality, configure, members, within_abilities

_log = Log(__name__)


@plain_numbers
def run(
    fleet: Fleet,
    plan: Plan,
    *,
    trials: int = 1,
    start: Start | Sequence[float] = "clean",
    seed: int = 0,
    replan: Replan | None = None,
    out: str | Path | None = None,
    note: str = "",
    command: str = "",
    experiment: dict[str, Any] | None = None,
    hook: str | None = None,
    progress: Progress = quietly,
    watch: Watch | None = None,
) -> Record:
    """Upload the plan and run trials, each of which also measures its own channel.

    With `replan="auto"`, P and m are adjusted to that channel between trials. That is the default
    unless the user gave the plan's m.

    The record is written to the folder `out` as the run goes, or kept in memory if there is none.
    It stores `command`, `experiment` and the text of the boards' `hook`, so that the run can be
    repeated. On Ctrl-C or a failure, the boards are stopped and the record is closed before the
    exception propagates.
    """
    protocol, start = set_up(plan.implementation, start)
    if protocol.name != plan.implementation.name:
        raise InputError(f"this start is for {protocol.name}. Give `plan` the same start.")
    settings = RunSettings(
        trials=trials,
        replan=replan or ("never" if plan.holds_m else "auto"),
        seed=seed,
        out=None if out is None else str(out),
        note=note,
    )
    origin = Origin(command=command, experiment=experiment, hook=hook)
    check_run(protocol, start, settings.out)
    with interruptible(), host_log(settings.out):
        return finish_run(fleet, open_run(fleet, plan, start, settings, origin, progress, watch))


def open_run(
    fleet: Fleet,
    plan: Plan,
    start: Start,
    settings: RunSettings,
    origin: Origin,
    progress: Progress,
    watch: Watch | None,
) -> BatchLoop:
    """Check the boards, and write the record's header."""
    check_run(plan.implementation, start, settings.out)
    lay_out(plan, start, settings.seed)
    plan, warnings = preflight(fleet, plan, start)
    header = Header(
        **origin.model_dump(exclude={"files": {"__all__": {"text"}}}),
        format=_format_for(plan, start),
        kind=fleet.kind,
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        versions={name: version(name) for name in ("ssf-swarm", "numpy", "scipy")}
        | {"python": platform.python_version()},
        note=settings.note,
        seed=settings.seed,
        start=start,
        trials=settings.trials,
        duration_s=plan.duration_s(start),
        boards=[it.summary() | {"group": plan.group_of(it.id).name} for it in fleet.boards],
        plan=plan,
        replan=settings.replan or "auto",
        trace=fleet.trace,
        warnings=warnings,
        allowances=allowances.in_force(),
    )
    folder = None if settings.out is None else Path(settings.out)
    return BatchLoop(fleet, Recorder(header, folder), progress, watch)


def finish_run(fleet: Fleet, loop: BatchLoop, next_run: NextRun = None) -> Record:
    run_batches(fleet, loop, next_run)
    record = loop.recorder.record()
    if record.folder:
        write_table(record, record.folder)
    return record


def _format_for(plan: Plan, start: Start) -> int:
    """The earliest format that can hold the run, so that earlier releases can read it."""
    if plan.h != "all" or plan.groups:
        return 4
    is_plain = isinstance(start, str) and plan.to_reach is None
    return 2 if is_plain and not plan.implementation.is_extended else 3


def check_run(protocol: Protocol, start: Start, out: str | None) -> None:
    if part_filled(start) and not protocol.starts_alone:
        raise InputError(
            f"{protocol.title} is not self-stabilizing: on boards it starts clean or wrong."
        )
    if out is not None:
        check_unused(Path(out))


def preflight(fleet: Fleet, plan: Plan, start: Start) -> tuple[Plan, list[str]]:
    """Check that the boards can run the plan, and find the strangers that it must ignore."""
    boards = members(fleet, plan)
    plan = within_abilities(boards, plan)
    leave_out(fleet, plan.boards, NOT_CALIBRATED)
    check_plurality(fleet, plan)
    read_hooks(fleet)
    check_hooks(boards, plan.implementation)
    if old := legacy.among([board for board in boards if board.ok]):
        if plan.disturbances:
            error = too_old("for disturbances")
            raise BoardError(f"{old[0]} {error}", error.reason)
        if not fleet.answers_while_running and plan.schedule is None:
            legacy.check_updates_fit(_most_updates(plan, start))
    # Upload before the first batch in two cases. A protocol file takes too long to send in the
    # connection that sets the start time, and early 0.1.0 firmware may refuse the plan.
    if old or any(it.text_for_boards for it in plan.mixture.protocols):
        fleet.each(lambda board: configure(board, plan), boards)
        check_plurality(fleet, plan)
    strangers = find_strangers(fleet, plan.calibration.options, boards)
    warnings = [stranger_warning(stranger) for stranger in strangers]
    warnings += filter(None, [plan.calibration.tuning])
    if len(builds := {board.identity.build for board in boards if board.identity}) > 1:
        warnings.append(
            f"these boards run {len(builds)} different builds ({', '.join(sorted(builds))}). "
            "`ssf flash` brings them to one."
        )
        warn(warnings[-1])
    return plan.model_copy(update={"ignored": strangers}), warnings


def run_batches(fleet: Fleet, loop: BatchLoop, next_run: NextRun = None) -> None:
    recorder = loop.recorder
    reason = "done"
    try:
        with stopped_if_cut_short(fleet):
            loop.run(next_run)
    except BaseException as error:
        reason = (
            "interrupted" if isinstance(error, KeyboardInterrupt) else printable(f"failed: {error}")
        )
        with logged(_log, "fetching the trials that had ended"):
            loop.fetch_finished()
        raise
    finally:
        session = fleet.session
        fleet.session = Session(fleet.clock.now(), early_round=session.early_round)
        total_s = fleet.clock.now() - session.began
        times = Times(
            calibrating=round(session.calibrating_s, 3),
            trials=round(loop.trials_s, 3),
            control=round(max(0, total_s - (session.calibrating_s + loop.trials_s)), 3),
            total=round(total_s, 3),
        )
        # After a failure, ignore write errors here. The disk may be what failed, and a second error
        # would hide the first.
        write_errors = nullcontext() if reason == "done" else suppress(SwarmError)
        with shielded(), write_errors:
            recorder.add(times)
            recorder.add(EndEntry(reason=reason))
            recorder.close()


def _most_updates(plan: Plan, start: Start) -> float:
    """The most updates in one trial: those of the board that samples fastest, plus 5%."""
    frames = plan.duration_s(start) / plan.calibration.frame_s
    samples = frames * plan.samples_per_frame.max()
    return float(1.05 * samples / plan.m + 1)
