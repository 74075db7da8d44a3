"""The whole job, from an experiment file or its equivalent in flags."""

import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import Field

from ssf_swarm.channel.calibrating import calibrate
from ssf_swarm.channel.calibration import Calibration, load_calibration
from ssf_swarm.channel.options import NodeOptions
from ssf_swarm.choices import Per
from ssf_swarm.errors import InputError, SwarmError, warn
from ssf_swarm.files.matrix import matrix_in, read_matrix
from ssf_swarm.files.schema import read_toml, validated
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.planning.asking import check_request, plan
from ssf_swarm.planning.plan import Plan
from ssf_swarm.progress import Progress, quietly
from ssf_swarm.protocols.lookup import find
from ssf_swarm.theory.noise import Artificial
from ssf_swarm.theory.problem import Protocol, Sources, Start
from ssf_swarm.trials.record import HEADER, Record, load_record
from ssf_swarm.trials.running import Snapshot, check_run, run
from ssf_swarm.trials.uploading import matched, require_plurality
from ssf_swarm.virtual.scene import Scene

from .connecting import connect, parse_simulated


class Experiment(NodeOptions):
    """An experiment file. Its keys are the flags of `ssf run`, and a `[scene]`."""

    format: int = 1
    boards: str = "virtual:16"
    loss: float | None = Field(default=None, ge=0, lt=1)
    protocol: Protocol = "ssf"
    s1: int = Field(default=1, ge=0)
    s0: int = Field(default=0, ge=0)
    sources: dict[str, int] | None = None
    """A preference for each source, by board id, in place of `s1` and `s0`."""
    artificial: Artificial = "tight"
    per: Per = "auto"
    m: int | None = None
    target: float = 0.99
    windows: int = 4
    start: Start = "clean"
    trials: int = 10
    seed: int = 0
    calibration: str | None = None
    max_seconds: float = Field(default=900, ge=1, le=86_400)
    out: str | None = None
    note: str = Field(default="", max_length=10_000)
    scene: Scene = Scene()

    def node_options(self) -> NodeOptions:
        return NodeOptions(**self.model_dump(include=set(NodeOptions.model_fields)))

    def counted_sources(self) -> Sources:
        if self.sources is None:
            return Sources(self.s1, self.s0)
        preferences = list(self.sources.values())
        if set(preferences) - {0, 1}:
            raise InputError("in [sources], a preference is 0 or 1.")
        return Sources(preferences.count(1), preferences.count(0))

    def connect(self) -> Fleet:
        return connect(self.boards, loss=self.loss, seed=self.seed, scene=self.scene)

    def calibrate(self, fleet: Fleet, progress: Progress) -> Calibration:
        _name_the_missing(fleet)
        options, sources = self.node_options(), self.counted_sources()
        channel = calibrate(
            fleet,
            options,
            sources=sources,
            max_seconds=self.max_seconds,
            trials=self.trials,
            progress=progress,
        )
        _name_the_missing(fleet)
        return channel

    def command(self, folder: str | Path | None) -> str:
        """The command that repeats this. What flags cannot say is read back from the record."""
        given = self.model_dump(exclude_defaults=True, exclude={"out", "note"})
        if given.keys() & {"scene", "sources", "inject", "motors"}:
            return shlex.join(["ssf", "run", str(Path(folder or "DIR", HEADER))])
        flags = {"boards": self.boards} | given | {"seed": self.seed}
        words = [word for k, v in flags.items() for word in (f"--{k.replace('_', '-')}", str(v))]
        return shlex.join(["ssf", "run", *words])


def load_experiment(path: str | Path | None = None, **flags: Any) -> Experiment:
    """An experiment from a TOML file or an earlier run. Flags other than None override it.

    Paths in a TOML file are relative to that file.
    """
    values = {} if path is None else _read(Path(path))
    flags = {name: value for name, value in flags.items() if value is not None}
    if flags.keys() & {"s1", "s0"}:
        values.pop("sources", None)
    if isinstance(flags.get("inject"), str | Path):
        flags["inject"] = read_matrix(flags["inject"]).tolist()
    return validated(Experiment, values | flags, "the experiment")


