"""`Experiment`: every setting of a run on boards."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from pydantic import ValidationInfo, field_validator, model_validator

from ssf_swarm.channel.calibrate import calibrate
from ssf_swarm.channel.calibration import CALIBRATION_FILE, Calibration
from ssf_swarm.channel.options import NodeOptions, nominal_frame_s
from ssf_swarm.choices import BOARDS, Replan
from ssf_swarm.config.declare import Stage, flag_of, kind_of, setting
from ssf_swarm.config.loader import dotted
from ssf_swarm.errors import InputError, warn
from ssf_swarm.files.text import command
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.deploy.hook import HOOK_KIND, NO_HOOK
from ssf_swarm.fleet.stop import stop
from ssf_swarm.planning.settings import PlanSettings
from ssf_swarm.progress import Progress
from ssf_swarm.protocols.base import LEAST_TRIAL_S
from ssf_swarm.protocols.task import set_up
from ssf_swarm.records.header import HEADER
from ssf_swarm.theory.noise import uniform_noise
from ssf_swarm.trials.settings import RunSettings
from ssf_swarm.virtual.scene import Loss, Scene
from ssf_swarm.virtual.trace import TRACE_FILE

from .connect import connect, parse_simulated

_POOR_DELIVERY = 0.5  # the share of frames that are heard, before any `loss`


class Experiment(RunSettings, NodeOptions, PlanSettings):
    """An experiment file. Its keys are the flags of `ssf run`, and a few tables."""

    format: int = 1
    boards: str = setting("virtual:16", BOARDS, Stage.CONNECT)
    members: tuple[str, ...] | None = setting(
        None,
        "The ids or names of the boards that take part, in order. The others stand idle.",
        Stage.CONNECT,
        unset="all",
    )
    loss: Loss | None = setting(
        None,
        "The chance, from 0 to 1, that a simulated packet is lost. Distance is ignored.",
        Stage.CONNECT,
    )
    trace: str | None = setting(
        None,
        "Simulated boards take their links from a k7 file, a CSV, or a run's folder.",
        Stage.CONNECT,
        file=TRACE_FILE,
        also="scene.trace",
    )
    scene: Scene = setting(Scene(), "The room of simulated boards.", Stage.CONNECT)
    hook: str | None = setting(
        None,
        f"A hook file to put on every board, or {NO_HOOK} to run with no hook.",
        Stage.PLAN,
        file=HOOK_KIND,
        unset="what the boards have",
        neutral=NO_HOOK,
    )
    calibration: str | None = setting(
        None,
        "A folder that `calibrate` or `run` wrote, to save calibrating.",
        Stage.PLAN,
        file=CALIBRATION_FILE,
    )
    max_seconds: float = setting(
        900,
        "The longest to calibrate, once the slot is found.",
        Stage.CALIBRATE,
        limits=(1, 86_400),
    )

    rules = PlanSettings.implementation  # Its name in version 0.2.0.

    @model_validator(mode="before")
    @classmethod
    def _inject_may_be_a_level(cls, values: Any, info: ValidationInfo) -> Any:
        """A number for `inject` is the level of uniform noise on the protocol's own symbols."""
        level = values.get("inject") if isinstance(values, dict) else None
        if isinstance(level, bool) or not isinstance(level, int | float):
            return values
        named = values.get("protocol", "ssf")
        if (file := (info.context or {}).get("protocol")) and file.path == named:
            named = (named, file.text)
        protocol, _ = set_up(named, values.get("start", "clean"))
        uniform_noise(level, protocol.symbols)  # Called only to check that the level is valid.
        on_the_air = uniform_noise(level * protocol.symbols / protocol.d, protocol.d)
        return values | {"inject": on_the_air.tolist() if level else None}

    @field_validator("boards", mode="before")
    @classmethod
    def _boards_may_be_a_list(cls, boards: Any) -> Any:
        return ",".join(map(str, boards)) if isinstance(boards, list) else boards

    def node_options(self) -> NodeOptions:
        return NodeOptions(**self.model_dump(include=set(NodeOptions.model_fields)))

    def replanning(self) -> Replan:
        return self.replan or ("auto" if self.calibration is None and self.m is None else "never")

    def room(self) -> Scene:
        """The scene, with `loss` and `trace` in it."""
        loss = self.scene.loss if self.loss is None else self.loss
        return self.scene.model_copy(update={"loss": loss, "trace": self._path("trace")})

    def size(self) -> int | None:
        """How many boards take part, if that is known before they are opened."""
        if self.members:
            return len(self.members)
        simulated = parse_simulated(self.boards)
        return simulated[1] if simulated else None

    def hook_text(self) -> str | None:
        """Empty for no hook, and None if the boards keep what they have."""
        if file := self.file("hook"):
            return file.text
        return "" if self.hook == NO_HOOK else None

    def connect(self) -> Fleet:
        with ExitStack() as unless_opened:
            fleet = connect(self.boards, seed=self.seed, scene=self.room())
            unless_opened.push(fleet)
            if self.members:
                chosen = list(dict.fromkeys(map(fleet.find, self.members)))
                stop(fleet, [board for board in fleet.boards if board not in chosen])
                fleet.keep(chosen)
            unless_opened.pop_all()
        return fleet

    def calibrate(self, fleet: Fleet, progress: Progress) -> Calibration:
        if fleet.trace and fleet.trace.get("problem"):
            raise InputError(fleet.trace["problem"])
        warn_of_missing(fleet)
        channel = calibrate(
            fleet,
            self.node_options(),
            sources=self.counted_sources(),
            max_seconds=self.max_seconds,
            trials=self.trials,
            progress=progress,
        )
        warn_of_missing(fleet)
        return channel

    def changed(self, **options: Any) -> dict[str, Any]:
        """The settings that differ from their defaults. `options` are those of `model_dump`."""
        changed = self.model_dump(exclude_defaults=True, **options)
        if (
            self.calibration and "swarm" in self.model_fields_set
        ):  # Its default is the calibration's.
            changed["swarm"] = self.swarm
        return changed

    def command(self, folder: str | Path | None, *, by_folder: bool = False) -> str:
        """The command that repeats this experiment.

        It names the run's folder if flags cannot say it all, or if `by_folder` is set.
        """
        changed = self.changed(exclude={"out", "note", "format"})
        files = self.files()
        kinds = ((kind_of(Experiment, name), file) for name, file in files.items())
        is_on_disk = all(kind and kind.is_unchanged(file) for kind, file in kinds)
        as_flags = all(flag_of(Experiment, name) for name in changed) and "inject" not in changed
        if by_folder or not (as_flags and is_on_disk) or {"windows", "seconds"} <= changed.keys():
            trust = ["--trust"] if any(it.text is not None for it in files.values()) else []
            return command("run", Path(folder or "DIR", HEADER), *trust)
        values = {"boards": self.boards} | changed | {"seed": self.seed}
        return command("run", *(word for it in values.items() for word in _as_flags(*it)))

    def without_effect(self) -> dict[str, str]:
        reasons = super().without_effect()
        room = self.room()
        if room.loss is not None or room.trace:
            of_the_room = ["range_m"]
            if not (self.motors or self.hook_text()):  # Else positions are recorded as robots move.
                of_the_room += ["size_m", "positions", "layout"]
            cause = f"`{'trace' if room.trace else 'loss'}` sets every link"
            reasons |= {f"scene.{key}": cause for key in of_the_room}
        for name in ("loss", "trace"):
            if getattr(self, name) is not None:
                reasons[f"scene.{name}"] = f"`{name}` takes its place"
        if not (self.motors or self.hook_text()):
            reasons["scene.speed_m_s"] = "the robots have no `motors`"
        if (simulated := parse_simulated(self.boards)) and not simulated[0].endswith("-ble"):
            of_the_adapter = ("adapter", "connection_interval_ms", "mtu")
            reasons |= {f"scene.{key}": "these boards are on cables" for key in of_the_adapter}
        if self.calibration:
            reasons["max_seconds"] = "an earlier `calibration` is used"
        if self._lasts_the_least_time():
            reasons.setdefault(
                "windows",
                f"a trial of {self.implementation().title} lasts at least {LEAST_TRIAL_S:g} s. Set "
                "`seconds` instead",
            )
        return reasons

    def _lasts_the_least_time(self) -> bool:
        """Whether `windows` end before the shortest trial does, even on a slow and poor channel."""
        protocol = self.implementation()
        room = self.room()
        if protocol.has_planner or room.trace:
            return False
        frame_s = nominal_frame_s(self)
        delivery = _POOR_DELIVERY * (1 - (room.loss or 0))
        per_frame = min(1, delivery * ((self.size() or 2) - 1))
        return self.windows * (self.m or 1) * frame_s < LEAST_TRIAL_S * per_frame

    def _path(self, name: str) -> str | None:
        if name == "trace":
            return self.trace or self.scene.trace
        return super()._path(name)


def _as_flags(name: str, value: Any) -> list[str]:
    flag = str(flag_of(Experiment, name))
    match value:
        case dict():
            return [f"{flag}={key}={json.dumps(it)}" for key, it in dotted(value).items()]
        case bool():
            return [flag if value else flag.replace("--", "--no-")]
        case tuple():
            return [flag, ",".join(map(str, value))]
    return [flag, str(value)]


def warn_of_missing(fleet: Fleet) -> None:
    for board in fleet.boards:
        if board.error:
            warn(board.error)
