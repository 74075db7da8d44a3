"""The Source Filter (SF), the paper's Algorithm 1.

In listening phases 0 and 1, sources display their preference and the others display the phase's
number. An agent's weak opinion is 1 if it saw more ones in phase 0 than zeros in phase 1. In
boosting, all display their opinion and adopt the majority of each sub-phase: several short
sub-phases of w samples, then one of m.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ssf_swarm.choices import Engine
from ssf_swarm.errors import InputError
from ssf_swarm.protocols.base import Protocol, SecondsFor, Share
from ssf_swarm.reference import counting, plain
from ssf_swarm.reference.history import Goal
from ssf_swarm.reference.measured import MeasuredSwarm, Places, Schedule, Setting
from ssf_swarm.reference.model import Bits, Ints, Model, Run, Trajectory, majority
from ssf_swarm.reference.outlook import Forecast, Outlook, lead_z
from ssf_swarm.reference.starts import InitialState, initial_state
from ssf_swarm.theory import chances
from ssf_swarm.theory.noise import Floats
from ssf_swarm.theory.planner import MAX_M, least
from ssf_swarm.theory.problem import (
    Committed,
    Sources,
    Start,
    check_range,
    rounds_for,
    sf_boosting,
)
from ssf_swarm.theory.votes import contest_vote, majority_vote

_NEGLIGIBLE = 1e-11  # An event with a lower probability per trial is not simulated.
_SKEW_S = 0.2  # the allowance for differences between the boards' clocks


class Sf(Protocol):
    name = "sf"
    symbols = 2
    title = "SF"
    theorem = "theorem_4"
    has_weak = weak_sources = has_planner = True
    count_names = ("zeros", "ones", "zeros_phase_1", "ones_phase_1")
    goal = Goal()
    starts_alone = False
    weak_columns = (1, 2)

    def chances(
        self, n: int, committed: Committed, delta: float, samples: int, h: int
    ) -> tuple[float, float]:
        if committed.zealots or committed.right <= committed.wrong:
            raise InputError(
                "SF has a formula only with no zealots, and with most sources correct. Give --m."
            )
        sources = Sources(committed.right, committed.wrong)
        w, short = sf_boosting(n, delta)
        weak = chances.sf_weak(n, sources, delta, samples)
        return weak, chances.sf_consensus(n, delta, samples, weak, rounds_for(w, h) * h, short)

    def rounds(self, n: int, delta: float, window: int, h: int) -> int:
        w, short = sf_boosting(n, delta)
        return 3 * window + short * rounds_for(w, h)

    def ticks(self, model: Model) -> Ints:
        return _ticks(model)

    def check_model(self, model: Model) -> None:
        if model.asynchronous:
            raise InputError("SF's phases follow a common clock, so its updates are synchronous.")
        model.check_flip(2)
        w, _ = sf_boosting(model.n, model.delta_prime)
        check_range("w, which grows as δ nears 1/2,", w, 1, MAX_M)

    def caveats(self, model: Model, engine: Engine) -> list[str]:
        return []  # A clock keeps the phases in step, whatever the start.

    def own_engine(self, model: Model, engine: Engine) -> Run:
        if engine == "plain":
            return Run(partial(_plain, model), agent_windows=2)
        return Run(partial(_fast, model), agent_windows=0 if model.runs_on_counts else 2)

    def forecast(self, outlook: Outlook, delta_prime: float) -> Forecast:
        return _SfForecast(outlook, delta_prime)

    def schedule(
        self, m: int, n: int, delta_prime: float, lag_s: float, seconds_for: SecondsFor
    ) -> Schedule:
        guard_s = round(lag_s + _SKEW_S, 3)
        phase_s = round(seconds_for(m) + 2 * guard_s, 3)
        return Schedule(phase_s, guard_s, *sf_boosting(n, delta_prime))

    def duration_s(
        self, m: int, windows: int, start: Start, schedule: Schedule | None, seconds_for: SecondsFor
    ) -> float:
        assert schedule is not None
        boosting = schedule.short_sub_phases * schedule.w + m
        # Boosting ends by a count of samples and not by the clock, and gets a 5% margin.
        return 2 * schedule.phase_s + schedule.guard_s + seconds_for(1.05 * boosting)

    def swarm(self, setting: Setting, trials: int, rng: np.random.Generator) -> MeasuredSwarm:
        return _SfSwarm(setting, trials, rng)

    def votes(self, window: NDArray[Any]) -> NDArray[np.bool_]:
        return np.asarray(window == 1)

    def shares(self, window: int) -> list[Share]:
        listening = [Share(at, f"{at % 2} in phase {at // 2}", False) for at in range(4)]
        return listening if window == 1 else [Share(0, "0")]

    def leads(self, counts: Ints, window: NDArray[Any]) -> dict[str, Ints]:
        return {"opinion": counts[:, 1] - np.where(window == 1, counts[:, 2], counts[:, 0])}

    def vote_counts(
        self, links: Floats, preferences: Sequence[int | None], others: Floats, delta_prime: float
    ) -> Floats:
        shown = [[phase if p is None else p for p in preferences] for phase in (0, 1)]
        return np.concatenate([links[np.arange(len(links)), each].sum(axis=0) for each in shown])


def _ticks(model: Model) -> Ints:
    w, short = sf_boosting(model.n, model.delta_prime)
    boosting = [rounds_for(w, model.h)] * short
    return np.cumsum([0, model.window, model.window, *boosting, model.window])


def _start(model: Model, trials: int, rng: np.random.Generator) -> tuple[InitialState, Ints]:
    """The initial state, and each agent's counters: zeros seen in phase 1, ones seen in phase 0."""
    shape = (trials, model.scored)
    state = initial_state(model.start, model.correct, model.m, shape, rng)
    return state, np.zeros((*shape, 2), np.int64) if state.memory is None else state.memory[..., 2:]


