"""How often the verdict is right, on healthy virtual swarms and on swarms with a planted fault.

    python tools/verdict_study.py healthy faults disturbed dynamics groups

SSF starts all wrong. Still air is a room laid out anew for each seed, and drifting air a trace
made up for it. Faults are planted after the calibration. `--trace` adds a trace of your own.
"""

import argparse
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import ssf_swarm as ssf
from ssf_swarm.planning.api import plan_for
from ssf_swarm.progress import quietly
from ssf_swarm.virtual.trace.drift import write_drifting

ROOT = Path(__file__).parents[1]
AIRS = ("still", "drifting")
_SHORT = {"code": "direct", "slot_ms": 45, "seconds": 1.5, "max_seconds": 4}
PARTS = ("healthy", "large", "faults", "disturbed", "dynamics", "groups")
PROTOCOLS = ROOT / "examples" / "protocols"
ZEALOTS = {"count": 2, "protocol": "zealot"}
DYNAMICS: dict[str, dict[str, Any]] = {
    "voter": {"protocol": "voter", "start": (0.4, 0.6), "inject": 0.1},
    "undecided": {"protocol": "undecided", "start": (0.3, 0.7), "inject": 0.05},
    "majority": {"protocol": "majority", "m": 3, "start": (0.4, 0.6), "inject": 0.1},
    "cross-inhibition": {
        "protocol": str(PROTOCOLS / "cross_inhibition.py"),
        "m": 1,
        "sensor": (0.2, 0.2, 0.6),
        "start": (0.5, 0.3, 0.2),
    },
}
MIXTURES: dict[str, dict[str, Any]] = {
    "liars": {"s1": 3, "m": 30, "groups": {"g": ZEALOTS | {"parameters": {"symbol": 2}}}},
    "zealots": DYNAMICS["cross-inhibition"]
    | {"s1": 0, "groups": {"g": ZEALOTS | {"parameters": {"symbol": 0}}}},
    "contrarians": DYNAMICS["majority"]
    | {"s1": 0, "groups": {"g": {"count": 2, "protocol": str(PROTOCOLS / "contrarian.py")}}},
}
Plant = Callable[[ssf.VirtualSwarm, int], str | None]


def healthy(swarm: ssf.VirtualSwarm, victim: int) -> None:
    return None


def skips_p(swarm: ssf.VirtualSwarm, victim: int) -> str:
    node: Any = swarm.boards[victim].node
    sample = node._sample

    def without_p(*arguments: int) -> None:
        node._active.artificial = node._active.injected
        node._active.links = {}
        sample(*arguments)

    node._sample = without_p
    return swarm.boards[victim].id


def inverts_value(swarm: ssf.VirtualSwarm, victim: int) -> str:
    def invert(data: bytes) -> bytes:
        has_value = data[14] >> 4 & 1
        return data[:14] + bytes((data[14] ^ has_value,)) + data[15:]

    swarm.boards[victim].ble.tamper(invert)
    return swarm.boards[victim].id


def loss_doubles(swarm: ssf.VirtualSwarm, victim: int) -> None:
    swarm.air.scale_loss(2)


def source_silent(swarm: ssf.VirtualSwarm, victim: int) -> str:
    swarm.boards[0].ble.mute = True
    return swarm.boards[0].id


def ignores_flip(swarm: ssf.VirtualSwarm, victim: int) -> str:
    node: Any = swarm.boards[0].node
    take_role = node.take_role
    node.take_role = lambda role: take_role(node.settings.role)
    return swarm.boards[0].id


def all_ignore_h(swarm: ssf.VirtualSwarm, victim: int) -> None:
    def count_at_once(node: Any) -> None:
        sample = node._sample

        def without_h(*arguments: int) -> None:
            node.protocol.window.h = 0
            sample(*arguments)

        node._sample = without_h

    for board in swarm.boards:
        count_at_once(board.node)


def all_at_half_pace(swarm: ssf.VirtualSwarm, victim: int) -> None:
    def skip_every_second_frame(node: Any) -> None:
        end_frame = node._end_frame

        def sometimes() -> None:
            if node.frames % 2:
                node.protocol.window.drop_pool()
            end_frame()

        node._end_frame = sometimes

    for board in swarm.boards:
        skip_every_second_frame(board.node)


def misses_its_group(swarm: ssf.VirtualSwarm, victim: int) -> str:
    """The last board is given its group's protocol, and runs that of the first board."""
    first: Any = swarm.boards[0].node
    last: Any = swarm.boards[-1].node
    begin = last.protocol.begin

    def begin_the_wrong_one() -> None:
        last.protocol._file = first.protocol._file
        last.protocol._settings = first.protocol._settings
        begin()

    last.protocol.begin = begin_the_wrong_one
    return swarm.boards[-1].id


