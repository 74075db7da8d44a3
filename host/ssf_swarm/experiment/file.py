"""An experiment's settings, read from a TOML file, an earlier run or command-line flags."""

import atexit
import re
import shlex
import shutil
import tempfile
from pathlib import Path
from typing import Any

from pydantic import Field, model_validator

from ssf_swarm.channel.calibrate import calibrate
from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.channel.options import RADIO_KEYS, NodeOptions
from ssf_swarm.choices import Boosting, Per, Replan, start_in_words
from ssf_swarm.errors import InputError, warn
from ssf_swarm.files.matrix import matrix_in, read_matrix
from ssf_swarm.files.schema import read_toml, validated
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.planning.disturbances import Disturbance
from ssf_swarm.progress import Progress
from ssf_swarm.protocols.base import Protocol
from ssf_swarm.protocols.registry import is_path
from ssf_swarm.protocols.task import set_up
from ssf_swarm.protocols.user.source import read_source
from ssf_swarm.records.header import HEADER, Header
from ssf_swarm.records.reader import load_record
from ssf_swarm.theory.noise import Artificial, uniform_noise
from ssf_swarm.theory.problem import Sources, Start
from ssf_swarm.virtual.scene import Scene

from .connect import connect

_PATHS = {"calibration", "out", "trace", "protocol", "hook"}


class Experiment(NodeOptions):
    """An experiment file. Its keys are the flags of `ssf run`, and a `[scene]`."""

    format: int = 1
    boards: str = "virtual:16"
    loss: float | None = Field(default=None, ge=0, lt=1)
    trace: str | None = None
    protocol: str = "ssf"
    """A built-in's name, or the path of a protocol file."""
    s1: int = Field(default=1, ge=0)
    s0: int = Field(default=0, ge=0)
    sources: dict[str, int] | None = None
    """A preference for each source, by board id, in place of `s1` and `s0`."""
    artificial: Artificial = "tight"
    per: Per = "auto"
    m: int | None = None
    target: float = 0.99
    replan: Replan | None = None
    """By default `auto`, unless `calibration` or `m` is given."""
    boosting: Boosting = "planned"
    windows: int = 4
    seconds: float | None = None
    disturbances: list[Disturbance] = Field(default_factory=list)
    start: Start = "clean"
    parameters: dict[str, bool | int | float] = Field(default_factory=dict)
    sensor: tuple[float, ...] | None = None
    correct: int | None = None
    hook: str | None = None
    """The path of a hook file, which is put on every board."""
    trials: int = 10
    seed: int = 0
    calibration: str | None = None
    max_seconds: float = Field(default=900, ge=1, le=86_400)
    out: str | None = None
    note: str = Field(default="", max_length=10_000)
    scene: Scene = Scene()

    @model_validator(mode="before")
    @classmethod
    def _inject_may_be_a_level(cls, values: Any) -> Any:
        return with_noise_matrix(values) if isinstance(values, dict) else values

    def node_options(self) -> NodeOptions:
        return NodeOptions(**self.model_dump(include=set(NodeOptions.model_fields)))

    def rules(self) -> Protocol:
        return set_up(self.protocol, self.start, self.parameters, self.sensor)[0]

    def counted_sources(self) -> Sources:
        if self.sources is None:
            return Sources(self.s1, self.s0)
        preferences = list(self.sources.values())
        if set(preferences) - {0, 1}:
            raise InputError("in [sources], a preference is 0 or 1.")
        return Sources(preferences.count(1), preferences.count(0))

    def connect(self) -> Fleet:
        scene = self.scene.model_copy(update={"trace": self.trace or self.scene.trace})
        return connect(self.boards, loss=self.loss, seed=self.seed, scene=scene)

    def replanning(self) -> Replan:
        return self.replan or ("auto" if self.calibration is None and self.m is None else "never")

    def calibrate(self, fleet: Fleet, progress: Progress) -> Calibration:
        if fleet.trace and fleet.trace.get("problem"):
            raise InputError(fleet.trace["problem"])
        warn_of_missing(fleet)
        limits = self.model_dump(include={"max_seconds", "trials"})
        channel = calibrate(
            fleet, self.node_options(), sources=self.counted_sources(), progress=progress, **limits
        )
        warn_of_missing(fleet)
        return channel

    def command(self, folder: str | Path | None) -> str:
        """The command that repeats this experiment.

        If a setting cannot be written as a flag, the command names the run's header instead.
        """
        given = self.model_dump(exclude_defaults=True, exclude={"out", "note"})
        if given.keys() & {
            "scene",
            "sources",
            "inject",
            "motors",
            "disturbances",
            "boosting",
            *RADIO_KEYS,
        }:
            return shlex.join(["ssf", "run", str(Path(folder or "DIR", HEADER))])
        flags: dict[str, Any] = {"boards": self.boards} | given | {"seed": self.seed}
        settings = [f"--set={k}={str(v).lower()}" for k, v in flags.pop("parameters", {}).items()]
        flags |= {k: start_in_words(v) for k, v in flags.items() if isinstance(v, tuple)}
        words = [word for k, v in flags.items() for word in (f"--{k.replace('_', '-')}", str(v))]
        words += settings
        return shlex.join(["ssf", "run", *words])