def _plain(model: Model, trials: int, rng: np.random.Generator) -> Trajectory:
    state, counter = _start(model, trials, rng)
    seen = [(state.opinion.sum(axis=1), state.weak.sum(axis=1))] * 2
    for round_ in range(2 * model.window):
        phase = round_ // model.window
        display = np.full((trials, model.scored), phase, np.int8)
        display[:, : model.sources.total] = model.preferences(round_)
        counter[..., 1 - phase] += _observe(model, display, rng)[..., 1 - phase]
    weak = opinion = majority(counter[..., 0], counter[..., 1], rng)
    seen.append((opinion.sum(axis=1), weak.sum(axis=1)))
    w, short = sf_boosting(model.n, model.delta_prime)
    for needed in [w] * short + [model.m]:
        memory = np.zeros_like(counter)
        while memory[0, 0].sum() < needed:
            memory += _observe(model, opinion, rng)
        opinion = majority(memory[..., 0], memory[..., 1], rng)
        seen.append((opinion.sum(axis=1), weak.sum(axis=1)))
    return Trajectory(*np.transpose(seen, (1, 2, 0)))


def _observe(model: Model, display: Bits, rng: np.random.Generator) -> Ints:
    """One round of the agents that run SF. Its groups are all zealots, which are not scored."""
    zealots = [np.full((len(display), len(it.members)), it.symbol, np.int8) for it in model.groups]
    return plain.observe(model, np.hstack([display, *zealots]), rng)[:, : model.scored]


