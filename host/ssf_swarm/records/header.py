"""`run.json`: what a run was asked to do. It is written once, before the first trial."""

from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

from ssf_swarm.choices import Replan, Start
from ssf_swarm.config.files import InputFile
from ssf_swarm.config.loader import dotted
from ssf_swarm.errors import InputError
from ssf_swarm.files.schema import Stored, read_json, validated
from ssf_swarm.planning.plan import Plan

HEADER = "run.json"


class Origin(Stored):
    """What it takes to repeat a run."""

    command: str
    experiment: dict[str, Any] | None
    hook: str | None = None
    """The text of the hook that the experiment put on the boards."""
    files: dict[str, InputFile] = Field(default_factory=dict)
    """By setting, the path and hash of each file that the experiment named. See `inputs`."""


class Header(Origin):
    format: int = 4
    kind: str
    created: str
    versions: dict[str, str]
    note: str
    seed: int
    start: Start
    trials: int = Field(ge=0)
    duration_s: float = Field(gt=0, allow_inf_nan=False)
    """The length of a trial under the first plan."""
    boards: list[dict[str, Any]]
    plan: Plan
    replan: Replan = "never"
    trace: dict[str, Any] | None = None
    """The trace from which simulated boards took their links."""
    warnings: list[str] = Field(default_factory=list)
    allowances: dict[str, float] = Field(default_factory=dict)
    """The margins of plan and verdict that were in force. Empty before 0.3.0."""

    @property
    def inputs(self) -> dict[str, InputFile]:
        """`files`, with the text of those that are code. This serves records before 0.3.0 too."""
        named = self.experiment or {}
        files = {name: it.model_copy(update={"text": None}) for name, it in self.files.items()}
        paths = dotted(named)
        code = {"protocol": self.plan.protocol_source, "hook": self.hook}
        for group in self.plan.groups:
            if (
                group.protocol_source != self.plan.protocol_source
                or f"groups.{group.name}.protocol" in paths
            ):
                code[f"groups.{group.name}.protocol"] = group.protocol_source
        for name, text in code.items():
            if text is not None:
                files[name] = InputFile.of_code(str(paths.get(name, "")), text)
        scene = named.get("scene")
        path = named.get("trace") or (scene.get("trace") if isinstance(scene, dict) else None)
        if path and self.trace and "trace" not in files:
            known = {"path": path, "sha256": self.trace.get("sha256")}
            files["trace"] = validated(InputFile, known, HEADER)
        return files

    @field_validator("command", "experiment", "note", "boards", "trace", "files", mode="before")
    @classmethod
    def _encodable(cls, value: object) -> object:
        """Escape bytes that are not valid UTF-8, which paths and arguments can hold."""
        if isinstance(value, dict):
            return {key: cls._encodable(each) for key, each in value.items()}
        if isinstance(value, list):
            return [cls._encodable(each) for each in value]
        return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value


def load_header(folder: Path) -> Header:
    if not folder.exists():
        raise InputError(f"there is no folder {folder}. Name the --out of `ssf run`.")
    if not (folder / HEADER).is_file():
        raise InputError(f"{folder} holds no run: it has no {HEADER}. Name the --out of `ssf run`.")
    return validated(Header, read_json(folder / HEADER), folder / HEADER)