def load_experiment(
    path: str | Path | None = None, *, trust: bool = False, **flags: Any
) -> Experiment:
    """An experiment from a TOML file or an earlier run. Flags other than None override it.

    Paths in a TOML file are relative to that file. With `trust`, a run whose protocol file is gone
    or has changed is repeated with the copy in its record.
    """
    flags = {name: value for name, value in flags.items() if value is not None}
    values = {} if path is None else _read(Path(path), flags, trust)
    if flags.keys() & {"s1", "s0"}:
        values.pop("sources", None)
    if "parameters" in flags:
        flags["parameters"] = values.get("parameters", {}) | flags["parameters"]
    if "windows" in flags and "seconds" in flags:
        raise InputError("--seconds and --windows both set the length of a trial. Keep one.")
    if "windows" in flags and not values.get("disturbances"):
        values.pop("seconds", None)
    flags |= {key: str(flags[key]) for key in _PATHS if isinstance(flags.get(key), Path)}
    if isinstance(given := flags.get("inject"), str | Path):
        is_number = re.fullmatch(r"-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", str(given))
        flags["inject"] = float(str(given)) if is_number else read_matrix(given).tolist()
    return validated(Experiment, values | flags, "the experiment")


def is_level(inject: object) -> bool:
    return type(inject) in (int, float)


def with_noise_matrix(values: dict[str, Any]) -> dict[str, Any]:
    """`values`, with a number for `inject` replaced by the uniform noise matrix of that level.

    The level is that of uniform noise on the protocol's own symbols.
    """
    if not is_level(values.get("inject")):
        return values
    level = values["inject"]
    protocol, _ = set_up(values.get("protocol", "ssf"), values.get("start", "clean"))
    uniform_noise(level, protocol.symbols)  # Called only to check that the level is valid.
    on_the_air = uniform_noise(level * protocol.symbols / protocol.d, protocol.d)
    return values | {"inject": on_the_air.tolist() if level else None}


def has_its_protocol(header: Header) -> bool:
    """Whether the run's protocol is a built-in, or a file that still exists and is unchanged."""
    ran, file = header.plan.protocol_source, Path(str((header.experiment or {}).get("protocol")))
    return ran is None or (file.is_file() and read_source(file) == ran)


def _repeated(path: Path, flags: dict[str, Any], trust: bool) -> dict[str, Any]:
    """The settings that repeat the run whose header is at `path`."""
    header = load_record(path.parent).header
    if not header.experiment:
        raise InputError(f"{path} was made through the library, and holds no experiment.")
    values, file = header.experiment | {"out": None}, header.experiment.get("protocol")
    if "protocol" in flags or has_its_protocol(header):
        return values
    if trust:
        atexit.register(shutil.rmtree, folder := tempfile.mkdtemp(), ignore_errors=True)
        copy = Path(folder, Path(header.plan.protocol).name)
        copy.write_text(str(header.plan.protocol_source), "utf-8-sig", newline="")
        return values | {"protocol": str(copy)}
    way_out = "To run the copy that the record holds, add --trust."
    if not Path(str(file)).is_file():
        raise InputError(f"cannot read {file}, the protocol of {path.parent}. {way_out}")
    warn(f"{file} is no longer the file that ran. {way_out}")
    return values


def _read(path: Path, flags: dict[str, Any], trust: bool) -> dict[str, Any]:
    if path.is_dir():
        path /= HEADER
    if path.suffix == ".json":
        if path.name != HEADER:
            raise InputError(f"{path} is neither a TOML experiment file nor a run's {HEADER}.")
        return _repeated(path, flags, trust)
    values = read_toml(path)
    if not values:
        raise InputError(f"{path} sets nothing. See docs/experiments.md for its keys.")
    if values.keys() & {"fixed", "grid", "cases"}:
        raise InputError(f"{path} is a sweep file. Run it with `ssf sweep`.")
    for table in (each for each in (values, values.get("scene")) if isinstance(each, dict)):
        for key in table.keys() & _PATHS:
            if isinstance(table[key], str) and (key != "protocol" or is_path(table[key])):
                table[key] = str(path.parent / table[key])
    if "inject" in values and not is_level(values["inject"]):
        values["inject"] = matrix_in(path, "inject", values["inject"])
    if isinstance(boards := values.get("boards"), list):
        values["boards"] = ",".join(map(str, boards))
    if "sources" in values and values.keys() & {"s1", "s0"}:
        raise InputError(f"{path} has both [sources] and s1 or s0. Keep one of them.")
    validated(Experiment, values, path)
    return values


def warn_of_missing(fleet: Fleet) -> None:
    for board in fleet.boards:
        if board.error:
            warn(board.error)
