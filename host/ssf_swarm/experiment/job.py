"""Runs a whole experiment: connect, prepare the boards, calibrate, plan, upload and run."""

import re
from pathlib import Path
from shlex import quote

from ssf_swarm.channel.calibration import Calibration, load_calibration
from ssf_swarm.channel.options import NodeOptions
from ssf_swarm.config.declare import Stage, declarations
from ssf_swarm.config.loader import Layer, warn_of_no_effect
from ssf_swarm.errors import BoardError, InputError, SwarmError, warn
from ssf_swarm.files.host_log import host_log
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.control.configuration import is_able
from ssf_swarm.fleet.errors import too_old
from ssf_swarm.fleet.names import id_of
from ssf_swarm.planning.api import check_plan_settings, plan_for, request_for
from ssf_swarm.planning.plan import Plan
from ssf_swarm.planning.settings import PlanSettings
from ssf_swarm.progress import Progress, quietly
from ssf_swarm.records.header import HEADER, Origin
from ssf_swarm.records.reader import load_record
from ssf_swarm.records.record import Record
from ssf_swarm.signals import interruptible
from ssf_swarm.snapshot import Watch
from ssf_swarm.trials.batch_loop import BatchLoop
from ssf_swarm.trials.hooks import prepare_hooks, require_a_sensor
from ssf_swarm.trials.resume import resume
from ssf_swarm.trials.run import check_run, finish_run, open_run
from ssf_swarm.trials.spare import add_spares
from ssf_swarm.trials.trust import require_own_code
from ssf_swarm.trials.upload import matched, require_plurality, upload

from .connect import parse_simulated
from .early import connect_to_calibrate
from .loading import as_it_ran
from .settings import Experiment, warn_of_missing


def run_experiment(
    experiment: Experiment,
    *,
    progress: Progress = quietly,
    watch: Watch | None = None,
) -> Record:
    """Connect, calibrate, plan, upload and run."""
    experiment = experiment.resolved()
    check_experiment(experiment)
    warn_of_no_effect(experiment)
    out = experiment.out
    with interruptible(), host_log(out), connect_to_calibrate(experiment) as fleet:
        channel = _channel_of(fleet, experiment, progress)
        try:
            planned = plan_on(channel, fleet, experiment)
            return run_plan(fleet, planned, experiment, progress, watch)
        except (SwarmError, KeyboardInterrupt):
            if out and not experiment.calibration and not Path(out, HEADER).exists():
                channel.save(out)
                warn(f"the calibration is kept: add --calibration {quote(out)} to the next run.")
            raise


def check_experiment(experiment: Experiment) -> None:
    """Raise for any mistake that shows before a board is opened."""
    check_for_calibration(experiment)
    options = _earlier_calibration(experiment).options if experiment.calibration else experiment
    check_plan_settings(experiment, options)
    protocol = experiment.implementation()
    check_run(protocol, experiment.start, experiment.out)
    hook = experiment.hook_text()
    if hook is not None and "read_sensor" not in hook:
        require_a_sensor(protocol, "the hook has no read_sensor()" if hook else "there is no hook")
    if re.search(r"^def drive\b", hook or "", re.MULTILINE) and options.motors is None:
        warn("the hook's drive() moves nothing, since `motors` is not set.")
    named = [it for each in experiment.disturbances for it in each.boards or () if type(it) is str]
    named += [it for group in experiment.groups.values() for it in group.boards or ()]
    if size := experiment.size():
        experiment.check_room_for_groups(size)
    if size and not (named or experiment.sources):
        request_for(experiment, [f"{number:06x}" for number in range(size)], {})


def check_for_calibration(experiment: Experiment) -> None:
    """The part of `check_experiment` that matters to a calibration alone."""
    sources = experiment.counted_sources()
    if (size := experiment.size()) is not None:
        sources.check(size)
    pins = experiment.scene.motor_pins
    if parse_simulated(experiment.boards) and experiment.motors not in (None, pins):
        raise InputError(f"these simulated robots have their motors on pins {pins}.")


def prepare_boards(fleet: Fleet, experiment: Experiment, progress: Progress) -> None:
    """Check the experiment against these boards, and only then give them its hook."""
    fleet.require(2)
    request_for(experiment, [str(board.id) for board in fleet.boards], fleet.names)
    protocol = experiment.implementation()
    prepare_hooks(fleet, experiment.hook_text(), protocol, progress)
    if not any(is_able(board, protocol) for board in fleet.working):
        error = too_old(f"to run {protocol.title}")
        raise BoardError(f"every board {error}", error.reason)


def prepare(fleet: Fleet, experiment: Experiment, progress: Progress = quietly) -> Plan:
    """Prepare the boards, calibrate unless the experiment names a calibration, and plan."""
    return plan_on(_channel_of(fleet, experiment, progress), fleet, experiment)


