"""How often the verdict is right, on healthy virtual swarms and on swarms with a planted fault.

    python tools/verdict_study.py --healthy 200 --faulty 40

Every run has 16 virtual boards and 20 trials from an all-wrong start, once in a room laid out anew
for each seed and once under --loss 0.2. Faults are planted after the calibration.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

from ssf_swarm.channel.calibrating import calibrate
from ssf_swarm.experiment.connecting import connect
from ssf_swarm.planning.asking import plan
from ssf_swarm.trials.running import run
from ssf_swarm.verdict.comparing import Verdict, compare
from ssf_swarm.virtual.scene import Scene
from ssf_swarm.virtual.swarm import VirtualSwarm

MEDIA = {"room": None, "loss": 0.2}


def healthy(swarm: VirtualSwarm, victim: int) -> None:
    return None


def skips_p(swarm: VirtualSwarm, victim: int) -> str:
    node = swarm.boards[victim].node
    assert node
    node._sample = lambda row, sender, symbol, body: node.player.observe(symbol)  # type: ignore[method-assign]
    return swarm.boards[victim].id


def inverts_value(swarm: VirtualSwarm, victim: int) -> str:
    def invert(data: bytes) -> bytes:
        has_value = data[14] >> 4 & 1
        return data[:14] + bytes((data[14] ^ has_value,)) + data[15:]

    swarm.boards[victim].ble.tamper(invert)
    return swarm.boards[victim].id


def loss_doubles(swarm: VirtualSwarm, victim: int) -> None:
    swarm.air.scale_loss(2)


def source_silent(swarm: VirtualSwarm, victim: int) -> str:
    swarm.boards[0].ble.mute = True
    return swarm.boards[0].id


Plant = Callable[[VirtualSwarm, int], str | None]
FAULTS: list[Plant] = [skips_p, inverts_value, loss_doubles, source_silent]


def one_run(plant: Plant, medium: str, seed: int, n: int = 16) -> tuple[Verdict, str | None]:
    """The verdict, and the board that it should name."""
    swarm = VirtualSwarm(n, Scene(loss=MEDIA[medium], layout=seed), seed)
    with connect(swarm) as fleet, warnings.catch_warnings(action="ignore"):
        planned = plan(calibrate(fleet))
        culprit = plant(swarm, seed % n)
        return compare(run(fleet, planned, trials=20, start="wrong", seed=seed)), culprit


def outcome(plant: Plant, medium: str, seed: int) -> str:
    verdict, culprit = one_run(plant, medium, seed)
    if plant is healthy or verdict.verdict != "inconsistent":
        return verdict.verdict
    blamed_rightly = verdict.boards == ([culprit] if culprit else [])
    return "inconsistent, rightly blamed" if blamed_rightly else "inconsistent, wrongly blamed"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--healthy", type=int, default=200, help="runs for each medium")
    parser.add_argument("--faulty", type=int, default=40, help="runs for each medium and fault")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    with ProcessPoolExecutor(args.workers) as pool:
        for plant in [healthy, *FAULTS]:
            for medium in MEDIA:
                runs = args.healthy if plant is healthy else args.faulty
                seeds = range(args.first_seed, args.first_seed + runs)
                counts = Counter(pool.map(outcome, [plant] * runs, [medium] * runs, seeds))
                print(f"{plant.__name__:14} {medium:5} {runs} runs: {dict(counts)}", flush=True)


if __name__ == "__main__":
    main()
