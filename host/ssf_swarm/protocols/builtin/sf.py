"""The Source Filter: Algorithm 1. Two phases of listening, then sub-phases of boosting."""

from functools import partial

import numpy as np

from ssf_swarm.choices import Engine
from ssf_swarm.protocols.base import Protocol
from ssf_swarm.reference import counting, plain
from ssf_swarm.reference.model import Ints, Model, Run, Trace, majority
from ssf_swarm.reference.starts import State, initial_state
from ssf_swarm.theory import chances
from ssf_swarm.theory.noise import Floats
from ssf_swarm.theory.planner import MAX_M
from ssf_swarm.theory.problem import (
    Sources,
    check_range,
    part_filled,
    rounds_for,
    sf_boosting,
)
from ssf_swarm.theory.votes import contest_vote, majority_vote

_NEVER = 1e-11  # A trial's chance of an event that is not worth drawing.


class Sf(Protocol):
    name, symbols = "sf", 2
    title = "SF"
    has_weak = weak_sources = has_planner = True
    count_names = ("zeros", "ones", "zeros_phase_1", "ones_phase_1")

    def chances(
        self, n: int, sources: Sources, delta: float, samples: int, h: int
    ) -> tuple[float, float]:
        w, short = sf_boosting(n, delta)
        weak = chances.sf_weak(n, sources, delta, samples)
        return weak, chances.sf_consensus(n, delta, samples, weak, rounds_for(w, h) * h, short)

    def rounds(self, n: int, delta: float, window: int, h: int) -> int:
        w, short = sf_boosting(n, delta)
        return 3 * window + short * rounds_for(w, h)

    def ticks(self, model: Model) -> Ints:
        return _ticks(model)

    def check_model(self, model: Model) -> None:
        model.check_flip(2)
        w, _ = sf_boosting(model.n, model.delta_prime)
        check_range("w, which grows as δ nears 1/2,", w, 1, MAX_M)

    def caveats(self, model: Model, engine: Engine) -> list[str]:
        return []  # A clock keeps the phases in step, whatever the start.

    def engine(self, model: Model, engine: Engine) -> Run:
        if engine == "plain":
            return Run(partial(_plain, model), agent_windows=2)
        return Run(partial(_fast, model), agent_windows=2 if part_filled(model.start) else 0)


def _ticks(model: Model) -> Ints:
    w, short = sf_boosting(model.n, model.delta_prime)
    boosting = [rounds_for(w, model.h)] * short
    return np.cumsum([0, model.window, model.window, *boosting, model.window])


def _start(model: Model, trials: int, rng: np.random.Generator) -> tuple[State, Ints]:
    """The agents, and their counters of the zeros in phase 1 and the ones in phase 0."""
    shape = (trials, model.n)
    state = initial_state(model.start, model.sources.correct, model.m, shape, rng)
    return state, np.zeros((*shape, 2), np.int64) if state.memory is None else state.memory[..., 2:]


def _plain(model: Model, trials: int, rng: np.random.Generator) -> Trace:
    state, counter = _start(model, trials, rng)
    seen = [(state.opinion.sum(axis=1), state.weak.sum(axis=1))] * 2
    for round_ in range(2 * model.window):
        phase = round_ // model.window
        display = np.full((trials, model.n), phase, np.int8)
        display[:, : model.sources.total] = model.preferences(round_)
        counter[..., 1 - phase] += plain.observe(model, display, rng)[..., 1 - phase]
    weak = opinion = majority(counter[..., 0], counter[..., 1], rng)
    seen.append((opinion.sum(axis=1), weak.sum(axis=1)))
    w, short = sf_boosting(model.n, model.delta_prime)
    for needed in [w] * short + [model.m]:
        memory = np.zeros_like(counter)
        while memory[0, 0].sum() < needed:
            memory += plain.observe(model, opinion, rng)
        opinion = majority(memory[..., 0], memory[..., 1], rng)
        seen.append((opinion.sum(axis=1), weak.sum(axis=1)))
    return Trace(*np.transpose(seen, (1, 2, 0)))


def _fast(model: Model, trials: int, rng: np.random.Generator) -> Trace:
    n, ticks = model.n, _ticks(model)
    trace = Trace.empty(trials, len(ticks))
    trace.opinions[:, :2], trace.weak[:, :2], ones = _listen(model, trials, rng)
    trace.opinions[:, 2] = ones
    trace.weak[:, 2:] = ones[:, None]
    tick, last = 3, len(ticks) - 1
    while tick <= last:
        # Boosting treats all agents alike, so only the number that hold 1 need be drawn.
        samples = (ticks[tick] - ticks[tick - 1]) * model.h
        vote = majority_vote(samples, _reads(model, ones)[:, 1])
        # Once no trial can change, the short sub-phases that are left, some 10 ln n, cost nothing.
        settled = (ones == n * vote.likelier).all() and n * last * vote.upset.max() < _NEVER
        until = max(last, tick + 1) if settled else tick + 1
        ones = counting.draw(n, vote, rng)
        trace.opinions[:, tick:until] = ones[:, None]
        tick = until
    return trace


def _listen(model: Model, trials: int, rng: np.random.Generator) -> tuple[Ints, Ints, Ints]:
    """The numbers of opinions and weak opinions that are 1 at first, and of weak opinions after."""
    ones = _reads(model, np.array(model.prefer_one(0)))[1]
    zeros = _reads(model, np.array(model.groups[1, 0] + model.prefer_one(model.window)))[0]
    if not part_filled(model.start):
        first = counting.start(model, trials, rng)
        weak = counting.draw(
            np.full(trials, model.n), contest_vote(model.samples, zeros, ones), rng
        )
        return first.opinion.sum(axis=0)[:, None], first.weak.sum(axis=0)[:, None], weak
    state, counter = _start(model, trials, rng)
    counter[..., 1] += rng.binomial(model.samples, min(ones, 1), state.weak.shape)
    counter[..., 0] += rng.binomial(model.samples, min(zeros, 1), state.weak.shape)
    weak = majority(counter[..., 0], counter[..., 1], rng).sum(axis=1)
    return state.opinion.sum(axis=1)[:, None], state.weak.sum(axis=1)[:, None], weak


def _reads(model: Model, ones: Ints) -> Floats:
    return model.reads(np.stack([model.n - ones, ones], axis=-1))


PROTOCOL = Sf()
