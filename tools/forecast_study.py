"""Whether forecasts are kept, over experiments drawn at random. All boards are virtual.

python tools/forecast_study.py [EXPERIMENTS [PROCESSES]]
"""

import math
import random
import sys
import tempfile
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import bdtr

import ssf_swarm as ssf

TRIALS = 10
SIZES = (2, 48)
CROWDS = (64, 96)  # The first experiments have these sizes, in the default room.
MOST_BY_AIR = 24
BY_CHANCE = 0.01  # A group whose shortfall is less likely than this has missed its forecast.


@dataclass(frozen=True)
class Outcome:
    factors: list[str]
    forecasts: list[float]
    converged: list[bool]
    verdict: str


def draw(seed: int, folder: Path) -> tuple[dict[str, Any], list[str]]:
    """An experiment's keys, and the groups to which it belongs."""
    rng = random.Random(seed)
    n = round(SIZES[0] * (SIZES[1] / SIZES[0]) ** rng.random())
    by_air = n <= MOST_BY_AIR and rng.random() < 0.25
    keys: dict[str, Any] = {"seed": seed, "trials": TRIALS, "start": "wrong"}
    if seed < len(CROWDS):
        return keys | {"boards": f"virtual:{CROWDS[seed]}"}, ["64 to 96 boards", "room", "SSF"]
    keys["boards"] = f"virtual{'-ble' * by_air}:{n}"
    keys |= {"code": rng.choice(["split", "direct"]), "protocol": rng.choice(["ssf", "ssf", "sf"])}
    keys |= {"target": rng.choice([0.8, 0.9, 0.95, 0.99]), "max_seconds": 40}
    air = rng.choice(["loss", "room", "fading trace"])
    if air == "loss":
        keys["loss"] = rng.uniform(0, 0.35)
    elif air == "room":
        keys["scene"] = {"layout": seed}
    else:
        keys["trace"] = str(fading_trace(n, rng.uniform(20, 50), rng.uniform(0.6, 0.85), folder))
    if conflict := n >= 6 and rng.random() < 0.3:
        keys |= {"s1": 3, "s0": 1}
    if has_h := n <= 16 and rng.random() < 0.3:
        keys["h"] = rng.choice([2, 4])
    if grouped := n >= 8 and not conflict and keys["protocol"] == "ssf" and rng.random() < 0.4:
        liars = {"count": 1, "protocol": "zealot", "parameters": {"symbol": rng.choice([0, 2])}}
        keys |= {"s1": 3, "groups": {"liars": liars}}
    if timed := rng.random() < 0.4:
        keys["seconds"] = rng.choice([3, 6, 12])
    if disturbed := timed and rng.random() < 0.5:
        keys["disturbances"] = [{"at_s": keys["seconds"] / 2, "do": "flip"}]
    size = next(f"{a} to {b} boards" for a, b in ((2, 4), (5, 12), (13, 48)) if n <= b)
    groups = [
        size,
        air,
        f"{keys['code']} code",
        keys["protocol"].upper(),
        f"target {keys['target']}",
    ]
    groups += ["by air" if by_air else "by cable", *["with h"] * has_h, *["with a group"] * grouped]
    groups += ["conflicting sources"] * conflict
    return keys, [
        *groups,
        "--seconds" if timed else "no --seconds",
        "flip" if disturbed else "no flip",
    ]


def fading_trace(n: int, at_s: float, delivery: float, folder: Path) -> Path:
    """Every link delivers 0.95, until those from the first source fall."""
    rows = [f"0,{a},{b},0.95" for a in range(n) for b in range(n) if a != b]
    rows += [f"{at_s:.0f},0,{b},{delivery:.2f}" for b in range(1, n)]
    (path := folder / "fade.csv").write_text("\n".join(["time_s,src,dst,pdr", *rows]))
    return path


def outcome(seed: int) -> Outcome:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        keys, groups = draw(seed, Path(folder))
        record = ssf.run_experiment(ssf.Experiment(**keys))
    forecasts = [record.plans[trial.plan].p_converged or 0 for trial in record.trials]
    verdict = ssf.compare(record)
    if verdict.verdict == "inconsistent":
        print(f"seed {seed}: {verdict.sentence}", file=sys.stderr)
    return Outcome(groups, forecasts, record.history.converged.tolist(), verdict.verdict)


def main(experiments: int = 150, processes: int | None = None) -> None:
    with ProcessPoolExecutor(processes) as pool:
        outcomes = list(pool.map(outcome, range(experiments)))
    groups = defaultdict[str, list[tuple[float, bool]]](list)
    for each in outcomes:
        for trial in zip(each.forecasts, each.converged, strict=True):
            floor = max(edge for edge in (0, 0.5, 0.8, 0.9, 0.95, 0.99) if trial[0] >= edge)
            for name in ("all", f"forecast from {floor:.2f}", *each.factors):
                groups[name].append(trial)
    print("| trials of | number | forecast | converged | kept |\n| --- | --- | --- | --- | --- |")
    broken = False
    for name, trials in sorted(groups.items()):
        forecast, share = np.mean(trials, axis=0)
        kept = bdtr(round(share * len(trials)), len(trials), forecast) >= BY_CHANCE
        broken |= not kept
        print(
            f"| {name} | {len(trials)} | {forecast:.1%} | {share:.1%} | {'yes' if kept else 'NO'} |"
        )
    blamed = sum(each.verdict == "inconsistent" for each in outcomes)
    print(f"{blamed} of {experiments} runs are inconsistent.")
    sys.exit(broken or blamed > math.ceil(0.05 * experiments))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