def _fast(model: Model, trials: int, rng: np.random.Generator) -> Trajectory:
    n = model.scored
    ticks = _ticks(model)
    trace = Trajectory.empty(trials, len(ticks))
    trace.opinions[:, :2], trace.weak[:, :2], ones = _listen(model, trials, rng)
    trace.opinions[:, 2] = ones
    trace.weak[:, 2:] = ones[:, None]
    tick = 3
    last = len(ticks) - 1
    while tick <= last:
        # Boosting treats all agents alike, so only the number that hold 1 need be drawn.
        samples = (ticks[tick] - ticks[tick - 1]) * model.h
        vote = majority_vote(samples, _reads(model, ones)[:, 1])
        # Once every trial is unanimous and all but sure to stay so, skip the remaining short
        # sub-phases, of which there are up to 10 ln n.
        settled = (ones == n * vote.likelier).all() and n * last * vote.upset.max() < _NEGLIGIBLE
        until = max(last, tick + 1) if settled else tick + 1
        ones = counting.draw(n, vote, rng)
        trace.opinions[:, tick:until] = ones[:, None]
        tick = until
    return trace


def _listen(model: Model, trials: int, rng: np.random.Generator) -> tuple[Ints, Ints, Ints]:
    """Simulate the two listening phases.

    Returns, by trial, the numbers of agents with an initial opinion of 1, with an initial weak
    opinion of 1, and with a weak opinion of 1 after listening.
    """
    ones = _reads(model, np.array(model.prefer_one(0)))[1]
    zeros = _reads(
        model, np.array(model.scored - model.sources.total + model.prefer_one(model.window))
    )[0]
    if model.runs_on_counts:
        first = counting.start(model, model.parts[0], trials, rng)
        weak = counting.draw(
            np.full(trials, model.scored), contest_vote(model.samples, zeros, ones), rng
        )
        return first.opinion.sum(axis=0)[:, None], first.weak.sum(axis=0)[:, None], weak
    state, counter = _start(model, trials, rng)
    counter[..., 1] += rng.binomial(model.samples, min(ones, 1), state.weak.shape)
    counter[..., 0] += rng.binomial(model.samples, min(zeros, 1), state.weak.shape)
    weak = majority(counter[..., 0], counter[..., 1], rng).sum(axis=1)
    return state.opinion.sum(axis=1)[:, None], state.weak.sum(axis=1)[:, None], weak


def _reads(model: Model, ones: Ints) -> Floats:
    ones = ones + sum(len(it.members) for it in model.groups if it.symbol)
    return model.reads(np.stack([model.n - ones, ones], axis=-1))


class _SfForecast(Forecast):
    def __init__(self, outlook: Outlook, delta_prime: float) -> None:
        source = outlook.source
        prefers = outlook.prefers
        self._outlook = outlook
        self._boosting = sf_boosting(len(source), delta_prime)
        self._ones = outlook.heard(np.where(source, prefers, 0), 1).sum(axis=2)
        self._zeros = outlook.heard(np.where(source, prefers, 1), 0).sum(axis=2)
        wrong, right = (outlook.heard(np.full(len(source), shown), 1) for shown in (0, 1))
        self._all_wrong = wrong.sum(axis=2)[:, None]
        self._gain = (right - wrong).transpose(0, 2, 1)

    def chances(self, m: int, windows: int, span: float) -> tuple[float, float]:
        return self._chances(m, self._boosting[1])

    def sub_phases(self, m: int, slack: float) -> int:
        most = self._boosting[1]
        enough = self._chances(m, most)[1] - slack
        fewest = least(lambda short: self._chances(m, short)[1] >= enough, 1, most) or most
        return min(most, fewest + 1)  # One more, since boards' sub-phases are out of step.

    def _chances(self, m: int, short: int) -> tuple[float, float]:
        w = self._boosting[0]
        ones = self._ones
        zeros = self._zeros
        spread = np.sqrt(np.maximum(ones * (1 - ones) + zeros * (1 - zeros), 1e-12))
        lead = (np.sqrt(m) * (ones - zeros) / spread)[:, None]
        # A misread sample votes for 1 in phase 0, and for 0 in phase 1.
        for_1, for_0 = (self._outlook.excess_misreads(m, phase) for phase in (0, 1))
        chance = p_weak = ndtr(lead * (self._outlook.influence(2 * m, 2) + for_1 - for_0))
        for samples, draw in zip([w] * short + [m], self._outlook.draws(), strict=False):
            right = self._all_wrong + (draw < chance).astype(float) @ self._gain
            chance = ndtr(lead_z(samples, right, 1 - right))
        return float(p_weak.mean()), float(chance.prod(axis=2, where=self._outlook.scored).mean())

    def signal(self) -> Floats:
        return np.asarray((self._ones - self._zeros).mean(axis=0))


