"""The measures on which boards and the reference are compared. Each is one number per trial.

A measure's allowance is the difference that is forgiven, for what the reference does not model. The
allowances were chosen on simulated boards.
"""

from collections.abc import Iterator

import numpy as np

from ssf_swarm.planning.plan import Plan
from ssf_swarm.reference.history import History
from ssf_swarm.theory.noise import Floats

WEAK = "share of right weak opinions"
TIME = "seconds to consensus"
RIGHT = "share of right opinions over time"
Measure = tuple[str, str | None, tuple[float, float], Floats]
"""Name, board, allowance (absolute and relative), and a value for each trial."""
_FIRST_WINDOWS = 3  # Each symbol's share is compared in this many windows.
_MOMENTS = 32  # evenly spaced times at which a trial's opinions are read
SHARE_ALLOWANCE = 0.002  # for a symbol's share of the samples
_OPINION_ALLOWANCE = 0.01  # for weak opinions, and the shares that follow from them
_LOGGED_ALLOWANCE = 0.15  # for a logged variable, relative to its mean size over all boards
TIME_ALLOWANCE = 0.03  # of the expected time, plus one frame


def of_the_swarm(history: History, plan: Plan) -> Iterator[Measure]:
    protocol = plan.implementation
    frame_s = plan.calibration.frame_s
    for number, (epoch, part) in enumerate(zip(plan.epochs, history.epochs, strict=True)):
        after = f", after {epoch.from_s:g} s" if number else ""
        if protocol.has_weak:
            votes = protocol.votes(part.events["window"])
            listens = [prefers is None or protocol.weak_sources for prefers in epoch.preferences]
            right = part.total(votes & (part.events["weak"] == part.correct))[:, listens]
            weak = ratio(right.sum(axis=1), part.total(votes)[:, listens].sum(axis=1))
            yield WEAK + after, None, (_OPINION_ALLOWANCE, 0), weak
        yield TIME + after, None, (frame_s, TIME_ALLOWANCE), np.minimum(part.seconds, part.ends_s)

    first = history.epochs[0]
    window = first.events["window"]
    counts = first.events["counts"]
    # Shares that depend on opinions are allowed half a frame's samples more, because a new opinion
    # is heard with a delay.
    half_frame = plan.artificial_noise.samples_per_frame(plan.calibration).mean() / 2
    loose = _OPINION_ALLOWANCE + half_frame / (plan.schedule.w if plan.schedule else plan.m)
    for number in range(1, _FIRST_WINDOWS + 1):
        chosen = window == number
        whole = first.total(counts.sum(axis=1) * chosen).sum(axis=1)
        for each in protocol.shares(number):
            share = ratio(first.total(counts[:, each.column] * chosen).sum(axis=1), whole)
            allowance = loose if each.follows_opinions else SHARE_ALLOWANCE
            yield f"share of {each.label} in window {number}", None, (allowance, 0), share


def over_time(history: History, plan: Plan) -> Iterator[Measure]:
    """The time-averaged share of right opinions, which applies to any protocol."""
    times_s = (np.arange(_MOMENTS) + 0.5) / _MOMENTS * history.duration_s
    during = times_s < history.ends_s[:, None]
    right = ratio((history.share_correct(times_s) * during).sum(axis=1), during.sum(axis=1))
    late = plan.calibration.frame_s * len(plan.epochs) / history.ends_s.mean()
    yield RIGHT, None, (_OPINION_ALLOWANCE + late, TIME_ALLOWANCE), right


def of_each_board(history: History, plan: Plan) -> Iterator[Measure]:
    """Each logged variable at a trial's end, as a multiple of its mean size over all boards."""
    if not plan.implementation.logged:
        return
    last = np.where(history.present[..., None], history.last("logged"), 0.0)
    for column, name in enumerate(plan.implementation.logged):
        values = last[..., column]
        usual = np.abs(values).sum(axis=1) / history.present.sum(axis=1).clip(1)
        for at, board in enumerate(plan.boards):
            relative = np.where(history.present[:, at], values[:, at] / (1 + usual), np.nan)
            yield f"`{name}`, relative to all boards',", board, (_LOGGED_ALLOWANCE, 0), relative


def ratio(above: Floats, below: Floats) -> Floats:
    return np.where(below > 0, above / np.maximum(below, 1), np.nan)
