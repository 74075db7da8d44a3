"""What figures, pages and the replay all read off a record, each defined once."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ssf_swarm.files.text import printable
from ssf_swarm.protocols.base import Protocol
from ssf_swarm.protocols.lookup import find
from ssf_swarm.reference.history import Held, History
from ssf_swarm.theory.noise import Floats
from ssf_swarm.trials.record import Record


@dataclass(frozen=True)
class Act:
    """A part of every trial in which the roles and the correct opinion stay as they are."""

    at_s: float
    name: str
    correct: int
    preferences: list[int | None]


def protocol_of(record: Record) -> Protocol:
    return find(record.plan.protocol)


def acts(record: Record) -> list[Act]:
    """In order, from time 0. Figures and the replay mark where each later one begins."""
    return [Act(0.0, "start", record.history.correct, record.plan.preferences)]


def swarm(record: Record) -> str:
    return f"{len(record.plan.boards)} {printable(record.header.kind)} boards"


def title(record: Record) -> str:
    return printable(protocol_of(record).title)


def counted(record: Record, of: Held) -> NDArray[np.bool_]:
    """The boards that a share of right opinions is of, as in the verdict's checks."""
    protocol = protocol_of(record)
    listens = np.array([protocol.weak_sources or p is None for p in record.plan.preferences])
    return listens & protocol.has_weak if of == "weak" else np.ones_like(listens)


def shares(history: History, boards: NDArray[np.bool_], times_s: Floats, of: Held) -> Floats:
    """The share of these boards that is correct, by trial and time, for the trials that had any."""
    among = replace(history, present=history.present & boards)
    return among.share_correct(times_s, of)[among.present.any(axis=1)]


def track(record: Record, trial: int, most: int) -> tuple[Floats, Floats]:
    """At most so many times, evenly chosen, and where each board was then."""
    times_s = np.array(record.position_times.get(trial, []), float)
    xy = np.array(record.positions.get(trial, []), float).reshape(-1, len(record.plan.boards), 2)
    sound = np.flatnonzero(np.isfinite(times_s) & np.isfinite(xy).all(axis=(1, 2)))
    sound = sound[np.argsort(times_s[sound], kind="stable")]
    kept = sound[np.linspace(0, len(sound) - 1, min(most, len(sound))).round().astype(int)]
    return times_s[kept], xy[kept]


def events_of(history: History, trial: int) -> NDArray[np.void]:
    boards = history.present.shape[1]
    start, end = np.searchsorted(history.cell, [trial * boards, (trial + 1) * boards])
    return history.events[start:end]