def _channel_of(fleet: Fleet, experiment: Experiment, progress: Progress) -> Calibration:
    prepare_boards(fleet, experiment, progress)
    if not experiment.calibration:
        return experiment.calibrate(fleet, progress)
    channel = matched(fleet, _earlier_calibration(experiment))
    warn_of_missing(fleet)
    return channel


def plan_on(channel: Calibration, fleet: Fleet, experiment: Experiment) -> Plan:
    """Plan for the boards of the calibration, which may be fewer than the fleet's."""
    if experiment.sources is not None:
        named = {id_of(word, fleet.names): it for word, it in experiment.sources.items()}
        gone = [board for board in fleet.boards if board.id in named and not board.ok]
        if gone and experiment.correct is None:
            for board in gone:
                named.pop(str(board.id), None)
            require_plurality(list(named.values()), experiment.counted_sources().correct, gone)
        experiment = experiment.model_copy(update={"sources": named})
    numbered = {b for each in experiment.disturbances for b in each.boards or () if type(b) is int}
    if numbered and len(channel.boards) < len(fleet.boards):
        ids = (f"{at} is {id}" for at, id in enumerate(channel.boards) if at in numbered)
        warn(f"the disturbances number only the boards that are left: {', '.join(ids)}.")
    return plan_for(channel, experiment)


def run_plan(
    fleet: Fleet,
    planned: Plan,
    experiment: Experiment,
    progress: Progress,
    watch: Watch | None = None,
    command: str | None = None,
) -> Record:
    with interruptible(), host_log(experiment.out):
        return finish_run(fleet, open_plan(fleet, planned, experiment, progress, watch, command))


def open_plan(
    fleet: Fleet,
    planned: Plan,
    experiment: Experiment,
    progress: Progress,
    watch: Watch | None,
    command: str | None,
) -> BatchLoop:
    origin = Origin(
        command=command or experiment.command(experiment.out),
        experiment=experiment.changed(mode="json"),
        hook=experiment.hook_text() or None,
        files=experiment.files(),
    )
    settings = experiment.model_copy(update={"replan": experiment.replanning()})
    return open_run(fleet, planned, experiment.start, settings, origin, progress, watch)


def _earlier_calibration(experiment: Experiment) -> Calibration:
    """Load the named calibration. The experiment may change only its `led` and `swarm` options."""
    calibration = load_calibration(str(experiment.calibration))
    asked = experiment.model_dump(include=experiment.model_fields_set & {*NodeOptions.model_fields})
    for name in asked.keys() - {"led", "swarm"}:
        if asked[name] != (measured := getattr(calibration.options, name)):
            raise InputError(
                f"the calibration was made with {name} = {measured}, not {asked[name]}. "
                "Calibrate again, or leave that setting out."
            )
    return calibration.model_copy(update={"options": calibration.options.model_copy(update=asked)})


def deploy(fleet: Fleet, experiment: Experiment, progress: Progress = quietly) -> Plan:
    """Plan, upload and start the boards, which then run until stopped.

    If the fleet is one board and the experiment names a calibration, the board joins the running
    swarm of that calibration.
    """
    if len(fleet.boards) > 1 or not experiment.calibration:
        planned = prepare(fleet, experiment, progress)
        upload(fleet, planned, start=True)
        return planned
    channel = _earlier_calibration(experiment)
    folder = Path(experiment.calibration)
    plans_anew = experiment.model_fields_set & declarations(PlanSettings, Stage.PLAN).keys()
    if (folder / HEADER).exists() and not plans_anew:
        planned = load_record(folder).plans[-1]
        channel = planned.calibration.model_copy(update={"options": channel.options})
        planned = planned.model_copy(update={"calibration": channel})
        if (protocol := planned.group_of(fleet.boards[0].id).protocol).source is not None:
            raise InputError(f"that run's protocol is a file. Add --protocol {protocol.name}.")
    else:
        planned = plan_on(channel, fleet, experiment)
    prepare_hooks(fleet, experiment.hook_text(), planned.implementation, progress)
    add_spares(fleet, planned)
    return planned


def resume_experiment(
    folder: Path, boards: str | None, trust: bool, progress: Progress, watch: Watch
) -> Record:
    """Resume the run in `folder`, on `boards` if given, or else on the boards that it names."""
    record = load_record(folder)
    if record.header.experiment is None and not boards:
        raise InputError(f"{folder} was made through the library. Name its --boards.")
    if not trust:
        require_own_code(record.header, folder)
    # Use a new seed, or simulated boards would repeat the random numbers of the first trials.
    flags: Layer = {"seed": record.header.seed + record.history.trials + len(record.gaps) + 1}
    if boards:
        flags["boards"] = boards
    with as_it_ran(record.header, folder, flags).connect() as fleet:
        return resume(fleet, folder, trust=True, progress=progress, watch=watch)
