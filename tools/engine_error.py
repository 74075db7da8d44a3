"""How far the fast engine is from the plain one when windows are out of step.

    python tools/engine_error.py

The settings sit where success is neither sure nor hopeless, which is where an error would show.
Windows run from 3 rounds to 400, well past the 64 ticks at which the fast engine looks.
"""

import argparse
import math
from typing import Any

from ssf_swarm import simulate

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20_000)
    trials = parser.parse_args().trials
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
