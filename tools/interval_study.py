"""How often a sweep's 95% intervals cover the long-run value. All boards are virtual.

python tools/interval_study.py [STUDIES]

The long-run value is that of all the studies' runs together.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import ssf_swarm as ssf
from ssf_swarm.sweeps.columns import Outcome
from ssf_swarm.sweeps.intervals import ESTIMATED, estimated
from ssf_swarm.sweeps.measure import results_of

REPEATS = 3


def one_run(seed: int) -> Outcome:
    """A cheap point, with so small an m that some trials fail."""
    warnings.simplefilter("ignore", ssf.SwarmWarning)
    asked = ssf.Experiment(
        boards="virtual:3",
        loss=0.2,
        m=12,
        trials=6,
        max_seconds=2,
        slot_ms=125,
        start="wrong",
        seed=seed,
    )
    return results_of(ssf.run_experiment(asked))


def main(studies: int = 200) -> None:
    with ProcessPoolExecutor() as pool:
        runs = list(pool.map(one_run, range(REPEATS * studies)))
    truth = estimated(runs)
    rows = [estimated(runs[at : at + REPEATS]) for at in range(0, len(runs), REPEATS)]
    for name in ESTIMATED:
        ends = [(row.get(f"{name}_low"), row.get(f"{name}_high")) for row in rows]
        covered = sum(low is not None and low <= truth[name] <= high for low, high in ends)
        print(f"{name}: {truth[name]:.3f} in the long run, covered in {covered} of {studies}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
