"""Runs a whole experiment: connect, calibrate, plan, upload and run."""

from pathlib import Path

from ssf_swarm.channel.calibration import Calibration, load_calibration
from ssf_swarm.channel.options import NodeOptions
from ssf_swarm.errors import BoardError, InputError, SwarmError, warn
from ssf_swarm.files.host_log import host_log
from ssf_swarm.files.schema import validated
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.control.configuration import is_able
from ssf_swarm.fleet.deploy.hook import read_hook
from ssf_swarm.fleet.deploy.ota import update
from ssf_swarm.fleet.errors import too_old
from ssf_swarm.fleet.names import id_of
from ssf_swarm.fleet.stop import stop
from ssf_swarm.planning.api import check_request, check_standing, plan, preferences_of
from ssf_swarm.planning.disturbances import check_disturbances, steps_of
from ssf_swarm.planning.plan import Plan
from ssf_swarm.progress import Progress, quietly
from ssf_swarm.protocols.task import opinion_to_reach
from ssf_swarm.records.header import HEADER
from ssf_swarm.records.reader import load_record
from ssf_swarm.records.record import Record
from ssf_swarm.signals import interruptible
from ssf_swarm.snapshot import Watch
from ssf_swarm.trials.resume import resume
from ssf_swarm.trials.run import check_run, run
from ssf_swarm.trials.spare import add_spares
from ssf_swarm.trials.upload import matched, require_plurality, upload

from .connect import parse_simulated
from .file import Experiment, has_its_protocol, warn_of_missing

_PLANNING_KEYS = {"protocol", "s1", "s0", "m", "artificial", "per", "target"}
_PLANNING_KEYS |= {"parameters", "sensor", "correct", "sources"}


def prepare(fleet: Fleet, experiment: Experiment, progress: Progress = quietly) -> Plan:
    """Calibrate, unless the experiment names a calibration, and plan."""
    return plan_on(_channel_of(fleet, experiment, progress), fleet, experiment)


def _channel_of(fleet: Fleet, experiment: Experiment, progress: Progress) -> Calibration:
    sources = experiment.counted_sources()
    fleet.require(2)
    if sources.total > len(fleet.working):
        sources.check(len(fleet.working))
    protocol = experiment.rules()
    put_hook(fleet, experiment, progress)
    if not any(is_able(board, protocol) for board in fleet.working):
        error = too_old(f"to run {protocol.title}")
        raise BoardError(f"every board {error}", error.reason)
    if experiment.disturbances:  # Check them now, so that a mistake wastes no calibration.
        ids = [str(board.id) for board in fleet.working]
        preferences = preferences_of(ids, experiment.sources or sources, fleet.names)
        to_reach = opinion_to_reach(protocol, sources, experiment.start, experiment.correct)
        steps_of(experiment.disturbances, ids, preferences, fleet.names, to_reach)
    if not experiment.calibration:
        return experiment.calibrate(fleet, progress)
    channel = matched(fleet, _earlier_calibration(experiment))
    warn_of_missing(fleet)
    return channel


def put_hook(fleet: Fleet, experiment: Experiment, progress: Progress) -> None:
    """Put the experiment's hook, if it has one, on every board.

    A board on which the hook fails goes back to its previous files, and is excluded from the fleet.
    """
    if experiment.hook:
        for outcome in update(fleet, hook=experiment.hook, progress=progress):
            outcome.board.excluded |= not outcome.board.ok
        fleet.require(min(2, len(fleet.boards)))
        stop(fleet, fleet.working)


def plan_on(channel: Calibration, fleet: Fleet, experiment: Experiment) -> Plan:
    sources = experiment.counted_sources()
    named = {id_of(word, fleet.names): it for word, it in (experiment.sources or {}).items()}
    if experiment.correct is None and (
        gone := [board for board in fleet.boards if board.id in named and not board.ok]
    ):
        for board in gone:
            named.pop(str(board.id), None)
        require_plurality(list(named.values()), sources.correct, gone)
    numbered = {b for each in experiment.disturbances for b in each.boards or () if type(b) is int}
    if numbered and len(channel.boards) < len(fleet.boards):
        ids = (f"{at} is {id}" for at, id in enumerate(channel.boards) if at in numbered)
        warn(f"the disturbances number only the boards that are left: {', '.join(ids)}.")
    fields = {"protocol", "artificial", "per", "m", "target", "windows", "seconds", "disturbances"}
    fields |= {"start", "boosting", "parameters", "sensor", "correct"}
    chosen = sources if experiment.sources is None else named
    return plan(channel, chosen, **experiment.model_dump(include=fields))


