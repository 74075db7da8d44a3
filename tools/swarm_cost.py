"""How fast virtual boards simulate. `serve` runs on commit 4247bdf's packages too."""

import os
import subprocess
import sys
from array import array
from collections.abc import Iterator
from contextlib import ExitStack

from measuring import ROOT, Result, environment, released, seconds

import ssf_swarm as ssf

_SAFE_SLOT_MS = 125
_SOME_NOISE = (30000, 31000, 32000, 900, 31000, 32000, 900, 1800, 32000, 900, 1800, 2700)
_TURNS = 40


def serve(count: int) -> None:
    """Run SSF in the default room. For each line read, print the cost of a simulated second."""
    if sys.platform == "linux":  # Both releases on one core: a virtual machine's cores differ.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    swarm = ssf.VirtualSwarm(count)
    swarm.clock.sleep(10)  # The boards boot.
    settings = ssf.NodeOptions(slot_ms=_SAFE_SLOT_MS).settings()
    settings.artificial = array("H", _SOME_NOISE)
    for board in swarm.boards:
        assert board.node
        board.node.configure(settings.encode())
        board.node.start(1, board.ticks_ms(), 0)
    swarm.clock.sleep(1)
    span_s = 4096 / count**2
    for _ in sys.stdin:
        print(seconds(lambda: swarm.clock.sleep(span_s), 1) / span_s, flush=True)


def _turn(process: "subprocess.Popen[bytes]") -> float:
    assert process.stdin and process.stdout
    process.stdin.write(b"\n")
    return float(process.stdout.readline())


def _speeds(count: int) -> list[float]:
    """Ours and commit 4247bdf's. They take short turns, so that both meet the same machine."""
    command = [sys.executable, "-c", f"import swarm_cost; swarm_cost.serve({count})"]
    pipe = subprocess.PIPE
    with ExitStack() as stack:
        processes = [
            stack.enter_context(
                subprocess.Popen(command, 0, stdin=pipe, stdout=pipe, env=environment(tree))
            )
            for tree in (ROOT, released())
        ]
        turns = [[_turn(process) for process in processes] for _ in range(_TURNS)]
    return [_TURNS / sum(costs) for costs in zip(*turns, strict=True)]


def boards() -> Iterator[Result]:
    for count in (32, 64, 128):
        ours, first = _speeds(count)
        if count == 32:
            yield "32 virtual boards in a room, times real time", ours, "at least", 10
        yield f"{count} virtual boards, speed / commit 4247bdf's", ours / first, "at least", 1