def _read(path: Path) -> dict[str, Any]:
    if path.is_dir():
        path /= HEADER
    if path.suffix == ".json":
        if path.name != HEADER:
            raise InputError(f"{path} is neither a TOML experiment file nor a run's {HEADER}.")
        values = dict(load_record(path.parent).header.experiment or {})
        if not values:
            raise InputError(f"{path} was made through the library, and holds no experiment.")
        return values | {"out": None}
    values = read_toml(path)
    if not values:
        raise InputError(f"{path} sets nothing. See docs/experiments.md for its keys.")
    if values.keys() & {"fixed", "grid", "cases"}:
        raise InputError(f"{path} is a sweep file. Run it with `ssf sweep`.")
    for key in ("calibration", "out"):
        if isinstance(values.get(key), str):
            values[key] = str(path.parent / values[key])
    if "inject" in values:
        values["inject"] = matrix_in(path, "inject", values["inject"])
    if isinstance(boards := values.get("boards"), list):
        values["boards"] = ",".join(map(str, boards))
    if "sources" in values and values.keys() & {"s1", "s0"}:
        raise InputError(f"{path} has both [sources] and s1 or s0. Keep one of them.")
    validated(Experiment, values, path)
    return values


def prepare(fleet: Fleet, experiment: Experiment, progress: Progress = quietly) -> Plan:
    """Calibrate, unless the experiment names a calibration, and plan."""
    return _plan_on(_channel_of(fleet, experiment, progress), fleet, experiment)


def _channel_of(fleet: Fleet, experiment: Experiment, progress: Progress) -> Calibration:
    sources = experiment.counted_sources()
    fleet.require(2)
    if sources.total > len(fleet.working):
        sources.check(len(fleet.working))
    if not experiment.calibration:
        return experiment.calibrate(fleet, progress)
    channel = matched(fleet, _earlier_calibration(experiment))
    _name_the_missing(fleet)
    return channel


def _plan_on(channel: Calibration, fleet: Fleet, experiment: Experiment) -> Plan:
    sources = experiment.counted_sources()
    named = {id.lower(): prefers for id, prefers in (experiment.sources or {}).items()}
    if gone := [board for board in fleet.boards if board.id in named and not board.ok]:
        for board in gone:
            named.pop(str(board.id), None)
        require_plurality(list(named.values()), sources.correct, gone)
    fields = {"protocol", "artificial", "per", "m", "target", "windows"}
    chosen = sources if experiment.sources is None else named
    return plan(channel, chosen, **experiment.model_dump(include=fields))


def check_experiment(experiment: Experiment) -> None:
    """Refuse what can be refused before any board is opened."""
    e = experiment
    sources = e.counted_sources()
    if simulated := parse_simulated(e.boards):
        sources.check(simulated[1])
    inject = _earlier_calibration(e).options.inject if e.calibration else e.inject
    check_request(find(e.protocol), e.artificial, e.per, e.m, e.target, e.windows, None, inject)
    check_run(e.protocol, e.start, e.trials, e.seed, e.out)
    if e.motors and simulated and e.motors != e.scene.motor_pins:
        raise InputError(f"these simulated robots have their motors on pins {e.scene.motor_pins}.")


def run_experiment(
    experiment: Experiment,
    *,
    progress: Progress = quietly,
    watch: Callable[[Snapshot], None] | None = None,
) -> Record:
    """Connect, calibrate, plan, upload and run."""
    check_experiment(experiment)
    with experiment.connect() as fleet:
        channel = _channel_of(fleet, experiment, progress)
        try:
            planned = _plan_on(channel, fleet, experiment)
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
    watch: Callable[[Snapshot], None] | None = None,
) -> Record:
    return run(
        fleet,
        planned,
        **experiment.model_dump(include={"trials", "start", "seed", "out", "note"}),
        command=experiment.command(experiment.out),
        experiment=experiment.model_dump(mode="json", exclude_defaults=True),
        progress=progress,
        watch=watch,
    )


def _name_the_missing(fleet: Fleet) -> None:
    for board in fleet.boards:
        if board.error:
            warn(board.error)


def _earlier_calibration(experiment: Experiment) -> Calibration:
    """The radio's options come with the calibration, and may not be contradicted."""
    calibration = load_calibration(str(experiment.calibration))
    asked = experiment.model_dump(include=experiment.model_fields_set & {*NodeOptions.model_fields})
    for name in asked.keys() - {"led", "swarm"}:
        if asked[name] != (measured := getattr(calibration.options, name)):
            raise InputError(
                f"the calibration was made with {name} = {measured}, not {asked[name]}. "
                "Calibrate again, or leave that setting out."
            )
    return calibration.model_copy(update={"options": calibration.options.model_copy(update=asked)})
