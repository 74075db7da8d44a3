"""Search for the start from which SSF takes longest to recover, and time every named start.

    python tools/worst_start.py [search|compare]

A trial has recovered once all opinions are right and stay so. The search is differential evolution
on the fast engine, over the agents' phases, what their memories hold, and their opinions.
`compare` times the named starts on the plain engine, in other settings than the search saw.
"""

import argparse
from typing import get_args

import numpy as np
from scipy.optimize import differential_evolution
from scipy.stats import trim_mean

import ssf_swarm as ssf
from ssf_swarm.choices import Start
from ssf_swarm.protocols.registry import find
from ssf_swarm.reference import fast
from ssf_swarm.reference.model import Ints, Model
from ssf_swarm.reference.starts import WORST, Ambush, InitialState
from ssf_swarm.theory.noise import Floats

WINDOWS = 5
SEARCHED = [(16, 0.1, 1), (16, 0.05, 4), (200, 0.15, 1)]  # n, δ, and m over the planner's
COMPARED = [(8, 0.05, 1, 1), (16, 0.08, 1, 1), (16, 0.08, 4, 4), (100, 0.1, 1, 10)]  # and h

BOUNDS = {
    "against_noise": (0, 4),
    "against_sources": (0, 4),
    "few": (0, 1),  # At 1, with a full range, phases are as even as in `adversarial`.
    "ahead_from": (0, 1),
    "ahead_to": (0, 1),
    "wrong_weak": (0, 1),  # the share of weak opinions
    "tagged": (0, 1),  # the share of forged samples that pose as a source's
    "wrong_forged": (0, 1),  # the share of them with the wrong value
}


def recovery(all_right: Floats, rounds: Ints) -> Floats:
    """For each trial, the windows until all are right for good. WINDOWS if they never are."""
    lapses = np.where(all_right, -1, np.arange(len(rounds))).max(axis=1)
    return np.asarray(rounds[np.minimum(lapses + 1, len(rounds) - 1)] / rounds[-1] * WINDOWS)


def score(candidate: Floats, models: list[Model], agents: int = 2000) -> float:
    """Mean windows to recovery, less the odd trial that fails by chance. Opinions start wrong."""
    noise, sources, few, begin, end, wrong_weak, tagged, wrong = candidate
    ambush = Ambush(noise, sources, few, (begin, end))
    times = []
    mix = np.outer([1 - tagged, tagged], [wrong, 1 - wrong]).ravel()
    for model in models:
        rng = np.random.default_rng(0)
        shape = (agents // model.n, model.n)
        memory = rng.multinomial(ambush.forged(model.m, model.n), mix, shape)
        weak = (rng.random(shape) >= wrong_weak).astype(np.int8)
        state = InitialState(weak, np.zeros_like(weak), memory)
        trace = fast.run(model, find("ssf").agents(state, rng), memory, rng)
        times.append(trim_mean(recovery(trace.opinions == model.n, model.ticks()), 0.1))
    return float(np.mean(times))


def searched_models() -> list[Model]:
    def model(n: int, delta: float, times: int) -> Model:
        m = times * ssf.predict(n, delta).m
        N = ssf.uniform_noise(delta, 4)
        return Model(n, 1, m, ssf.Sources(), N, np.eye(4), delta, "worst", WINDOWS, None)

    return [model(*setting) for setting in SEARCHED]


def search() -> None:
    models = searched_models()
    found = differential_evolution(
        lambda candidate: -score(candidate, models),
        list(BOUNDS.values()),
        popsize=4,
        maxiter=30,
        tol=0,
        polish=False,
        seed=0,
    )
    print(f"the worst of {found.nfev} starts:")
    for name, value in zip(BOUNDS, found.x, strict=True):
        print(f"  {name} = {value:.2f}")
    shipped = [WORST.against_noise, WORST.against_sources, WORST.few, *WORST.ahead, 1, 1, 1]
    for name, candidate in (("that start", found.x), ("`worst`", np.array(shipped))):
        print(f"{name}: {score(candidate, models, agents=50_000):.2f} windows, on more trials")


def compare(trials: int = 200) -> None:
    print("windows to recovery: median (95th percentile); all right after 3 and after 4 windows")
    for n, delta, times, h in COMPARED:
        m = times * ssf.predict(n, delta).m
        print(f"n = {n}, δ = {delta}, m = {m}, h = {h}")
        for start in get_args(Start):
            found = ssf.simulate(
                n,
                delta=delta,
                m=m,
                h=h,
                start=start,
                windows=WINDOWS,
                trials=trials,
                engine="plain",
            )
            all_right = found.correct == 1
            median, late = np.quantile(recovery(all_right, found.rounds), [0.5, 0.95])
            after = all_right[:, np.isin(found.rounds * WINDOWS / found.rounds[-1], (3, 4))]
            shares = ", ".join(f"{share:.0%}" for share in after.mean(axis=0))
            print(f"  {start:12}{median:.2f} ({late:.2f}); {shares}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", nargs="?", choices=["search", "compare"], default="search")
    {"search": search, "compare": compare}[parser.parse_args().what]()


if __name__ == "__main__":
    main()
