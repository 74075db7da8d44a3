"""Commands that run an experiment, or one step of it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import ssf_swarm as ssf

from . import flags
from .output import emit, emit_boards, fresh_folder, live, matrix, say, shares_in_words, table
from .sweeps import emit_sweep
from .views import views

if TYPE_CHECKING:
    from ssf_swarm.reports.overlay import Overlay
    from ssf_swarm.reports.page import Report

_NOT_KEYS = ("file", "resume", "trust", "web", "json")  # Not keys of an experiment file.


def demo(
    seed: flags.Seed = 0, out: flags.Out = None, web: flags.Web = None, json: flags.Json = False
) -> None:
    """Run the whole job on 16 virtual boards, with artificial noise and without.

    Example: ssf demo
    """
    with views(web) as view:
        folder, watch = fresh_folder(out, "demo"), view.show_on_the_page
        record, control = ssf.demo(folder, seed=seed, progress=view.progress, watch=watch)
        view.progress("reporting", 0, 1)
        written = ssf.report(record, control=control)
    calibration, trials = record.plan.calibration, record.history.trials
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


def run(
    file: Annotated[
        Path | None,
        Argument(help="An experiment file, or a run's folder to repeat. Flags override it."),
    ] = None,
    boards: flags.MaybeBoards = None,
    loss: flags.Loss = None,
    trace: flags.Trace = None,
    code: flags.Code = None,
    protocol: flags.Protocol = None,
    s1: flags.S1 = None,
    s0: flags.S0 = None,
    artificial: flags.Artificial = None,
    per: flags.Per = None,
    m: flags.M = None,
    target: flags.Target = None,
    start: flags.Start = None,
    trials: Annotated[int | None, Option(help="[default: 10]")] = None,
    replan: flags.Replan = None,
    windows: Annotated[int | None, Option(help="The length of a trial. [default: 4]")] = None,
    seconds: flags.Seconds = None,
    seed: Annotated[int | None, Option(help="Makes a virtual run repeat. [default: 0]")] = None,
    out: flags.Out = None,
    calibration: flags.Calibration = None,
    note: Annotated[str | None, Option(help="Kept in the record, shown in the report.")] = None,
    swarm: flags.Swarm = None,
    slot_ms: flags.SlotMs = None,
    inject: flags.Inject = None,
    led: flags.Led = None,
    max_seconds: flags.MaxSeconds = None,
    parameters: flags.Set = None,
    sensor: flags.Sensor = None,
    correct: flags.Correct = None,
    hook: flags.Hook = None,
    resume: Annotated[bool, Option("--resume", help="Finish the run in this folder.")] = False,
    trust: flags.Trust = False,
    web: flags.Web = None,
    json: flags.Json = False,
) -> None:
    """Calibrate, plan, upload, run trials, and report.

    Example: ssf run --boards virtual:16 --loss 0.3 --start wrong --trials 20
    """
    given = {name: value for name, value in locals().items() if name not in _NOT_KEYS}
    from ssf_swarm.experiment.job import resume_experiment
    from ssf_swarm.records.header import HEADER

    if file and boards and not file.is_file() and str(file).startswith(("/dev/", "COM")):
        raise ssf.InputError(f"put commas between ports: --boards {boards},{file}")
    if resume:
        folder = _to_resume(file, given)
    else:
        experiment = _experiment(file, given | {"trust": trust})
        folder = fresh_folder(experiment.out, "run")
    try:
        with views(web) as view:
            if resume:
                record = resume_experiment(folder, boards, trust, view.progress, view.show)
            else:
                experiment = experiment.model_copy(update={"out": str(folder)})
                record = ssf.run_experiment(experiment, progress=view.progress, watch=view.show)
            view.progress("reporting", 0, 1)
            written = ssf.report(record)
    except (KeyboardInterrupt, ssf.SwarmError) as error:
        if (folder / HEADER).exists() and not isinstance(error, ssf.InputError):
            say(f"Stopped. What was recorded is kept: ssf report {folder}")
            say(f"To run the rest: ssf run {folder} --resume")
        elif isinstance(error, KeyboardInterrupt):
            say("Stopped before the first trial.")
        raise
    emit(json, record.summary() | written.verdict.summary(), *_outcome(record, written))
    _point_to(written, json)


def _to_resume(folder: Path | None, given: dict[str, object]) -> Path:
    if folder is None:
        raise ssf.InputError("--resume needs the folder of a run: ssf run DIR --resume")
    if others := [name for name, value in given.items() if value is not None and name != "boards"]:
        flag = "--set" if others[0] == "parameters" else f"--{others[0].replace('_', '-')}"
        raise ssf.InputError(f"a run is resumed with its own settings. Leave out {flag}.")
    return folder.parent if folder.is_file() else folder


def report(
    folders: Annotated[
        list[Path],
        Argument(metavar="DIR...", help="The folder of a run or a sweep, or several runs."),
    ],
    out: Annotated[
        Path | None, Option(help="Where to write. Several runs need it. [default: DIR]")
    ] = None,
    trust: flags.Trust = False,
    json: flags.Json = False,
) -> None:
    """Judge a recorded run and write its report, or draw several runs in one figure.

    Example: ssf report runs/first
    """
    if len(folders) > 1:
        _report_several(folders, out, json)
        return
    from ssf_swarm.experiment.demo import WITHOUT_P
    from ssf_swarm.records.header import HEADER

    if ((folder := folders[0]) / "sweep.json").exists():
        found = ssf.load_sweep_result(folder)
        emit_sweep(found, ssf.plot_sweep(found, out), out or folder, json)
        return
    record = ssf.load_record(folder, trust=trust)
    control = (
        ssf.load_record(folder / WITHOUT_P) if (folder / WITHOUT_P / HEADER).exists() else None
    )
    written = ssf.report(record, out, control)
    document = {"report": str(written.page)} | record.summary() | written.verdict.summary()
    emit(json, document, *_outcome(record, written))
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
    added, asked = record.history.trials - before, record.header.trials
    emit(
        json,
        record.summary() | {"fetched": added},
        f"Fetched {added} trials. The record has {record.history.trials} of {asked}.",
    )
    say(f"Next: ssf report {folder}")
    if record.history.trials < asked:
        say(f"To run the rest: ssf run {folder} --resume")


def calibrate(
    boards: flags.MaybeBoards = None,
    loss: flags.Loss = None,
    trace: flags.Trace = None,
    code: flags.Code = None,
    seed: flags.Seed = 0,
    out: flags.Out = None,
    s1: flags.S1 = None,
    s0: flags.S0 = None,
    trials: Annotated[
        int | None, Option(help="The more trials it is for, the longer it pays. [default: 10]")
    ] = None,
    swarm: flags.Swarm = None,
    slot_ms: flags.SlotMs = None,
    inject: flags.Inject = None,
    max_seconds: flags.MaxSeconds = None,
    json: flags.Json = False,
) -> None:
    """Measure the noise matrix N from the boards' own counts.

    Example: ssf calibrate --boards virtual:16 --loss 0.2 --out runs/channel
    """
    given = {name: value for name, value in locals().items() if name != "json"}
    from ssf_swarm.experiment.job import check_experiment
    from ssf_swarm.files.host_log import host_log

    experiment = _experiment(None, given | {"out": (folder := fresh_folder(out, "calibration"))})
    check_experiment(experiment, planned=False)
    with host_log(folder), live() as view, experiment.connect() as fleet:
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


def upload(
    boards: flags.MaybeBoards = None,
    calibration: flags.Calibration = None,
    protocol: flags.Protocol = None,
    s1: flags.S1 = None,
    s0: flags.S0 = None,
    m: flags.M = None,
    artificial: flags.Artificial = None,
    per: flags.Per = None,
    target: flags.Target = None,
    swarm: flags.Swarm = None,
    led: flags.Led = None,
    parameters: flags.Set = None,
    sensor: flags.Sensor = None,
    correct: flags.Correct = None,
    hook: flags.Hook = None,
    loss: flags.Loss = None,
    trace: flags.Trace = None,
    seed: flags.Seed = 0,
    json: flags.Json = False,
) -> None:
    """Give each board its protocol, role, m and P, and leave it running, also after a power cycle.

    One board alone, with --calibration, is added to that swarm as a spare.

    Example: ssf upload --boards virtual:16 --calibration runs/channel
    """
    experiment = _experiment(None, {name: v for name, v in locals().items() if name != "json"})
    from ssf_swarm.experiment.job import check_experiment, deploy

    check_experiment(experiment)
    with live() as view, experiment.connect() as fleet:
        plan = deploy(fleet, experiment, view.progress)
    prefers = dict(zip(plan.boards, plan.preferences, strict=True))
    rows = [
        board.summary()
        | ({"m": plan.m, "preference": prefers.get(str(board.id))} if board.ok else {})
        for board in fleet.boards
    ]
    emit_boards(json, rows, "id name port kind preference m ok")


def _experiment(file: Path | None, given: dict[str, object]) -> "ssf.Experiment":
    values: dict[str, Any] = {
        name: str(value) if isinstance(value, Path) else value for name, value in given.items()
    }
    values |= {name: flags.shares(values[name]) for name in values.keys() & {"start", "sensor"}}
    values["parameters"] = flags.parameters(values.get("parameters"))
    return ssf.load_experiment(file, **values)


def _outcome(record: "ssf.Record", written: "Report") -> list[str]:
    plan, median = record.plan, record.seconds_median
    remedy = "no P" if plan.artificial == "none" else f"{plan.artificial} P for each {plan.per}"
    trials, later = record.history.trials, [each.m for each in record.later_plans]
    lines = [
        f"{plan.rules.title} on {len(plan.boards)} {record.header.kind} boards, "
        f"m = {plan.m}, {remedy}{', injected noise' if plan.calibration.options.inject else ''}.",
        *(
            [f"Later plans followed the room: {len(later)}, the last with m = {later[-1]}."]
            if later
            else []
        ),
        f"{record.converged} of {trials} trials converged"
        + ("." if median is None else f", in a median of {median:.1f} s."),
        *(
            f"After {each['do']} at {each['at_s']:g} s, {each['recovered']} of {trials} recovered"
            + (f", in a median of {each['seconds_median']:.1f} s." if each["recovered"] else ".")
            for each in record.disturbances()
        ),
        f"Verdict: {written.verdict.verdict}. {written.verdict.sentence}",
    ]
    if plan.rules.has_undecided and record.opinion_shares:
        lines.insert(-1, shares_in_words(record.opinion_shares))
    if uncounted := record.summary()["uncounted"]:
        lines.append(f"Most boards missed {uncounted} of these trials, which show nothing.")
    sources = [i for e in plan.course for i, role in enumerate(e.preferences) if role is not None]
    if lacking := int((~record.history.present[:, sources]).any(axis=1).sum()):
        lines.append(f"{lacking} of these trials lack a source or its log: see trials.csv.")
    if not record.complete:
        lines.append(f"This record is incomplete ({record.ending or 'the run was cut off'}).")
        lines += [f"To run the rest: ssf run {record.folder} --resume"] * (
            trials < record.header.trials
        )
    lines += [f"Left out: {board['error']}" for board in record.boards() if board.get("error")]
    return lines + ([f"Note: {record.header.note}"] if record.header.note else [])


def _point_to(written: "Report | Overlay", as_json: bool) -> None:
    """Print where the report is. Paths stay out of the JSON, so that one seed gives one output."""
    places = f"Figure: {written.figure}\nReport: {written.page}"
    if as_json:
        say(places)
    else:
        emit(False, {}, places)


COMMANDS = (demo, run, report, fetch, calibrate, upload)