@dataclass(frozen=True)
class Cell:
    plant: Plant
    boards: int
    air: str
    trials: int = 10
    asked: dict[str, Any] = field(default_factory=dict)
    """More keys of an experiment."""

    def __str__(self) -> str:
        return f"{self.plant.__name__} {self.boards} {self.air}"


def disturbed(plant: Plant, trials: int = 10) -> Cell:
    example = ssf.load_experiment(ROOT / "examples" / "disturbances.toml")
    asked = example.model_dump(include={"s1", "seconds", "disturbances"})
    return Cell(plant, 16, "disturbed", trials, asked | {"scene": {"loss": example.loss}})


def dynamics(plant: Plant, name: str) -> Cell:
    """A protocol with a short window, on 10 boards with no source."""
    return Cell(plant, 10, name, asked=_SHORT | {"s1": 0} | DYNAMICS[name])


def mixed(plant: Plant, name: str) -> Cell:
    return Cell(plant, 10, name, asked=_SHORT | MIXTURES[name])


def one_run(cell: Cell, seed: int) -> tuple[ssf.Record, str | None]:
    """The record, and the board that its verdict should name."""
    usual: dict[str, Any] = {"start": "wrong", "trials": cell.trials, "seed": seed}
    asked = ssf.Experiment(**usual | cell.asked)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        scene = asked.scene.model_copy(update={"layout": seed})
        if cell.air == "drifting":
            trace = write_drifting(Path(folder, "trace.csv"), cell.boards, seed=seed)
            scene = scene.model_copy(update={"trace": trace})
        swarm = ssf.VirtualSwarm(cell.boards, scene, seed)
        with ssf.connect(swarm) as fleet:
            plan = plan_for(asked.calibrate(fleet, quietly), asked)
            culprit = cell.plant(swarm, seed % cell.boards)
            return ssf.run(fleet, plan, trials=cell.trials, start=asked.start, seed=seed), culprit


def outcome(record: ssf.Record, culprit: str | None) -> Counter[str]:
    verdict = ssf.compare(record)
    named = "named rightly" if verdict.boards == [culprit] else "named wrongly"
    found = Counter([verdict.verdict, verdict.channel, *([named] if verdict.boards else [])])
    return found + Counter(trials=record.history.trials, converged=record.converged)


def judged(cell: Cell, seed: int) -> Counter[str]:
    return outcome(*one_run(cell, seed))


def cells(part: str, args: argparse.Namespace) -> Iterator[tuple[Cell, int]]:
    """Each with its number of runs."""
    if part == "healthy":
        for boards, runs in ((6, 100), (16, 50), (64, 5)):
            yield from ((Cell(healthy, boards, air), runs) for air in AIRS)
    elif part == "large":
        yield Cell(healthy, 128, "still", asked={"s1": 8}), 5  # With one, a run takes an hour.
    elif part == "faults":
        for plant in (skips_p, inverts_value, source_silent, loss_doubles):
            yield from ((Cell(plant, 16, air), 20) for air in AIRS)
    elif part == "disturbed":
        yield from ((disturbed(healthy), 100), (disturbed(ignores_flip), 10))
    elif part == "dynamics":
        for plant, runs in ((healthy, 40), (all_ignore_h, 10), (all_at_half_pace, 10)):
            yield from ((dynamics(plant, name), runs) for name in DYNAMICS)
    elif part == "groups":
        for plant, runs in ((healthy, 40), (misses_its_group, 10)):
            yield from ((mixed(plant, name), runs) for name in MIXTURES)
    else:
        for speed in (1000, 2000, 3000):
            scene = {"trace": args.trace, "trace_nodes": args.nodes, "trace_speed": speed}
            boards = len(args.nodes) if args.nodes else 8
            yield Cell(healthy, boards, f"trace at {speed}", 30, {"scene": scene}), 40


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--trace", help="healthy runs of 30 trials on this trace, at three speeds")
    parser.add_argument("--nodes", nargs="+", help="the trace's nodes")
    parser.add_argument("--runs", type=int, help="for each cell, in place of its own number")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    if set(args.parts) - set(PARTS) or not (args.parts or args.trace):
        parser.error(f"name some of {', '.join(PARTS)}, or give --trace")
    with ProcessPoolExecutor(args.workers) as pool:
        for part in [*args.parts, "trace"] if args.trace else args.parts:
            for cell, usual in cells(part, args):
                seeds = range(args.first_seed, args.first_seed + (args.runs or usual))
                total = sum(pool.map(judged, [cell] * len(seeds), seeds), Counter[str]())
                print(f"{cell}, {len(seeds)} runs: {dict(sorted(total.items()))}", flush=True)


if __name__ == "__main__":
    main()
