"""Speed and memory, as ratios within one run. Exits 1 if a target is missed.

    python tools/benchmark.py [boards|engines|scaling|memory|billion|planning|report|startup ...]

Times are processor seconds, the best of a few repeats.
"""

import sys
from collections.abc import Iterator

from engine_cost import billion, engines, memory, scaling
from measuring import Result, seconds
from planning_cost import planning
from report_cost import report
from startup_cost import startup

import ssf_swarm as ssf
from ssf_swarm.channel.options import SAFE_SLOT_MS


def boards() -> Iterator[Result]:
    with ssf.connect("virtual:32") as fleet:
        channel = ssf.calibrate(fleet, ssf.NodeOptions(slot_ms=SAFE_SLOT_MS))
        ssf.upload(fleet, ssf.plan(channel), start=True)
        speed = 60 / seconds(lambda: fleet.wait(60))
    yield "32 virtual boards in a room, times real time", speed, "at least", 10


def main() -> None:
    parts = {
        part.__name__: part
        for part in (boards, engines, scaling, memory, billion, planning, report, startup)
    }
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
