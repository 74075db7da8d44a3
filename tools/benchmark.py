"""Speed and memory, as ratios within one run. Exits 1 if a target is missed.

    python tools/benchmark.py [boards|engines|scaling|memory|report ...]

Times are processor seconds, the best of a few repeats.
"""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from report_cost import report

import ssf_swarm as ssf
from ssf_swarm.channel.options import SAFE_SLOT_MS

Result = tuple[str, float, str, float]  # what, measured, "at least" or "at most", target


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    def once() -> float:
        began = time.process_time()
        work()
        return time.process_time() - began

    return min(once() for _ in range(repeats))


def boards() -> Iterator[Result]:
    with ssf.connect("virtual:32") as fleet:
        channel = ssf.calibrate(fleet, ssf.NodeOptions(slot_ms=SAFE_SLOT_MS))
        ssf.upload(fleet, ssf.plan(channel), start=True)
        speed = 60 / seconds(lambda: fleet.wait(60))
    yield "32 virtual boards in a room, times real time", speed, "at least", 10


def message_by_message(n: int, h: int, m: int, delta: float, windows: int) -> None:
    """SSF as a numpy user would write it: one array of n × h messages a round."""
    rng = np.random.default_rng(0)
    display = rng.integers(0, 2, n, dtype=np.int8)
    rows = 4 * np.arange(n)[:, None]
    for _ in range(windows):
        display[0] = 3
        counts = np.zeros(4 * n, np.int64)
        for _ in range(-(-m // h)):
            draws = rng.random((n, h))  # Below 4δ, the message is replaced by a uniform one.
            sampled = display[rng.integers(0, n, (n, h))]
            messages = np.where(draws < 4 * delta, (draws / delta).astype(np.int8), sampled)
            counts += np.bincount((rows + messages).ravel(), minlength=4 * n)
        display = (counts[3::4] > counts[2::4]).astype(np.int8)


def engines() -> Iterator[Result]:
    loop = seconds(lambda: message_by_message(1000, 100, 12_894, 0.1, 3))
    fast = seconds(lambda: ssf.simulate(1000, h=100, delta=0.1, m=12_894, trials=500)) / 500
    yield "numpy loop / fast engine, a trial at n = 1,000", loop / fast, "at least", 500


def _windows(n: int, windows: int = 3) -> None:
    ssf.simulate(n, delta=0.1, m=16 * n, windows=windows, trials=1)


def scaling() -> Iterator[Result]:
    rng, chances = np.random.default_rng(0), [0.4, 0.4, 0.1, 0.1]
    bare = seconds(lambda: rng.multinomial(16 * 10**6, chances, 10**6))
    million = seconds(partial(_windows, 10**6))
    yield "a window at n = 10⁶ / one bare multinomial", million / 3 / bare, "at most", 3
    yield "time at n = 10⁷ / at 10⁶", seconds(partial(_windows, 10**7), 2) / million, "at most", 12


def _peak_gb(start: str) -> float:
    ssf.simulate(10**7, delta=0.1, m=16 * 10**7, trials=1, start=start)  # type: ignore[arg-type]
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def memory() -> Iterator[Result]:
    for start in ("clean", "adversarial"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            peak = pool.submit(_peak_gb, start).result()
        yield f"peak GB at n = 10⁷, {start} start", peak, "at most", 2


def main() -> None:
    parts = {part.__name__: part for part in (boards, engines, scaling, memory, report)}
    if unknown := set(sys.argv[1:]) - parts.keys():
        sys.exit(f"unknown part {min(unknown)}. The parts are {', '.join(parts)}.")
    missed = False
    for name in sys.argv[1:] or parts:
        for what, measured, bound, target in parts[name]():
            met = measured >= target if bound == "at least" else measured <= target
            missed |= not met
            print(
                f"{what}: {measured:.3g} ({bound} {target}: {'met' if met else 'MISSED'})",
                flush=True,
            )
    sys.exit(missed)


if __name__ == "__main__":
    main()
