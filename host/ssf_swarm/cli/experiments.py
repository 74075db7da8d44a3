"""Commands that run an experiment, or one step of it."""

from collections.abc import Iterator
from functools import reduce
from operator import or_
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import ssf_swarm as ssf
from ssf_swarm.files.text import command

from . import flags
from .output import emit, emit_boards, fresh_folder, live, matrix, say, shares_in_words, table
from .setting_flags import Which, takes_settings
from .sweeps import report_sweep
from .views import views

if TYPE_CHECKING:
    from ssf_swarm.config.declare import Configuration, Stage
    from ssf_swarm.reports.overlay import Overlay
    from ssf_swarm.reports.page import Report


def _of_an_experiment(*stages: str) -> Which:
    def which() -> "tuple[type[Configuration], Stage | None]":
        from ssf_swarm.config.declare import Stage

        return ssf.Experiment, reduce(or_, (Stage[it] for it in stages)) if stages else None

    return which


def demo(
    seed: flags.Seed = 0, out: flags.Out = None, web: flags.Web = None, json: flags.Json = False
) -> None:
    """Run the whole job on 16 virtual boards, with artificial noise and without.

    Example: ssf demo
    """
    from ssf_swarm.reports.page import report_run

    with views(web) as view:
        folder = fresh_folder(out, "demo")
        watch = view.show_on_the_page
        record, control = ssf.demo(folder, seed=seed, progress=view.progress, watch=watch)
        view.progress("reporting", 0, 1)
        written = report_run(record, control=control)
        view.conclude(*_outcome(record, written.verdict), f"Report: {written.page}")
    calibration = record.plan.calibration
    trials = record.history.trials
    emit(
        json,
        record.summary() | written.verdict.summary() | {"converged_without_P": control.converged},
        f"Calibrated 16 virtual boards that lose 30% of packets, for {calibration.seconds:.0f} "
        "simulated seconds.",
        matrix("N", calibration.noise()),
        f"Uploaded a P to each, and m = {record.plan.m}. One is a source; all start wrong.",
        f"With P:    {record.converged} of {trials} trials converged, "
        f"in a median of {record.seconds_median} s.",
        f"Without P: {control.converged} of {trials} trials converged.",
        f"Verdict: {written.verdict.verdict}. {written.verdict.sentence}",
    )
    _point_to(written, json)