def check_experiment(experiment: Experiment, *, planned: bool = True) -> None:
    """Raise for any mistake that shows before a board is opened.

    Pass `planned=False` if the experiment will only calibrate.
    """
    e = experiment
    sources = e.counted_sources()
    if simulated := parse_simulated(e.boards):
        sources.check(simulated[1])
    inject = _earlier_calibration(e).options.inject if e.calibration else e.inject
    protocol, inject = e.rules(), inject if planned else None
    if planned:
        opinion_to_reach(protocol, sources, e.start, e.correct)
    if e.hook:
        read_hook(e.hook)
    check_request(protocol, e.artificial, e.per, e.m, e.target, e.windows, e.seconds, inject)
    check_standing(e.per, e.motors is not None)
    check_disturbances(e.disturbances, protocol, e.seconds)
    check_run(protocol, e.start, e.trials, e.seed, e.replanning(), e.out)
    if e.motors and simulated and e.motors != e.scene.motor_pins:
        raise InputError(f"these simulated robots have their motors on pins {e.scene.motor_pins}.")


def run_experiment(
    experiment: Experiment,
    *,
    progress: Progress = quietly,
    watch: Watch | None = None,
) -> Record:
    """Connect, calibrate, plan, upload and run."""
    check_experiment(experiment)
    with interruptible(), host_log(experiment.out), experiment.connect() as fleet:
        channel = _channel_of(fleet, experiment, progress)
        try:
            planned = plan_on(channel, fleet, experiment)
            return run_plan(fleet, planned, experiment, progress, watch)
        except (SwarmError, KeyboardInterrupt):
            out = experiment.out
            if out and not experiment.calibration and not Path(out, HEADER).exists():
                channel.save(out)
                warn(f"the calibration is kept: add --calibration {out} to the next run.")
            raise


def run_plan(
    fleet: Fleet,
    planned: Plan,
    experiment: Experiment,
    progress: Progress,
    watch: Watch | None = None,
) -> Record:
    return run(
        fleet,
        planned,
        **experiment.model_dump(include={"trials", "start", "seed", "out", "note"}),
        replan=experiment.replanning(),
        command=experiment.command(experiment.out),
        experiment=experiment.model_dump(mode="json", exclude_defaults=True),
        hook=experiment.hook and read_hook(experiment.hook).decode(),
        progress=progress,
        watch=watch,
    )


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
    channel, folder = _earlier_calibration(experiment), Path(experiment.calibration)
    if (folder / HEADER).exists() and not experiment.model_fields_set & _PLANNING_KEYS:
        planned = load_record(folder).plans[-1]
        channel = planned.calibration.model_copy(update={"options": channel.options})
        planned = planned.model_copy(update={"calibration": channel})
        if planned.protocol_source is not None:
            raise InputError(f"that run's protocol is a file. Add --protocol {planned.protocol}.")
    else:
        planned = plan_on(channel, fleet, experiment)
    put_hook(fleet, experiment, progress)
    add_spares(fleet, planned)
    return planned


def resume_experiment(
    folder: Path, boards: str | None, trust: bool, progress: Progress, watch: Watch
) -> Record:
    """Resume the run in `folder`, on `boards` if given, or else on the boards that it names."""
    record = load_record(folder)
    asked = dict(record.header.experiment or {})
    if not (asked or boards):
        raise InputError(f"{folder} was made through the library. Name its --boards.")
    # Use a new seed, or simulated boards would repeat the random numbers of the first trials.
    seed = record.header.seed + record.history.trials + len(record.gaps) + 1
    asked |= {"seed": seed} | ({"boards": boards} if boards else {})
    trust = trust or has_its_protocol(record.header)
    with validated(Experiment, asked, folder / HEADER).connect() as fleet:
        return resume(fleet, folder, trust=trust, progress=progress, watch=watch)
