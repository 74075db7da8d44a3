"""A run's record: a header written once, and a journal appended to as things happen.

See protocol_spec/record.md. Whatever part of the journal was written can be read.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.errors import InputError
from ssf_swarm.files.output import Journal, check_unused, read_journal, write_text
from ssf_swarm.files.schema import Stored, read_json, validated
from ssf_swarm.planning.plan import Plan
from ssf_swarm.reference.history import EVENT, History, in_order
from ssf_swarm.theory.problem import Start

HEADER = "run.json"
JOURNAL = "events.jsonl"


class Header(Stored):
    format: int = 1
    kind: str
    created: str
    versions: dict[str, str]
    command: str
    experiment: dict[str, Any] | None
    note: str
    seed: int
    start: Start
    trials: int
    duration_s: float
    boards: list[dict[str, Any]]
    plan: Plan


class Incident(Stored):
    """`what` is `lost`, `rejoined`, `rebooted` or `gap`."""

    trial: int
    board: str
    what: str
    detail: str


@dataclass
class Record:
    """A run, in arrays. Boards are numbered as in `plan.boards`.

    `history` holds the trials that ended, and `events` every update that was written, also those
    of a trial that was cut short.
    """

    header: Header
    history: History
    events: np.ndarray
    incidents: list[Incident] = field(default_factory=list)
    positions: dict[int, list[list[list[float]]]] = field(default_factory=dict)
    health: dict[str, dict[str, int]] = field(default_factory=dict)
    check: Calibration | None = None
    """A short calibration made after the last trial."""
    ending: str | None = None
    damaged_lines: int = 0
    folder: Path | None = None
    position_times: dict[int, list[float]] = field(default_factory=dict)
    """When each entry of `positions` was taken."""

    @property
    def plan(self) -> Plan:
        return self.header.plan

    @property
    def complete(self) -> bool:
        return self.ending == "done" and not self.damaged_lines

    @property
    def converged(self) -> int:
        return int(self.history.converged.sum())

    @property
    def seconds_median(self) -> float | None:
        """The median time to consensus of the trials that converged."""
        seconds = self.history.seconds[self.history.converged]
        return round(float(np.median(seconds)), 3) if len(seconds) else None

    def boards(self) -> list[dict[str, Any]]:
        """Each board as it was at the end."""
        last = {i.board: i for i in self.incidents if i.what in ("lost", "rejoined")}
        lost = {
            board: {"ok": False, "error": i.detail} for board, i in last.items() if i.what == "lost"
        }
        return [board | lost.get(str(board.get("id")), {}) for board in self.header.boards]

    def summary(self) -> dict[str, Any]:
        plan = self.plan
        return {
            "kind": self.header.kind,
            "protocol": plan.protocol,
            "m": plan.m,
            "N": plan.calibration.noise("swarm", plan.d).tolist(),
            "injected": plan.calibration.options.inject is not None,
            "artificial": plan.artificial,
            "per": plan.per,
            "trials": self.history.trials,
            "converged": self.converged,
            "seconds_median": self.seconds_median,
            "complete": self.complete,
            "incidents": [incident.model_dump() for incident in self.incidents],
            "boards": self.boards(),
        }


class Recorder:
    def __init__(self, header: Header, folder: Path | None) -> None:
        self._header, self._folder = header, folder
        self._entries: list[dict[str, Any]] = []
        self._journal = None
        if folder:
            check_unused(folder)
            write_text(folder / HEADER, header.model_dump_json())
            header.plan.calibration.save(folder)
            self._journal = Journal(folder / JOURNAL)

    def add(self, type: str, **fields: Any) -> None:
        (self._journal.append if self._journal else self._entries.append)({"type": type, **fields})

    def close(self) -> None:
        if self._journal:
            self._journal.close()

    def record(self) -> Record:
        return load_record(self._folder) if self._folder else _assemble(self._header, self._entries)


def load_record(folder: str | Path) -> Record:
    """Read a run's folder into arrays."""
    folder = Path(folder)
    if not folder.exists():
        raise InputError(f"there is no folder {folder}. Name the --out of `ssf run`.")
    if not (folder / HEADER).is_file():
        raise InputError(f"{folder} holds no run: it has no {HEADER}. Name the --out of `ssf run`.")
    header = validated(Header, read_json(folder / HEADER), folder / HEADER)
    record = _assemble(header, read_journal(folder / JOURNAL))
    record.folder = folder
    return record


def _assemble(header: Header, entries: Iterable[dict[str, Any] | None]) -> Record:
    index = {board: i for i, board in enumerate(header.plan.boards)}
    events: list[bytes] = []
    opinions: dict[int, dict[int, list[int]]] = {}
    present: dict[int, list[int]] = {}
    rest: dict[str, Any] = {
        "incidents": [],
        "positions": {},
        "position_times": {},
        "damaged_lines": 0,
    }
    for entry in entries:
        try:
            if entry is None:
                raise ValueError
            match entry["type"]:
                case "update":
                    events.append(_event(entry, index))
                case "trial":
                    opinions[int(entry["trial"])] = {
                        index[board]: [state["opinion"] & 1, state["weak"] & 1]
                        for board, state in entry["boards"].items()
                    }
                case "trial_end":
                    present[int(entry["trial"])] = [index[board] for board in entry["present"]]
                case "incident":
                    rest["incidents"].append(Incident.model_validate(entry))
                case "positions":
                    xy = np.array(entry["xy"], float).reshape(len(index), 2).tolist()
                    trial, time_s = int(entry["trial"]), float(entry["time_s"])
                    rest["positions"].setdefault(trial, []).append(xy)
                    rest["position_times"].setdefault(trial, []).append(time_s)
                case "health":
                    rest["health"] = {board: dict(row) for board, row in entry["boards"].items()}
                case "check":
                    rest["check"] = Calibration.model_validate(entry["calibration"])
                case "end":
                    rest["ending"] = str(entry["reason"])
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
            rest["damaged_lines"] += 1

    everything = in_order(np.frombuffer(b"".join(events), EVENT))
    ended = max(
        (trial + 1 for trial in present if trial in opinions and trial < header.trials), default=0
    )
    first = np.zeros((ended, len(index), 2), np.int8)
    there = np.zeros((ended, len(index)), bool)
    for trial in opinions.keys() & present.keys() & set(range(ended)):
        for board, state in opinions[trial].items():
            first[trial, board] = state
        there[trial, present[trial]] = True
    plan, whole = header.plan, everything[everything["trial"] < ended]
    history = History(
        plan.protocol, plan.sources.correct, header.duration_s, whole, first, there, plan.rules.goal
    )
    return Record(header, history, everything, **rest)


def _event(entry: dict[str, Any], index: dict[str, int]) -> bytes:
    if entry["trial"] < 0 or len(entry["counts"]) != 4 or not entry["time_s"] < float("inf"):
        raise ValueError
    fields = entry | {"board": index[entry["board"]], "opinion": entry["opinion"] & 1}
    return np.array(tuple(fields[name] for name in EVENT.names or ()), EVENT).tobytes()