@takes_settings(_of_an_experiment())
def run(
    settings: dict[str, Any],
    file: Annotated[
        Path | None,
        Argument(help="An experiment file, or a run's folder to repeat. Flags override it."),
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Finish the run in this folder.")] = False,
    trust: flags.Trust = False,
    no_report: Annotated[
        bool, Option("--no-report", help="Write the record, tables and verdict, and no figures.")
    ] = False,
    web: flags.Web = None,
    json: flags.Json = False,
) -> None:
    """Calibrate, plan, upload, run trials, and report.

    Example: ssf run --boards virtual:16 --loss 0.3 --start wrong --trials 20
    """
    from ssf_swarm.experiment.job import resume_experiment
    from ssf_swarm.records.header import HEADER
    from ssf_swarm.reports.page import report_run
    from ssf_swarm.reports.tables import write_tables

    boards = settings.get("boards")
    if file and boards and not file.is_file() and str(file).startswith(("/dev/", "COM")):
        raise ssf.InputError(f"put commas between ports: --boards {boards},{file}")
    if resume:
        folder = _to_resume(file, settings)
    else:
        experiment = ssf.load_experiment(file, trust=trust, **settings)
        folder = fresh_folder(experiment.out, "run")
    try:
        with views(web) as view:
            view.conclude(f"What was recorded is in {folder}.")
            if resume:
                record = resume_experiment(folder, boards, trust, view.progress, view.show)
            else:
                experiment = experiment.model_copy(update={"out": str(folder)})
                record = ssf.run_experiment(experiment, progress=view.progress, watch=view.show)
            view.progress("reporting", 0, 1)
            if no_report:
                write_tables(record, folder)
            written = None if no_report else report_run(record)
            verdict = written.verdict if written else ssf.compare(record)
            where = f"Report: {written.page}" if written else f"The record is in {folder}."
            view.conclude(*_outcome(record, verdict), where)
    except (KeyboardInterrupt, ssf.SwarmError) as error:
        if (folder / HEADER).exists() and not isinstance(error, ssf.InputError):
            say(f"Stopped. What was recorded is kept: {command('report', folder)}")
            say(_how_to_resume(folder))
        elif isinstance(error, KeyboardInterrupt):
            say("Stopped before the first trial.")
        raise
    emit(json, record.summary() | verdict.summary(), *_outcome(record, verdict))
    if written:
        _point_to(written, json)
    else:
        say(f"For the figures: {command('report', folder)}")


def _to_resume(folder: Path | None, settings: dict[str, Any]) -> Path:
    from ssf_swarm.config.declare import flag_of

    if folder is None:
        raise ssf.InputError("--resume needs the folder of a run: ssf run DIR --resume")
    if others := [flag_of(ssf.Experiment, name) for name in settings if name != "boards"]:
        raise ssf.InputError(f"a run is resumed with its own settings. Leave out {others[0]}.")
    return folder.parent if folder.is_file() else folder


def _how_to_resume(folder: Path | None) -> str:
    return f"To run the rest: {command('run', folder, '--resume')}"


def report(
    folders: Annotated[
        list[Path],
        Argument(metavar="DIR...", help="The folder of a run or a sweep, or several runs."),
    ],
    out: Annotated[
        Path | None, Option(help="Where to write. Several runs need it. [default: DIR]")
    ] = None,
    runs: Annotated[
        bool, Option("--runs", help="For a sweep: also write the full report of each run.")
    ] = False,
    trust: flags.Trust = False,
    json: flags.Json = False,
) -> None:
    """Judge a recorded run and write its report, or draw several runs in one figure.

    Example: ssf report runs/first
    """
    from ssf_swarm.experiment.demo import WITHOUT_P
    from ssf_swarm.records.header import HEADER
    from ssf_swarm.reports.page import report_run

    folder = folders[0]
    if not folders[1:] and (folder / "sweep.json").exists():
        report_sweep(folder, out, runs, trust, json)
        return
    if runs:
        raise ssf.InputError("--runs is for the folder of one sweep. Leave it out.")
    if folders[1:]:
        _report_several(folders, out, json)
        return
    record = ssf.load_record(folder, trust=trust)
    control = (
        ssf.load_record(folder / WITHOUT_P) if (folder / WITHOUT_P / HEADER).exists() else None
    )
    written = report_run(record, out, control)
    document = {"report": str(written.page)} | record.summary() | written.verdict.summary()
    emit(json, document, *_outcome(record, written.verdict))
    _point_to(written, json)


def _report_several(folders: list[Path], out: Path | None, json: bool) -> None:
    written = ssf.report(folders, out)
    columns = ["name", "kind", "protocol", "trials", "converged", "seconds_median", "complete"]
    rows = [[run[column] for column in columns] for run in written.runs]
    emit(json, {"report": str(written.page), "runs": written.runs}, table([columns, *rows]))
    _point_to(written, json)


def fetch(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder of a run that was cut off.")],
    boards: flags.Boards = "auto",
    json: flags.Json = False,
) -> None:
    """Fetch the trials that boards ran after their host was killed.

    Example: ssf fetch runs/first --boards ble
    """
    before = ssf.load_record(folder).history.trials
    with ssf.connect(boards) as fleet:
        record = ssf.fetch(fleet, folder)
    added = record.history.trials - before
    asked = record.header.trials
    emit(
        json,
        record.summary() | {"fetched": added},
        f"Fetched {added} trials. The record has {record.history.trials} of {asked}.",
    )
    say(f"Next: {command('report', folder)}")
    if record.history.trials < asked:
        say(_how_to_resume(folder))


@takes_settings(_of_an_experiment("CONNECT", "CALIBRATE"))
def calibrate(settings: dict[str, Any], out: flags.Out = None, json: flags.Json = False) -> None:
    """Measure the noise matrix N from the boards' own counts.

    Example: ssf calibrate --boards virtual:16 --loss 0.2 --out runs/channel
    """
    from ssf_swarm.experiment.early import connect_to_calibrate
    from ssf_swarm.experiment.job import check_for_calibration
    from ssf_swarm.files.host_log import host_log
    from ssf_swarm.files.output import check_unused

    experiment = ssf.load_experiment(**settings)
    check_unused(folder := fresh_folder(out, "calibration"))
    check_for_calibration(experiment)
    with host_log(folder), live() as view, connect_to_calibrate(experiment) as fleet:
        channel = experiment.calibrate(fleet, view.progress)
        channel.save(folder)
    summary = channel.summary()
    rows = [board.summary() | summary["boards"].get(board.id, {}) for board in fleet.boards]
    low, high = channel.interval()
    emit(
        json,
        summary | {"boards": rows},
        f"{len(channel.boards)} {channel.kind} boards, {channel.options.code} code, "
        f"{channel.options.slot_ms} ms slot, {channel.seconds:.0f} s"
        f"{', with injected noise' if summary['injected'] else ''}.",
        matrix("N", channel.noise()),
        f"Each entry is within ±{(high - low).max() / 2:.4f} (95%). A board takes "
        f"{channel.heard.sum(axis=1).mean() / channel.frame_s:.0f} samples a second.",
    )
    say(f"Calibration: {folder}")


@takes_settings(_of_an_experiment("CONNECT", "CALIBRATE", "PLAN"))
def upload(settings: dict[str, Any], json: flags.Json = False) -> None:
    """Give each board its protocol, role, m and P, and leave it running, also after a power cycle.

    One board alone, with --calibration, is added to that swarm as a spare.

    Example: ssf upload --boards virtual:16 --calibration runs/channel
    """
    from ssf_swarm.config.loader import warn_of_no_effect
    from ssf_swarm.experiment.job import check_experiment, deploy

    experiment = ssf.load_experiment(**settings).resolved()
    check_experiment(experiment)
    warn_of_no_effect(experiment)
    with live() as view, experiment.connect() as fleet:
        plan = deploy(fleet, experiment, view.progress)
    prefers = dict(zip(plan.boards, plan.preferences, strict=True))
    rows = [
        board.summary()
        | {"group": plan.group_of(board.id).name}
        | ({"m": plan.m, "preference": prefers.get(str(board.id))} if board.ok else {})
        for board in fleet.boards
    ]
    emit_boards(json, rows, f"id name port kind preference {'group ' * bool(plan.groups)}m ok")


def _outcome(record: "ssf.Record", verdict: "ssf.Verdict") -> Iterator[str]:
    plan = record.plan
    trials = record.history.trials
    counted = record.counted.trials
    noise = "no P" if plan.artificial == "none" else f"{plan.artificial} P for each {plan.per}"
    if plan.calibration.options.inject:
        noise += ", injected noise"
    boards = f"{len(plan.boards)} {record.header.kind} boards"
    sizes = f"m = {plan.m}" if plan.h == "all" else f"m = {plan.m}, h = {plan.h}"
    yield f"{plan.implementation.title} on {boards}, {sizes}, {noise}."
    yield from (f"Group {said}." for said in plan.describe_groups())
    if hooks := sorted({it["hook_sha256"][:12] for it in record.boards() if it.get("hook_sha256")}):
        yield f"The boards ran a hook, with SHA-256 {'… or '.join(hooks)}…"
    if plan.checked is False:
        yield "The forecast is the formula's alone: a trial is too long for the reference to check."
    if later := record.later_plans:
        yield f"Later plans followed the room: {len(later)}, the last with m = {later[-1].m}."
    yield f"{record.converged} of {counted} trials converged{_in_a_median(record.seconds_median)}."
    for each in record.disturbances():
        recovered = f"{each['recovered']} of {counted} recovered"
        recovered += _in_a_median(each["seconds_median"])
        yield f"After {each['do']} at {each['at_s']:g} s, {recovered}."
    if plan.implementation.has_undecided and record.opinion_shares:
        yield shares_in_words(record.opinion_shares)
    yield f"Verdict: {verdict.verdict}. {verdict.sentence}"
    if counted < trials:
        causes = (incident.detail for incident in record.incidents if incident.voids_trial)
        cause = next(causes, "most boards missed them")
        yield f"{trials - counted} more trials are in no rate or median: {cause.rstrip('.')}."
    sources = [i for e in plan.epochs for i, role in enumerate(e.preferences) if role is not None]
    if lacking := int((~record.counted.present[:, sources]).any(axis=1).sum()):
        yield f"{lacking} of these trials lack a source or its log: see trials.csv."
    if not record.complete:
        yield f"This record is incomplete ({record.ending or 'the run was cut off'})."
        if trials < record.header.trials:
            yield _how_to_resume(record.folder)
    yield from (f"Left out: {board['error']}" for board in record.boards() if board.get("error"))
    if record.header.note:
        yield f"Note: {record.header.note}"


def _in_a_median(seconds: float | None) -> str:
    return "" if seconds is None else f", in a median of {seconds:.{1 if seconds >= 0.5 else 2}f} s"


def _point_to(written: "Report | Overlay", as_json: bool) -> None:
    """Print where the report is. Paths stay out of the JSON, so that one seed gives one output."""
    places = f"Figure: {written.figure}\nReport: {written.page}"
    if as_json:
        say(places)
    else:
        emit(False, {}, places)


COMMANDS = (demo, run, report, fetch, calibrate, upload)
