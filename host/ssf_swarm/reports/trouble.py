"""What went wrong in a run, in words: each board's trouble, and why each trial failed."""

from dataclasses import dataclass

import numpy as np

from ssf_swarm.fleet.errors import OVERLOADED
from ssf_swarm.records.record import Record
from ssf_swarm.verdict.compare import Verdict

_EXAMINE = "Reset it and run `ssf doctor`, or leave it out of --boards."


@dataclass(frozen=True)
class Trouble:
    state: str
    advice: str = ""
    """Empty if `state` says what to do."""


def troubles(record: Record, verdict: Verdict) -> dict[str, Trouble]:
    """By id or else port, the first trouble of each board that had any."""
    found = {}
    for board in record.boards():
        id = board.get("id") or str(board.get("port"))
        health = record.health.get(id, {})
        if error := board.get("error"):
            found[id] = Trouble(error if id in record.plan.boards else f"Left out: {error}")
        elif exception := board.get("last_exception") or health.get("hook_failed"):
            state = exception if isinstance(exception, str) else "its hook failed"
            found[id] = Trouble(f"{state}.", "Mend the code, and flash it again.")
        elif id in verdict.boards:
            found[id] = Trouble("It is named by the verdict.", _EXAMINE)
        elif health.get("sheds") or health.get("overflows"):
            found[id] = Trouble(f"It {OVERLOADED}")
        elif errors := health.get("radio_errors"):
            found[id] = Trouble(f"Its radio had errors: {errors}.", _EXAMINE)
    return found


def outcomes(record: Record) -> list[str]:
    """For each trial, "converged" or why it did not."""
    history = record.history
    goal = history.goal
    last = history.epochs[-1]
    found = []
    for number, seconds in enumerate(last.seconds.tolist()):
        if history.converged[number]:
            found.append("converged")
        elif not history.present[number].any():
            found.append("not counted")
        elif not np.isfinite(seconds):
            found.append("failed: not all were correct at the end")
        elif seconds > (1 - goal.last_share) * last.ends_s[number]:
            found.append(f"failed: all were correct, but not for the last {goal.last_share:.0%}")
        elif last.goal.from_window and seconds:
            found.append(f"failed: all were correct, but only after window {goal.from_window}")
        else:
            found.append("failed: a board never updated")
    return found
