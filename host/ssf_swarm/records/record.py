"""A run's record, loaded into arrays. protocol_spec/record.md describes its files."""

import shlex
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.channel.stretch import Stretch
from ssf_swarm.files.text import command
from ssf_swarm.planning.plan import Plan
from ssf_swarm.reference.history import History

from .header import HEADER, Header
from .journal import Incident, RoundsEntry, Times


@dataclass(frozen=True)
class Trial:
    plan: int
    """The index of the trial's plan in `Record.plans`."""
    at_s: float | None
    """When it began, counted from the start of the first trial. None in format 1."""
    duration_s: float
    update_gap_s: float = 0.0
    """If above 0, boards logged at most one update in this time: the latest."""


@dataclass
class Record:
    """A run, in arrays. Boards are numbered as in `plan.boards`.

    `history` holds the trials that ended. `events` holds every update that was written, including
    those of a trial that was cut short.
    """

    header: Header
    history: History
    events: np.ndarray
    incidents: list[Incident] = field(default_factory=list)
    positions: dict[int, list[list[list[float]]]] = field(default_factory=dict)
    health: dict[str, dict[str, int]] = field(default_factory=dict)
    check: Calibration | None = None
    """A short calibration after the last trial, where boards were too old to count their links."""
    ending: str | None = None
    damaged_lines: int = 0
    folder: Path | None = None
    position_times: dict[int, list[float]] = field(default_factory=dict)
    """When each entry of `positions` was taken."""
    later_plans: list[Plan] = field(default_factory=list)
    trials: list[Trial] = field(default_factory=list)
    """How each trial of `history` was run."""
    stretches: dict[int, list[Stretch]] = field(default_factory=dict)
    """The link counts that measure each trial's channel, by trial and then stretch."""
    times: Times | None = None
    trusted: bool = False
    """Whether its protocol file may be run. False for a loaded record, unless `trust` was given."""
    exceptions: dict[str, str] = field(default_factory=dict)
    """The last exception of each board that reported one when the run ended."""
    gaps: list[int] = field(default_factory=list)
    """The first trial after each resumption. The channel was measured again before each."""
    rounds: list[RoundsEntry] = field(default_factory=list)

    @property
    def plan(self) -> Plan:
        """The first plan."""
        return self.header.plan

    @property
    def plans(self) -> list[Plan]:
        return [self.plan, *self.later_plans]

    @property
    def complete(self) -> bool:
        return self.ending == "done" and not self.damaged_lines

    @property
    def converged(self) -> int:
        return int(self.history.converged.sum())

    @property
    def counted(self) -> History:
        """The trials that are in rates and medians, numbered afresh.

        That leaves out those which most boards missed, or in which a hook or a protocol failed.
        """
        return self.history.only(np.asarray(self.history.present.any(axis=1)))

    @property
    def command(self) -> str:
        """The command that repeats the run. If it names the run's folder, it has today's path."""
        with suppress(ValueError):
            match shlex.split(self.header.command):
                case ["ssf", "run", path, *flags] if self.folder and Path(path).name == HEADER:
                    return command("run", self.folder / HEADER, *flags)
        return self.header.command

    @property
    def seconds_median(self) -> float | None:
        """The median time to consensus of the trials that converged."""
        return _median(self.history.seconds[self.history.converged])

    @property
    def rounds_median(self) -> float | None:
        """`seconds_median` in frames, each of which is a round of the paper's model."""
        seconds = self.history.seconds[self.history.converged]
        return _median(seconds / self.plan.calibration.frame_s)

    @property
    def h(self) -> float | None:
        """The mean number of samples that a board took in a frame, as the boards counted it."""
        if self.plan.h == "all":
            stretches = [part for parts in self.stretches.values() for part in parts]
            taken = sum(int(part.read.sum()) for part in stretches)
            frames = sum(int(part.shown.sum()) for part in stretches)
        else:
            taken = sum(batch.taken for batch in self.rounds)
            frames = sum(batch.frames for batch in self.rounds)
        return round(taken / frames, 2) if frames else None

    @property
    def latency_frames(self) -> float | None:
        """The mean time from a board's choice of a symbol until others have it, if it was measured.

        Boards count their frames from a trial's start, each at its own phase. Over both directions
        of a link the phases cancel. With no latency, a receiver is half a frame behind a sender.
        """
        if not (aged := sum(batch.aged for batch in self.rounds)):
            return None
        return round(max(0.0, 0.5 + sum(batch.age for batch in self.rounds) / aged), 3)

    @property
    def opinion_correct(self) -> float | None:
        """The mean share of right opinions at the end of a trial."""
        shares = self.history.opinion_correct[self.history.present.any(axis=1)]
        return round(float(shares.mean()), 6) if len(shares) else None

    @property
    def opinion_shares(self) -> list[float] | None:
        """The mean share of each opinion at a trial's end, followed by the share of undecided."""
        shares = self.history.opinion_shares(self.plan.implementation.opinions)
        return [round(share, 6) for share in shares] or None

    @property
    def update_gap_s(self) -> float:
        return max((trial.update_gap_s for trial in self.trials), default=0.0)

    @property
    def strangers(self) -> list[str]:
        """Boards that sent on the swarm's id and were not in the run."""
        late = (incident.board for incident in self.incidents if incident.what == "stranger")
        return sorted({*self.plan.ignored, *late})

    @property
    def warnings(self) -> list[str]:
        """The warnings of the run and of all its plans, without repeats."""
        of_plans = (warning for plan in self.plans for warning in plan.warnings)
        return list(dict.fromkeys([*self.header.warnings, *of_plans]))

    @property
    def forecast(self) -> float | None:
        """The share of the recorded trials that their plans expected to converge."""
        chances = [self.plans[trial.plan].p_converged for trial in self.trials]
        known = [chance for chance in chances or [self.plan.p_converged] if chance is not None]
        return round(float(np.mean(known)), 6) if known else None

    def recoveries(self) -> np.ndarray:
        """Seconds until all boards were correct for good, by trial and disturbance, or infinity."""
        return self.history.recoveries([step.at_s for step in self.plan.disturbances])

    def disturbances(self) -> list[dict[str, Any]]:
        return [
            {
                "at_s": step.at_s,
                "do": step.do,
                "boards": [self.plan.boards[board] for board in step.boards],
                "recovered": int(np.isfinite(seconds).sum()),
                "seconds_median": _median(seconds[np.isfinite(seconds)]),
            }
            for step, seconds in zip(self.plan.disturbances, self.recoveries().T, strict=True)
        ]

    def boards(self) -> list[dict[str, Any]]:
        """Each board's summary from the header, updated with its errors during the run."""
        last = {i.board: i for i in self.incidents if i.what in ("lost", "rejoined", "fault")}
        failed = {
            board: {"ok": False, "error": incident.detail}
            for board, incident in last.items()
            if incident.what != "rejoined"
        }
        raised = {board: {"last_exception": text} for board, text in self.exceptions.items()}
        return [
            {"group": None}
            | board
            | failed.get(id := str(board.get("id")), {})
            | raised.get(id, {})
            for board in self.header.boards
        ]

    def summary(self) -> dict[str, Any]:
        plan = self.plan
        return {
            "kind": self.header.kind,
            "protocol": plan.protocol,
            "protocol_sha256": plan.protocol_sha256,
            "m": plan.m,
            "N": plan.calibration.noise("swarm", plan.d).tolist(),
            "injected": plan.calibration.options.inject is not None,
            "artificial": plan.artificial,
            "per": plan.per,
            "replan": self.header.replan,
            "plans": len(self.plans),
            "trials": self.history.trials,
            "converged": self.converged,
            "seconds_median": self.seconds_median,
            "h": self.h,
            "rounds_median": self.rounds_median,
            "latency_frames": self.latency_frames,
            "opinion_correct": self.opinion_correct,
            "opinion_shares": self.opinion_shares,
            "parameters": plan.parameters,
            "groups": {
                it.name: it.model_dump(include={"protocol", "parameters", "scored"})
                | {"boards": [plan.boards[at] for at in it.boards]}
                for it in plan.groups
            },
            "disturbances": self.disturbances(),
            "update_gap_s": self.update_gap_s,
            "time_s": self.times and self.times.model_dump(),
            "trace": self.header.trace,
            "complete": self.complete,
            "gaps": self.gaps,
            "warnings": self.warnings,
            "forecast": self.forecast,
            "forecast_checked": plan.checked,
            "uncounted": int((~self.history.present.any(axis=1)).sum()),
            "strangers": self.strangers,
            "incidents": [incident.model_dump() for incident in self.incidents],
            "boards": self.boards(),
        }


def _median(seconds: np.ndarray) -> float | None:
    return round(float(np.median(seconds)), 3) if len(seconds) else None