class _SfSwarm(MeasuredSwarm):
    """SF on a measured channel.

    The four rows of `memory` count zeros and all samples in phase 0, then zeros and all samples in
    phase 1. Boosting reuses the first two.
    """

    phase = 0
    counting = False

    def tick(self, now_s: float) -> None:
        self.now_s = now_s
        assert self.setting.schedule is not None
        self.schedule = schedule = self.setting.schedule
        phase = min(int(now_s / schedule.phase_s), 2)
        if phase == 2 and self.phase < 2:
            self._vote()
        self.phase = phase
        into_s = now_s - phase * schedule.phase_s
        self.counting = into_s >= schedule.guard_s and (
            phase == 2 or into_s < schedule.phase_s - schedule.guard_s
        )

    def display(self, trial: Places, board: Places) -> NDArray[Any]:
        if self.phase == 2:
            return np.asarray(self.opinion[trial, board])
        return np.where(self.preference[board] < 0, self.phase, self.preference[board])

    def update(self, trial: Places, board: Places, counts: NDArray[Any]) -> None:
        self.opinion[trial, board] = majority(counts[:, 0], counts[:, 1], self.rng)

    def observe(self, samples: NDArray[np.bool_]) -> None:
        if self.counting:
            pair = self.open_rows()
            pair += samples & (self._room() > 0)[:, None]
            self.close_full()

    def open_rows(self) -> NDArray[np.int32]:
        return self.memory[:, 2:] if self.phase == 1 else self.memory[:, :2]

    def room(self, trial: Places, board: Places) -> NDArray[Any]:
        return self._room()[trial, board] if self.counting else np.zeros(len(trial), int)

    def close_full(self) -> None:
        if self.phase < 2:  # The clock ends a listening phase.
            return
        pair = self.open_rows()
        full = np.flatnonzero(pair[:, 1] >= self._size())
        if len(full):
            trial, board = np.divmod(full, self.setting.boards)
            counts = np.zeros((len(trial), 4), np.int64)
            counts[:, :2] = np.diff(pair[trial, :, board], prepend=0)
            self.update(trial, board, counts)
            self.report(trial, board, counts)

    def _size(self) -> NDArray[Any]:
        """The samples in each board's sub-phase of boosting."""
        is_short = self.window < self.schedule.short_sub_phases + 2
        return np.where(is_short, self.schedule.w, self.setting.m)

    def _room(self) -> NDArray[Any]:
        held = self.open_rows()[:, 1]
        if self.phase < 2:
            return np.asarray(self.setting.m - held)
        return np.where(self.window > self.schedule.short_sub_phases + 2, 0, self._size() - held)

    def _vote(self) -> None:
        """Set the weak opinions. The phase with more samples is subsampled to match the other."""
        seen = self.memory[:, 0::2]
        totals = self.memory[:, 1::2]
        kept = totals.min(axis=1, keepdims=True)
        zeros = self.rng.hypergeometric(seen, totals - seen, kept)
        counts = np.stack([zeros, kept - zeros], axis=3).transpose(0, 2, 1, 3).reshape(-1, 4)
        self.weak = majority(counts[:, 2], counts[:, 1], self.rng).reshape(self.weak.shape)
        self.opinion = self.weak.copy()
        trial, board = np.indices(self.weak.shape).reshape(2, -1)
        self.report(trial, board, counts)


PROTOCOL = Sf()
