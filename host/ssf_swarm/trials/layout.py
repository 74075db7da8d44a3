"""Turns a plan into each board's timetable, such that the board's log fits in its memory.

An epoch is the part of a trial between two disturbances. Each epoch is cut into one or more
stretches, and a board logs one set of link counts for each stretch.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ssf_swarm.choices import Start
from ssf_swarm.errors import InputError
from ssf_swarm.fleet.control.batches import CAPACITY
from ssf_swarm.fleet.control.timetable import AgentState, Timetable, TimetableStep
from ssf_swarm.planning.plan import Plan
from ssf_swarm.reference.starts import initial_state
from ssf_swarm.theory.planner import least

_LEAST_GAP_S = 0.1  # The least time between logged updates. Faster ones are merged.
# The shortest and longest stretch. A link's 16-bit count can wrap in 45 minutes.
_STRETCH_S = (5, 2400)
# The number of stretches to aim for in a trial. More would show changes in the channel better, but
# take more of the log.
_STRETCHES = 16
_STRANGER_BYTES = 64  # Room in the log for an unexpected sender.
_LOGGED_BYTES = 5  # The most bytes that one logged variable takes.
_LINK_BYTES = 88  # The heap that a board needs for one link's P.
_LEAST_LOG = 2560  # Bytes of log that a board keeps however many links have a P.


def log_room(links: int) -> int:
    """The bytes available for a board's log, when `links` links each take heap for a P."""
    return max(_LEAST_LOG, CAPACITY - _LINK_BYTES * links)


@dataclass(frozen=True)
class TrialLayout:
    """The timing and logging that all trials under one plan share."""

    plan: Plan
    start: Start
    seed: int
    duration_s: float
    cuts_s: tuple[float, ...]
    """The moments at which one stretch of counts ends and the next begins."""
    gap_s: float = 0.0

    def starts(self, trial: int) -> list[list[AgentState]]:
        """The states to give the boards in this trial, by epoch and then board.

        The first epoch's are the starting states. Later epochs' are used by `corrupt` disturbances.
        """
        plan = self.plan
        rng = np.random.default_rng([self.seed, trial])
        parts = plan.mixture.parts
        states = []
        for number, epoch in enumerate(plan.epochs):
            start = "adversarial" if number else self.start
            shape = (1, len(plan.boards))
            alphabet = (plan.implementation.symbols, plan.implementation.opinions)
            drawn = initial_state(start, epoch.correct, plan.m, shape, rng, *alphabet, parts)
            memory = (
                np.zeros((1, len(plan.boards), 4), int) if drawn.memory is None else drawn.memory
            )
            weak = drawn.weak if plan.implementation.has_weak else drawn.opinion & 1
            rows = zip(drawn.opinion[0].tolist(), weak[0].tolist(), memory[0].tolist(), strict=True)
            states.append(
                [AgentState(opinion, weak, tuple(counts)) for opinion, weak, counts in rows]
            )
        return states

    def timetables(self, trials: range, pause_s: float = 0) -> list[Timetable]:
        """A timetable of these trials for each of the plan's boards, in order."""
        states = [self.starts(trial) for trial in trials]
        return [
            Timetable(
                [of_trial[0][board] for of_trial in states],
                self.duration_s,
                pause_s,
                self._steps(board, states),
                self.gap_s,
            )
            for board in range(len(self.plan.boards))
        ]

    def log_bytes(self, table: Timetable) -> int:
        """Bytes of log for this timetable, enough even if no packet is lost."""
        plan = self.plan
        senders = len(plan.boards) - 1 + len(plan.ignored)
        updates = 1.1 * self.duration_s / _shortest_window_s(plan) + 2 + len(plan.epochs)
        extra = (
            2 + _LOGGED_BYTES * len(plan.implementation.logged)
            if any(it.is_extended for it in plan.mixture.protocols)
            else 0
        )
        frame_s = plan.calibration.frame_s
        return table.log_bytes(senders, frame_s, plan.m, updates, extra) + _STRANGER_BYTES

    def fits(self, trials: range) -> bool:
        room = log_room(len(self.plan.boards) - 1 if self.plan.per == "link" else 0)
        return all(table.fits(self.log_bytes(table), room) for table in self.timetables(trials))

    def most(self, trials: range) -> range:
        """The first of these trials, about as many as fit in the boards' logs and at least one."""
        if len(trials) == 1 or self.fits(trials):
            return trials
        too_many = least(lambda count: not self.fits(trials[:count]), 2, len(trials), slack=0.1)
        count = int(0.9 * ((too_many or 2) - 1)) or 1
        return trials[:count]

    def _steps(self, board: int, states: list[list[list[AgentState]]]) -> list[TimetableStep]:
        steps = [TimetableStep(at_s, "count") for at_s in self.cuts_s]
        for number, (before, epoch) in enumerate(pairwise(self.plan.epochs), 1):
            if (prefers := epoch.preferences[board]) != before.preferences[board]:
                steps.append(TimetableStep(epoch.from_s, "prefer", prefers))
            if board in epoch.corrupted:
                forged = [of_trial[number][board] for of_trial in states]
                steps.append(TimetableStep(epoch.from_s, "overwrite", states=forged))
            if epoch.on_air[board] != before.on_air[board]:
                steps.append(
                    TimetableStep(epoch.from_s, "resume" if epoch.on_air[board] else "silence")
                )
        return steps


