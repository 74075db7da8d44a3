"""One seeded call over both engines."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ssf_swarm.errors import InputError
from ssf_swarm.progress import Progress, quietly
from ssf_swarm.theory.noise import Artificial, Floats, Reduction, reduce_noise, uniform_noise
from ssf_swarm.theory.planner import MAX_M, predict
from ssf_swarm.theory.problem import (
    ALPHABET,
    Protocol,
    Sources,
    Start,
    check_choice,
    check_range,
    sf_boosting,
)

from . import fast, plain
from .model import Ints, Model, part_filled

Engine = Literal["fast", "plain"]

MAX_AGENTS = 20_000_000
MAX_WINDOWS = 100_000
MAX_TRACE = 20_000_000  # trials × ticks
MAX_UPDATES = 10**10  # fast: trials × agents × windows
MAX_MESSAGES = 10**11  # plain: trials × agents × h × rounds
MAX_ROUND = 20_000_000  # plain: agents × h
MAX_ROUNDS = 10**7  # plain

OUT_OF_STEP = (
    "Out of step, the fast engine is approximate: success_rate was within 0.02 and weak_correct "
    "within 0.005 of the plain engine's in every setting of tools/engine_error.py."
)

_BATCH = 1 << 18  # agents (fast) or messages a round (plain), over the trials of one batch


@dataclass(frozen=True)
class Simulation:
    """The outcome of some trials. `correct` and `weak` are shares, by trial and entry of `rounds`.

    After the sources change their minds, "correct" means their new preference.
    """

    m: int
    delta_prime: float | None
    engine: Engine
    approximation: str | None
    rounds: Ints
    correct: Floats
    weak: Floats
    since: int
    """The entry of `rounds` from which today's correct opinion has been the correct one."""

    @property
    def success_rate(self) -> float:
        return float(np.mean(self.correct[:, -1] == 1))

    @property
    def weak_correct(self) -> float:
        return float(self.weak[:, -1].mean())

    def consensus(self) -> tuple[Floats, Floats]:
        """For each trial, the round of the first consensus and the rounds for which it held.

        Both are NaN where there was none. A consensus that never broke held to the last round.
        """
        agreed, rounds = self.correct[:, self.since :] == 1, self.rounds[self.since :]
        first = agreed.argmax(axis=1)
        broken = ~agreed & (np.arange(len(rounds)) > first[:, None])
        last = np.where(broken.any(axis=1), broken.argmax(axis=1), len(rounds) - 1)
        none = np.where(agreed.any(axis=1), 0.0, np.nan)
        return rounds[first] + none, rounds[last] - rounds[first] + none

    def summary(self) -> dict[str, Any]:
        reached, held = self.consensus()
        some = ~np.isnan(reached)
        unbroken = reached[some] + held[some] == self.rounds[-1]
        return {
            "m": self.m,
            "success_rate": self.success_rate,
            "weak_correct": self.weak_correct,
            "trials": len(self.correct),
            "rounds": int(self.rounds[-1]),
            "consensus_round_median": float(np.median(reached[some])) if some.any() else None,
            "holding_rounds_median": float(np.median(held[some])) if some.any() else None,
            "held_to_end": float(np.sum(unbroken & (self.correct[some, -1] == 1)) / len(some)),
            "delta_prime": self.delta_prime,
            "engine": self.engine,
            "exact": self.approximation is None,
            "approximation": self.approximation,
        }


