"""`run.json`: what a run was asked to do. It is written once, before the first trial."""

from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

from ssf_swarm.choices import Replan, Start
from ssf_swarm.errors import InputError
from ssf_swarm.files.schema import Stored, read_json, validated
from ssf_swarm.planning.plan import Plan

HEADER = "run.json"


class Header(Stored):
    format: int = 3
    kind: str
    created: str
    versions: dict[str, str]
    command: str
    experiment: dict[str, Any] | None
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
    hook: str | None = None
    """The text of the hook that the experiment put on the boards."""
    warnings: list[str] = Field(default_factory=list)

    @field_validator("command", "experiment", "note", "boards", "trace", mode="before")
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