def lay_out(plan: Plan, start: Start, seed: int) -> TrialLayout:
    """The most detailed layout for which one trial's log fits on a board.

    Until the log fits, stretches are lengthened or updates are logged less often.
    """
    duration_s = plan.duration_s(start)
    # With an h there is at most one update a frame, and each is logged if there is room.
    too_quick = plan.h == "all" and _shortest_window_s(plan) < _LEAST_GAP_S
    gap_s = _LEAST_GAP_S if too_quick else 0.0
    found = TrialLayout(plan, start, seed, duration_s, (), gap_s)
    stretch_s = min(max(_STRETCH_S[0], duration_s / _STRETCHES), _STRETCH_S[1])
    while not (found := replace(found, cuts_s=_cuts(plan, duration_s, stretch_s))).fits(range(1)):
        coarsest = stretch_s >= min(duration_s, _STRETCH_S[1])
        # Until updates are being merged, lengthen stretches only if the link counts are many: over
        # 300, as cuts times boards.
        if not coarsest and (found.gap_s or len(found.cuts_s) * len(plan.boards) > 300):
            stretch_s = min(1.5 * stretch_s, _STRETCH_S[1])
        elif found.gap_s < duration_s / 8:
            found = replace(found, gap_s=round(max(1.5 * found.gap_s, _LEAST_GAP_S), 3))
        else:
            raise InputError(
                f"a board has no room to log one trial of {duration_s:g} s among "
                f"{len(plan.boards)} boards. Shorten it, or give it fewer disturbances."
            )
    return found


def _cuts(plan: Plan, duration_s: float, stretch_s: float) -> tuple[float, ...]:
    """The times that split each epoch evenly, into stretches of `stretch_s` or more if it can."""
    cuts: set[float] = set()
    for from_s, until_s in pairwise([*(epoch.from_s for epoch in plan.epochs), duration_s]):
        length_s = until_s - from_s
        count = max(1, int(length_s / stretch_s), math.ceil(length_s / _STRETCH_S[1]))
        cuts.update(round(from_s + length_s * part / count, 3) for part in range(count))
    return tuple(sorted(cuts - {0}))


def _shortest_window_s(plan: Plan) -> float:
    samples = min(plan.m, plan.schedule.w) if plan.schedule else plan.m
    most = len(plan.boards) - 1 if plan.h == "all" else plan.h
    return samples * plan.calibration.frame_s / most