def simulate(
    n: int,
    *,
    delta: float | None = None,
    noise: ArrayLike | None = None,
    sources: Sources = Sources(),
    protocol: Protocol = "ssf",
    artificial: Artificial = "tight",
    m: int | None = None,
    h: int = 1,
    start: Start = "clean",
    windows: int = 3,
    flip_at: int | None = None,
    trials: int = 100,
    seed: int = 0,
    engine: Engine = "fast",
    progress: Progress = quietly,
) -> Simulation:
    """Run a protocol on the paper's model, under δ-uniform noise or any noise matrix.

    SSF runs for `windows`·⌈m/h⌉ rounds and SF to its end. m defaults to the planner's. Every source
    changes its mind after `flip_at`·⌈m/h⌉ rounds, if that is given.
    """
    check_range("seed", seed, 0, 2**128)
    arguments = (n, delta, noise, sources, protocol, artificial, m, h, start, windows, flip_at)
    model, delta_prime = check_simulation(*arguments, trials, engine)
    if m is None:
        model = replace(model, m=predict(n, delta_prime, sources, protocol=protocol, h=h).m)
        _check_work(model, trials, engine)
    ticks = model.ticks()

    batch = max(1, _BATCH // (n * h if engine == "plain" else n))
    traces = []
    for first in range(0, trials, batch):
        progress("simulating", first, trials)
        rng = np.random.default_rng([seed, first])
        run = plain.run if engine == "plain" else fast.run
        traces.append(run(model, min(batch, trials - first), rng))
    progress("simulating", trials, trials)

    flipped = np.array([model.flipped(round_) for round_ in ticks])
    one_is_correct = flipped != bool(sources.correct)

    def share(ones: Ints) -> Floats:
        return np.asarray(np.where(one_is_correct, ones, n - ones) / n)

    exact = engine == "plain" or protocol == "sf" or not part_filled(start)
    return Simulation(
        m=model.m,
        delta_prime=None if artificial == "none" else delta_prime,
        engine=engine,
        approximation=None if exact else OUT_OF_STEP,
        rounds=ticks,
        correct=share(np.concatenate([trace.opinions for trace in traces])),
        weak=share(np.concatenate([trace.weak for trace in traces])),
        since=int(flipped.argmax()),
    )


def check_simulation(
    n: int,
    delta: float | None,
    noise: ArrayLike | None,
    sources: Sources,
    protocol: Protocol,
    artificial: Artificial,
    m: int | None,
    h: int,
    start: Start,
    windows: int,
    flip_at: int | None,
    trials: int,
    engine: Engine,
) -> tuple[Model, float]:
    """The model and its δ′, or a refusal, with no work done. An m yet to be chosen stands as 1."""
    check_choice("start", start, Start)
    check_choice("engine", engine, Engine)
    check_range("n", n, 2, MAX_AGENTS)
    check_range("h", h, 1, MAX_AGENTS)
    check_range("windows", windows, 1, MAX_WINDOWS)
    check_range("trials", trials, 1, MAX_TRACE)
    check_range("m", 1 if m is None else m, 1, MAX_M)
    if flip_at is not None:
        check_range("flip_at", flip_at, 1, 2 if protocol == "sf" else windows - 1)
    reduction = reduction_for(protocol, delta, noise, artificial)
    sources.check(n)
    N, delta_prime = reduction.N, reduction.delta_prime
    P = np.eye(len(N)) if artificial == "none" else reduction.P
    boosting = sf_boosting(n, delta_prime)
    model = Model(protocol, n, h, m or 1, sources, N, P, start, windows, flip_at, *boosting)
    _check_work(model, trials, engine)
    return model, delta_prime


def reduction_for(
    protocol: Protocol, delta: float | None, noise: ArrayLike | None, artificial: Artificial
) -> Reduction:
    """N and P from a δ or a matrix. With no artificial noise, m is still planned as for `tight`."""
    check_choice("protocol", protocol, Protocol)
    check_choice("artificial", artificial, Artificial)
    d = ALPHABET[protocol]
    if noise is None and delta is not None:
        noise = uniform_noise(delta, d)
    elif noise is None or delta is not None:
        raise InputError("give the noise as either --delta or --noise, and not both.")
    reduction = reduce_noise(noise, "paper" if artificial == "paper" else "tight")
    if len(reduction.N) != d:
        size = len(reduction.N)
        raise InputError(f"{protocol.upper()} needs a {d}×{d} noise matrix, not {size}×{size}.")
    return reduction


def _check_work(model: Model, trials: int, engine: Engine) -> None:
    check_range("m × windows", model.m * model.windows, 1, 100 * MAX_M)
    check_range("w, which grows as δ nears 1/2,", model.w, 1, MAX_M)
    ticks = model.ticks()
    limits = [("trials × recorded steps", trials * len(ticks), MAX_TRACE)]
    if engine == "fast":
        windows = 2 if model.protocol == "sf" else model.windows
        limits.append(("trials × n × windows", trials * model.n * windows, MAX_UPDATES))
    else:
        rounds, per_round = int(ticks[-1]), model.n * model.h
        limits.append(("n × h, in the plain engine,", per_round, MAX_ROUND))
        limits.append(("the number of rounds, in the plain engine,", rounds, MAX_ROUNDS))
        limits.append(("messages, in the plain engine,", trials * per_round * rounds, MAX_MESSAGES))
    for what, asked, limit in limits:
        if asked > limit:
            raise InputError(
                f"{what} would be {asked:,}, past the limit of {limit:,}. Ask for less."
            )
