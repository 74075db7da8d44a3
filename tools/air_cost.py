"""What going without cables costs, in simulated seconds: these do not depend on the computer."""

import random
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from measuring import Result

import ssf_swarm as ssf
from ssf_node.modes import IDLE
from ssf_swarm.experiment.connect import connect_by_air
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.control import batches, configuration
from ssf_swarm.fleet.control.clock_sync import BoardClock
from ssf_swarm.fleet.control.timetable import AgentState, Timetable
from ssf_swarm.fleet.conversation import Script
from ssf_swarm.fleet.stop import stop_all
from ssf_swarm.records.journal import Times

KEY = bytes(32)
WORST = ssf.Scene(
    connection_interval_ms=150, faults=ssf.Faults(connection_breaks=0.02, link_lingers=True)
)

STUDY = """
on = "boards"
repeats = 2
fixed = { trials = 10, start = "wrong", slot_ms = 45 }
grid = { n = [8, 12], m = [80, 120] }
"""


def air() -> Iterator[Result]:
    for count, seeds, target_s in ((16, 3, 240), (32, 2, 1000)):
        runs = [whole_run(f"virtual-ble:{count}", seed) for seed in range(seeds)]
        slowest = max(runs, key=lambda times: times.total)
        what = f"20 trials on {count} boards by air, the slowest of {seeds}"
        yield f"{what}, seconds", slowest.total, "at most", target_s
        bound = round(target_s / slowest.trials, 1)
        yield "  the whole run over its trials", slowest.total / slowest.trials, "at most", bound
        cabled = whole_run(f"virtual:{count}", 0)
        yield "  the same by cable", cabled.total / cabled.trials, "at most", bound


def study() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "study.toml")).write_text(STUDY)
        ssf.sweep(path, out := Path(folder, "out"), boards="virtual-ble:12")
        spent = [it for run in (out / "runs").iterdir() if (it := ssf.load_record(run).times)]
    share = sum(it.trials for it in spent) / sum(it.total for it in spent)
    yield "the trials' share of a study on 12 boards by air", share, "at least", 0.6


def whole_run(boards: str, seed: int) -> Times:
    record = ssf.run_experiment(ssf.Experiment(boards=boards, seed=seed, trials=20, start="wrong"))
    assert record.complete and record.history.present.all() and record.times
    return record.times


def stopping() -> Iterator[Result]:
    for host, scene, promised_s in (("bluez", ssf.Scene(), 10), ("the worst host", WORST, 30)):
        for count, seeds in ((4, 20), (16, 10), (64, 2)):
            longest_s = max(stop_delay_s(count, scene, seed) for seed in range(seeds))
            what = f"seconds to stop {count} robots with {host}, the longest of {seeds}"
            yield what, longest_s, "at most", promised_s


def stop_delay_s(count: int, scene: ssf.Scene, seed: int) -> float:
    """From Ctrl-C until the last board is idle. Odd seeds press it in the midst of connections."""
    swarm = ssf.VirtualSwarm(count, scene, seed, key=KEY)
    clock = swarm.air.timeline
    settings = ssf.NodeOptions(motors=(4, 5)).settings().encode()
    pressed_at = last_going_at = 0.0

    def send(board: Board, moment: float) -> Script[object]:
        yield from configuration.commit(settings)
        table = Timetable([AgentState(0, 0)], 3600)
        return (yield from batches.send(board, table, 1, moment, BoardClock()))

    def press() -> None:
        nonlocal pressed_at
        pressed_at = clock.now()
        look()
        raise KeyboardInterrupt

    def look() -> None:
        nonlocal last_going_at
        if any(board.node and board.node.mode != IDLE for board in swarm.boards):
            last_going_at = clock.now()
            clock.after(0.02, look)

    with connect_by_air(swarm, KEY) as fleet:
        moment, _ = fleet.together(send, fleet.boards, 0)
        fleet.wait(moment - clock.now())
        clock.after(random.Random(seed).uniform(1, 5), press)
        with suppress(KeyboardInterrupt):
            fleet.each(lambda _: configuration.read_settings(), fleet.boards * (seed % 2))
            fleet.wait(10)
        stop_all(fleet)
        fleet.wait(0.1)
    return last_going_at - pressed_at
