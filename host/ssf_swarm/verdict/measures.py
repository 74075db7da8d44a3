"""The measures on which boards and the reference are compared. Each is one number per trial.

A measure's allowance is the difference that is forgiven, for what the reference does not model. The
allowances were chosen on simulated boards.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ssf_swarm import allowances
from ssf_swarm.planning.plan import Plan
from ssf_swarm.reference.history import OVERWRITTEN, History
from ssf_swarm.theory.noise import Floats

WEAK = "share of right weak opinions"
TIME = "seconds to consensus"
RIGHT = "share of right opinions over time"
DIVIDED = "share of pairs of boards with one right and one wrong, over time"
FOLLOWS = "share of updates that follow the commonest symbol"
PACE = "seconds a window"
Measure = tuple[str, str | None, tuple[float, float], Floats]
"""Name, board, allowance (absolute and relative), and a value for each trial."""
_FIRST_WINDOWS = 3  # Each symbol's share is compared in this many windows.
_MOMENTS = 32  # evenly spaced times at which a trial's opinions are read


def of_the_swarm(history: History, plan: Plan) -> Iterator[Measure]:
    protocol = plan.implementation
    frame_s = plan.calibration.frame_s
    for number, (epoch, part) in enumerate(zip(plan.epochs, history.epochs, strict=True)):
        after = f", after {epoch.from_s:g} s" if number else ""
        if protocol.has_weak:
            votes = protocol.votes(part.events["window"])
            follows = [prefers is None or protocol.weak_sources for prefers in epoch.preferences]
            listens = plan.scored & follows
            right = part.total(votes & (part.events["weak"] == part.correct))[:, listens]
            weak = ratio(right.sum(axis=1), part.total(votes)[:, listens].sum(axis=1))
            yield WEAK + after, None, (allowances.OPINION, 0), weak
        yield TIME + after, None, (frame_s, allowances.TIME), np.minimum(part.seconds, part.ends_s)

    first = history.epochs[0]
    window = first.events["window"]
    counts = first.events["counts"]
    # Shares that depend on opinions are allowed half a frame's samples more, because a new opinion
    # is heard with a delay.
    half_frame = plan.samples_per_frame.mean() / 2
    loose = allowances.OPINION + half_frame / (plan.schedule.w if plan.schedule else plan.m)
    for number in range(1, _FIRST_WINDOWS + 1):
        chosen = (window == number) & plan.scored[first.events["board"]]
        whole = first.total(counts.sum(axis=1) * chosen).sum(axis=1)
        for each in protocol.shares(number):
            share = ratio(first.total(counts[:, each.column] * chosen).sum(axis=1), whole)
            allowance = loose if each.follows_opinions else allowances.SHARE
            yield f"share of {each.label} in window {number}", None, (allowance, 0), share


def over_time(history: History, plan: Plan) -> Iterator[Measure]:
    """Averages over a trial, which apply to any protocol.

    Boards that copy each other too much have the right mean share, but are too seldom divided.
    """
    times_s = (np.arange(_MOMENTS) + 0.5) / _MOMENTS * history.duration_s
    during = times_s < history.ends_s[:, None]
    shares = history.share_correct(times_s)
    late = plan.calibration.frame_s * len(plan.epochs) / history.ends_s.mean()
    for name, values in ((RIGHT, shares), (DIVIDED, 2 * shares * (1 - shares))):
        mean = ratio((values * during).sum(axis=1), during.sum(axis=1))
        yield name, None, (allowances.OPINION + late, allowances.TIME), mean


def paces(history: History, plan: Plan) -> Iterator[Measure]:
    """For each board, the time of its last update over the number of its windows."""
    events = history.events
    last_s = np.zeros(history.present.size)
    windows = np.zeros(history.present.size)
    updates = events["window"] != OVERWRITTEN
    np.maximum.at(last_s, history.cell[updates], events["time_s"][updates])
    np.maximum.at(windows, history.cell[updates], np.maximum(1, events["window"][updates]))
    pace = ratio(last_s, windows).reshape(history.present.shape)
    pace = np.where(np.isnan(pace), history.ends_s[:, None], pace)
    pace[~history.present] = np.nan
    # A frame is forgiven over a whole trial, for the moments at which boards begin.
    frame_s = plan.calibration.frame_s
    late_s = frame_s * min(1, plan.window_frames * frame_s / history.ends_s.mean())
    for at, board in enumerate(plan.boards):
        if plan.scored[at] or not plan.schedule:  # Zealots do not follow SF's schedule.
            yield PACE, board, (late_s, allowances.TIME), pace[:, at]


def roles(history: History, plan: Plan) -> Iterator[Measure]:
    """In a mixed swarm, how often each board's opinion is that of its window's commonest symbol.

    That depends on its own protocol far more than on the other boards.
    """
    if not plan.groups or plan.schedule:
        return
    events = history.events
    updates = (events["window"] != OVERWRITTEN) & events["counts"].any(axis=1)
    follows = events["opinion"] == events["counts"].argmax(axis=1) % plan.implementation.opinions
    share = ratio(history.total(follows & updates), history.total(updates))
    for at, board in enumerate(plan.boards):
        if plan.group_of(board).part.symbol is None:
            yield FOLLOWS, board, (allowances.FOLLOWS, 0), share[:, at]


def logging_boards(plan: Plan) -> NDArray[np.bool_]:
    """By board, whether its protocol logs the main protocol's variables."""
    return np.array([bool(plan.group_of(board).protocol.logged) for board in plan.boards])


def of_logged(history: History, plan: Plan) -> Iterator[Measure]:
    """Each logged variable at a trial's end: its mean, and each board's relative to all boards'."""
    if not plan.implementation.logged:
        return
    present = history.present & logging_boards(plan)
    last = np.where(present[..., None], history.last("logged"), 0.0)
    for column, name in enumerate(plan.implementation.logged):
        values = last[..., column]
        usual = np.abs(values).sum(axis=1) / present.sum(axis=1).clip(1)
        mean = values.sum(axis=1) / present.sum(axis=1).clip(1)
        yield f"mean of `{name}`", None, (0, allowances.LOGGED), mean
        for at, board in enumerate(plan.boards):
            relative = np.where(present[:, at], values[:, at] / (1 + usual), np.nan)
            yield f"`{name}`, relative to all boards',", board, (allowances.LOGGED, 0), relative


def ratio(above: Floats, below: Floats) -> Floats:
    return np.where(below > 0, above / np.maximum(below, 1), np.nan)
