"""How far the fast engine is from the plain one when windows are out of step, or it leaps.

    python tools/engine_error.py

The settings sit where success is neither sure nor hopeless, which is where an error would show.
Windows run from 3 rounds to 400, well past the 64 ticks at which the fast engine looks.
"""

import argparse
import math
from functools import partial
from typing import Any
from unittest.mock import patch

from ssf_swarm import Sources, simulate
from ssf_swarm.reference import asynchronous

SETTINGS: list[dict[str, Any]] = [
    {"n": 8, "h": 1, "m": 40, "start": "adversarial", "windows": 3},
    {"n": 16, "h": 1, "m": 90, "start": "adversarial", "windows": 4},
    {"n": 16, "h": 1, "m": 400, "start": "adversarial", "windows": 3},
    {"n": 16, "h": 16, "m": 48, "start": "random", "windows": 3},
    {"n": 16, "h": 1, "m": 150, "start": "random", "windows": 2},
    {"n": 64, "h": 3, "m": 300, "start": "random", "windows": 3},
    {"n": 8, "h": 1, "m": 70, "start": "worst", "windows": 3},
    {"n": 16, "h": 1, "m": 90, "start": "worst", "windows": 4},
]


LEAPING: list[dict[str, Any]] = [
    {"protocol": "undecided", "start": (0.49, 0.51), "delta": 0.05, "windows": 8},
    {"protocol": "majority", "m": 3, "start": (0.49, 0.51), "delta": 0.05, "windows": 6},
    {"protocol": "majority", "m": 3, "start": (0.3, 0.7), "delta": 0.0, "windows": 10},
]


def leaps(trials: int) -> None:
    """Leaps against single steps, at the least n that leaps."""
    n = asynchronous.EXACT_UP_TO + 1
    for setting in LEAPING:
        run = partial(simulate, n, sources=Sources(0, 0), updates="asynchronous", trials=trials)
        leapt = run(**setting)
        with patch.object(asynchronous, "EXACT_UP_TO", n):
            exact = run(**setting, seed=1)
        rate = exact.success_rate
        spread = exact.correct[:, -1].std()
        print(
            f"{setting}: share {exact.opinion_correct:.4f}, "
            f"error {leapt.opinion_correct - exact.opinion_correct:+.4f} "
            f"± {spread * math.sqrt(2 / trials):.4f}; its spread, "
            f"{leapt.correct[:, -1].std() / spread - 1:+.1%}; success {rate:.4f}, "
            f"error {leapt.success_rate - rate:+.4f} ± "
            f"{math.sqrt(2 * rate * (1 - rate) / trials):.4f}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20_000)
    trials = parser.parse_args().trials
    leaps(trials)
    for setting in SETTINGS:
        plain = simulate(**setting, delta=0.1, trials=trials, engine="plain")
        fast = simulate(**setting, delta=0.1, trials=trials, seed=1)
        assert plain.weak is not None and fast.weak is not None
        rate = plain.success_rate
        print(
            f"{setting}: success {rate:.4f}, error {fast.success_rate - rate:+.4f} "
            f"± {math.sqrt(2 * rate * (1 - rate) / trials):.4f}; weak {plain.weak_correct:.4f}, "
            f"error {fast.weak[:, -1].mean() - plain.weak[:, -1].mean():+.4f} "
            f"± {plain.weak[:, -1].std() * math.sqrt(2 / trials):.4f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
