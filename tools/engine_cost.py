"""The simulator's part of the benchmark."""

import multiprocessing
import resource
import sys
import tracemalloc
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from measuring import Result, seconds

import ssf_swarm as ssf
from ssf_swarm.choices import Start
from ssf_swarm.protocols.builtin.ssf import Ssf
from ssf_swarm.reference.model import Model

EXAMPLE = Path(__file__).parents[1] / "examples" / "protocols" / "stubborn.py"


class ByAgent(Ssf):
    """SSF with every agent followed, as it is out of step, even from an aligned start."""

    def chain(self, model: Model) -> Any:
        return None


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
    file = partial(ssf.simulate, 16, delta=0.1, protocol=EXAMPLE, windows=20, trials=500)
    short, long = (seconds(partial(file, m=m)) for m in (10**3, 10**9))
    yield "a protocol file at m = 10⁹ / at 10³", long / short, "at most", 2


def _windows(n: int, start: Start = "clean") -> None:
    ssf.simulate(n, delta=0.1, m=16 * n, protocol=ByAgent(), start=start, trials=1)


def scaling() -> Iterator[Result]:
    rng = np.random.default_rng(0)
    chances = [0.4, 0.4, 0.1, 0.1]
    bare = seconds(lambda: rng.multinomial(16 * 10**6, chances, 10**6))
    million = seconds(partial(_windows, 10**6))
    yield "by agent, a window at n = 10⁶ / one bare multinomial", million / 3 / bare, "at most", 3
    longer = seconds(partial(_windows, 10**7), 2)
    yield "by agent, time at n = 10⁷ / at 10⁶", longer / million, "at most", 12


def _peak_gb(start: Start) -> float:
    _windows(10**7, start)
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def memory() -> Iterator[Result]:
    starts: list[Start] = ["clean", "adversarial"]
    for start in starts:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            peak = pool.submit(_peak_gb, start).result()
        yield f"by agent, peak GB at n = 10⁷, {start} start", peak, "at most", 2


def _cost(protocol: str, n: int) -> tuple[float, int]:
    """Seconds and peak bytes, at the planner's m. SF's result alone grows as ln n."""
    m = {"voter": 1, "majority": n}.get(protocol) or ssf.predict(n, 0.1, protocol=protocol).m
    work = partial(ssf.simulate, n, delta=0.1, protocol=protocol, m=m, trials=2000)
    taken = seconds(work, 9)
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return taken, peak


def billion() -> Iterator[Result]:
    for protocol in ("ssf", "sf", "majority", "voter"):
        costs = _cost(protocol, 10**4), _cost(protocol, 10**9)
        for name, few, many in zip(("time", "memory"), *costs, strict=True):
            what = f"2,000 trials of {protocol} at n = 10⁹ / at 10⁴, {name}"
            yield what, many / few, "at most", 2


def groups() -> Iterator[Result]:
    def cost(protocol: str, symbol: int, n: int) -> float:
        zealots = {"count": n // 100, "protocol": "zealot", "parameters": {"symbol": symbol}}
        asked: dict[str, Any] = {"groups": {"zealots": zealots}, "sources": ssf.Sources(n // 50)}
        m = 1 if protocol == "undecided" else 2000
        return seconds(
            partial(ssf.simulate, n, delta=0.1, protocol=protocol, m=m, trials=2000, **asked), 9
        )

    for protocol, symbol in (("ssf", 2), ("majority", 0), ("undecided", 0)):
        ratio = cost(protocol, symbol, 10**9) / cost(protocol, symbol, 10**4)
        yield f"2,000 trials of {protocol} with zealots at n = 10⁹ / at 10⁴", ratio, "at most", 2


def _ppsim(n: int, delta: float, windows: int, trials: int) -> None:
    """`undecided` as a population protocol, in which one agent of each pair updates."""
    ppsim: Any = import_module("ppsim")

    def met(own: str, other: str) -> dict[tuple[str, str], float]:
        chances: dict[tuple[str, str], float] = defaultdict(float)
        for read in "01u":
            after = own if read in (own, "u") else read if own == "u" else "u"
            chances[after, other] += 1 - 2 * delta if read == other else delta
        return dict(chances)

    start = {"0": n * 4 // 10, "1": n * 6 // 10}
    simulation = ppsim.Simulation(start, met, seed=0)
    for _ in range(trials):
        simulation.reset(start)
        simulation.run(windows, history_interval=1, timer=False)


def asynchronous() -> Iterator[Result]:
    if not find_spec("ppsim"):
        sys.exit("this part compares with ppsim. Run `pip install ppsim`.")
    task: dict[str, Any] = {
        "protocol": "undecided",
        "start": (0.4, 0.6),
        "sources": ssf.Sources(0, 0),
    }
    ours = partial(ssf.simulate, delta=0.05, windows=20, updates="asynchronous", **task)
    for n, trials in ((100, 1000), (1000, 1000), (10**6, 10)):
        theirs = seconds(partial(_ppsim, n, 0.05, 20, trials), 1 if n > 1000 else 3)
        ratio = theirs / seconds(partial(ours, n, trials=trials))
        yield f"ppsim / ours, {trials:,} trials of undecided at n = {n:,}", ratio, "at least", 2
    yield "seconds for 100 trials at n = 10⁹", seconds(partial(ours, 10**9), 1), "at most", 60
