"""`simulate`: seeded trials of any protocol on the paper's model, with no boards."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssf_swarm.arguments import plain_numbers
from ssf_swarm.choices import Artificial, Engine, Start, Updates
from ssf_swarm.config.declare import Stage, setting
from ssf_swarm.config.files import MATRIX
from ssf_swarm.config.loader import warn_of_no_effect
from ssf_swarm.errors import InputError
from ssf_swarm.progress import Progress, quietly
from ssf_swarm.reference import asynchronous
from ssf_swarm.reference.model import Ints, Model, Run
from ssf_swarm.reference.starts import UNDECIDED
from ssf_swarm.theory.noise import Floats, Reduction, reduce_noise, uniform_noise
from ssf_swarm.theory.planner import MAX_M, MAX_N
from ssf_swarm.theory.problem import Sources, check_choice, check_range

from .base import Protocol
from .groups import Group, Mixture
from .predict import predict
from .registry import Named, find
from .task import TaskSettings

# Limits that refuse a request before it exhausts memory or time. "fast" and "plain" are the
# engines, and a tick is a round after which the opinions are counted.
MAX_AGENTS = 20_000_000  # if each agent is simulated individually
MAX_WINDOWS = 100_000
MAX_TRACE = 20_000_000  # trials × ticks
MAX_UPDATES = 10**10  # fast: trials × agents × windows
MAX_MESSAGES = 10**11  # plain: trials × agents × h × rounds
MAX_ROUND = 20_000_000  # plain: agents × h
MAX_ROUNDS = 10**7  # plain, and steps of asynchronous updates

# Trials run in batches to bound memory. A batch has this many agents (fast), or messages a round
# (plain), summed over its trials.
_BATCH = 1 << 18
_BATCH_TICKS = 1 << 17  # trials × ticks in one batch, if only numbers of agents are simulated


class SimulationSettings(TaskSettings):
    """The settings of `ssf simulate`, and of a point of a sweep on the reference."""

    n: int = setting(..., "The number of agents.", Stage.RUN, limits=(2, MAX_N))
    h: int = setting(1, "Samples a round.", Stage.RUN, limits=(1, MAX_N))
    delta: float | None = setting(None, "The level of uniform noise.", Stage.RUN)
    noise: list[list[float]] | None = setting(
        None, "The noise matrix, or its file, in place of `delta`.", Stage.RUN, file=MATRIX
    )
    m: int | None = setting(
        None, "Samples in a window.", Stage.PLAN, limits=(1, MAX_M), unset="as planned"
    )
    windows: int = setting(
        3, "How long to run, in ⌈m/h⌉ rounds.", Stage.RUN, limits=(1, MAX_WINDOWS)
    )
    flip_at: int | None = setting(
        None, "The sources change their minds after this many windows.", Stage.RUN
    )
    trials: int = setting(100, "Independent runs.", Stage.RUN, limits=(1, MAX_TRACE))
    seed: int = setting(0, "The same seed gives the same result.", Stage.RUN, limits=(0, 2**128))
    engine: Engine = setting("fast", "Draw counts, or follow every message.", Stage.RUN)
    updates: Updates = setting(
        "synchronous", "All agents update together, or one at random at a time.", Stage.RUN
    )

    def mixture(self) -> Mixture:
        """The groups are the last agents, in order."""
        self.check_room_for_groups(self.n)
        rest = end = self.n - sum(group.size for group in self.groups.values())
        groups = []
        for name, protocol in self.group_protocols().items():
            asked = self.groups[name]
            if asked.boards is not None:
                raise InputError(f"a simulation has no boards. Give [groups.{name}] a `count`.")
            groups.append(Group.of(name, protocol, range(end, end + asked.size), asked.scored))
            end += asked.size
        return Mixture.of(self.implementation(), range(rest), groups)

    def without_effect(self) -> dict[str, str]:
        protocol = self.implementation()
        return {} if protocol.starts_alone else {"windows": f"{protocol.title} runs to its end"}


@dataclass(frozen=True)
class Simulation:
    """The outcome of simulated trials.

    `correct[trial, k]` is the share of scored agents whose opinion is correct after `rounds[k]`
    rounds, and `weak` is the same for weak opinions. Once the sources flip, "correct" means their
    new preference, unless it was given.
    """

    m: int
    delta_prime: float | None
    engine: Engine
    approximation: str | None
    rounds: Ints
    correct: Floats
    weak: Floats | None
    """None for a protocol with no weak opinion."""
    since: int
    """The index in `rounds` at which the sources flip their preference, or 0 if they never do."""
    advice: str | None = None
    opinion_shares: tuple[float, ...] = ()
    """The mean share of agents with each opinion at the end. The last entry is for "undecided"."""
    logged: Mapping[str, float] = field(default_factory=dict)
    """The mean at the end of each variable that a protocol file logs."""
    updates: Updates = "synchronous"

    @property
    def success_rate(self) -> float:
        return float(np.mean(self.correct[:, -1] == 1))

    @property
    def opinion_correct(self) -> float:
        return float(self.correct[:, -1].mean())

    @property
    def weak_correct(self) -> float | None:
        return None if self.weak is None else float(self.weak[:, -1].mean())

    def consensus(self) -> tuple[Floats, Floats]:
        """For each trial, the round of the first consensus and the rounds for which it held.

        Both are NaN where there was none. A consensus that never broke held to the last round.
        """
        agreed = self.correct[:, self.since :] == 1
        rounds = self.rounds[self.since :]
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
            "opinion_correct": self.opinion_correct,
            "opinion_shares": list(self.opinion_shares),
            "logged": dict(self.logged),
            "weak_correct": self.weak_correct,
            "trials": len(self.correct),
            "rounds": int(self.rounds[-1]),
            "consensus_round_median": float(np.median(reached[some])) if some.any() else None,
            "holding_rounds_median": float(np.median(held[some])) if some.any() else None,
            "held_to_end": float(np.sum(unbroken & (self.correct[some, -1] == 1)) / len(some)),
            "delta_prime": self.delta_prime,
            "engine": self.engine,
            "updates": self.updates,
            "exact": self.approximation is None,
            "approximation": self.approximation,
        }


@plain_numbers
def simulate(
    n: int,
    *,
    delta: float | None = None,
    noise: ArrayLike | None = None,
    sources: Sources = Sources(),
    protocol: Named | Protocol = "ssf",
    artificial: Artificial = "tight",
    m: int | None = None,
    h: int = 1,
    start: Start | Sequence[float] = "clean",
    windows: int = 3,
    flip_at: int | None = None,
    trials: int = 100,
    seed: int = 0,
    engine: Engine = "fast",
    parameters: Mapping[str, Any] | None = None,
    sensor: Sequence[float] | None = None,
    correct: int | None = None,
    progress: Progress = quietly,
    updates: Updates = "synchronous",
    groups: Mapping[str, Mapping[str, Any]] | None = None,
) -> Simulation:
    """Run a protocol on the paper's model, under δ-uniform noise or any noise matrix.

    `protocol` is a built-in's name or the path of a protocol file. SF runs to its end, and the
    others for `windows`·⌈m/h⌉ rounds. m defaults to the planner's, where there is one. Every source
    changes its mind after `flip_at`·⌈m/h⌉ rounds, if that is given.

    `start` may be the share of each opinion. `parameters` and `sensor` are for a protocol file.
    `correct` is the opinion to reach: by default the sources' plurality, or else the likeliest
    reading, or else the largest share.

    With asynchronous `updates`, n times in a window one agent takes m samples at once and updates.
    `groups` has the tables of `[groups]` by name. Every share is of the scored agents.
    """
    arguments = dict(locals())
    del arguments["progress"]
    if noise is not None:
        arguments["noise"] = reduction_for(protocol, delta, noise, artificial).N.tolist()
    settings = SimulationSettings.from_arguments(**arguments)
    warn_of_no_effect(settings)
    return run_simulation(settings, progress)


def run_simulation(settings: SimulationSettings, progress: Progress = quietly) -> Simulation:
    model = check_simulation(settings)
    mixture = settings.mixture()
    chosen = mixture.main
    n = model.scored
    trials = settings.trials
    engine = settings.engine
    if chosen.settle_m(settings.m) is None:
        model = replace(model, m=_planned_m(chosen, model))
        _check_work(mixture, model, trials, engine)
    ticks = chosen.ticks(model)
    run = mixture.engine(model, engine)
    flipped = np.array([model.flipped(round_) for round_ in ticks])
    right = np.where(flipped & (model.to_reach is None), 1 - model.correct, model.correct)
    opinions = [*range(chosen.opinions), UNDECIDED]
    totals = np.zeros(len(opinions))
    logged = np.zeros(len(chosen.logged))

    batch = _trials_at_once(model, engine, run, len(ticks))
    shares = np.empty((1 + chosen.has_weak, trials, len(ticks)))
    for first in range(0, trials, batch):
        progress("simulating", first, trials)
        rng = np.random.default_rng([settings.seed, first])
        trace = run.batch(min(batch, trials - first), rng)
        part = shares[:, first : first + batch]
        for opinion in set(right.tolist()):
            np.divide(trace.holding(opinion, n), n, out=part[0], where=right == opinion)
        if chosen.has_weak:
            np.divide(np.where(right == 0, n - trace.weak, trace.weak), n, out=part[1])
        totals += [trace.holding(opinion, n)[:, -1].sum(dtype=float) for opinion in opinions]
        logged += trace.logged
    progress("simulating", trials, trials)

    logging = sum(
        len(it.part.members) for it in mixture.groups if it.part.scored and it.protocol.logged
    )
    return Simulation(
        m=model.m,
        delta_prime=None if settings.artificial == "none" else model.delta_prime,
        engine=engine,
        approximation=" ".join(mixture.caveats(model, engine)) or None,
        rounds=ticks,
        correct=shares[0],
        weak=shares[1] if chosen.has_weak else None,
        since=int(flipped.argmax()),
        advice=mixture.never_agrees(int(right[-1])) or chosen.advice(model),
        opinion_shares=tuple((totals / n / trials).tolist()),
        logged=dict(zip(chosen.logged, (logged / max(1, logging) / trials).tolist(), strict=True)),
        updates=settings.updates,
    )


def _planned_m(protocol: Protocol, model: Model) -> int:
    """It allows for zealots, and takes any other group to run the main protocol."""
    zealots = Counter[int]()
    for part in model.groups:
        if part.symbol is not None:
            zealots[part.symbol] += len(part.members)
    asked: dict[str, Any] = {"h": model.h, "correct": model.to_reach, "zealots": zealots}
    sides = [model.sources]
    if model.flip_at is not None and (zealots or model.to_reach is not None):
        sides.append(Sources(model.sources.zeros, model.sources.ones))
    return max(
        predict(model.n, model.delta_prime, it, protocol=protocol, **asked).m for it in sides
    )


def check_simulation(settings: SimulationSettings) -> Model:
    """Refuse settings that do not go together, and return the model. An unplanned m is 1."""
    protocol = settings.implementation()
    sources = settings.counted_sources()
    settings.check_protocols(settings.m)
    m = protocol.settle_m(settings.m)
    if protocol.reads_sensor and not protocol.sensor:
        raise InputError(
            f"{protocol.title} reads a sensor. Give its chances, as in --sensor 0.3,0.7."
        )
    if settings.flip_at is not None and not sources.total:
        raise InputError("--flip-at changes the sources' minds, and there are none. Leave it out.")
    to_reach = settings.opinion_to_reach()
    reduction = reduction_for(protocol, settings.delta, settings.noise, settings.artificial)
    sources.check(settings.n)
    mixture = settings.mixture()
    model = Model(
        n=settings.n,
        h=settings.h,
        m=m or 1,
        sources=sources,
        N=reduction.N,
        P=np.eye(len(reduction.N)) if settings.artificial == "none" else reduction.P,
        delta_prime=reduction.delta_prime,
        start=settings.start,
        windows=settings.windows,
        flip_at=settings.flip_at,
        to_reach=to_reach,
        asynchronous=settings.updates == "asynchronous",
        groups=mixture.parts[1:],
    )
    protocol.check_model(model)
    _check_work(mixture, model, settings.trials, settings.engine)
    return model


def reduction_for(
    protocol: Named | Protocol, delta: float | None, noise: ArrayLike | None, artificial: Artificial
) -> Reduction:
    """The noise N and the artificial noise P, from either a δ or a matrix.

    With `artificial="none"` the result is that of `tight`, whose δ′ is still used to plan m.
    """
    check_choice("artificial", artificial, Artificial)
    chosen = find(protocol)
    d = chosen.symbols
    if noise is None and delta is not None:
        noise = uniform_noise(delta, d)
    elif noise is None or delta is not None:
        raise InputError("give the noise as either --delta or --noise, and not both.")
    reduction = reduce_noise(noise, "paper" if artificial == "paper" else "tight")
    if len(reduction.N) != d:
        size = len(reduction.N)
        raise InputError(f"{chosen.title} needs a {d}×{d} noise matrix, not {size}×{size}.")
    return reduction


def _trials_at_once(model: Model, engine: Engine, run: Run, ticks: int) -> int:
    if not run.agent_windows:
        return max(1, _BATCH_TICKS // ticks)
    if model.asynchronous:
        return max(1, _BATCH // max(run.cost * model.n, model.m))
    return max(1, _BATCH // (run.cost * model.n * (model.h if engine == "plain" else 1)))


def _check_work(mixture: Mixture, model: Model, trials: int, engine: Engine) -> None:
    check_range("m × windows", model.m * model.windows, 1, 100 * MAX_M)
    ticks = mixture.main.ticks(model)
    run = mixture.engine(model, engine)
    limits = [("trials × recorded steps", trials * len(ticks), MAX_TRACE)]
    if run.agent_windows:
        updates = trials * model.n * run.agent_windows
        limits.append(("n, where each agent is followed,", model.n, MAX_AGENTS // run.cost))
        limits.append(("trials × n × windows", updates, MAX_UPDATES // run.cost))
    if model.asynchronous:
        leaps = not run.agent_windows and model.n > asynchronous.EXACT_UP_TO
        steps = model.windows * (asynchronous.LEAPS if leaps else model.n)
        batches = -(-trials // _trials_at_once(model, engine, run, len(ticks)))
        limits.append(
            ("asynchronous steps, over all batches of trials,", batches * steps, MAX_ROUNDS)
        )
        if run.agent_windows:
            limits.append(("m, where each message is followed,", model.m, MAX_ROUND))
            limits.append(("messages", trials * steps * model.m, MAX_MESSAGES // run.cost))
    elif engine == "plain":
        rounds = int(ticks[-1])
        per_round = model.n * model.h
        limits.append(("n × h, in the plain engine,", per_round, MAX_ROUND))
        limits.append(("the number of rounds, in the plain engine,", rounds, MAX_ROUNDS))
        limits.append(("messages, in the plain engine,", trials * per_round * rounds, MAX_MESSAGES))
    for what, asked, limit in limits:
        if asked > limit:
            raise InputError(
                f"{what} would be {asked:,}, past the limit of {limit:,}. Ask for less."
            )
