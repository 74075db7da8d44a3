"""Speed and memory, as ratios within one run. Exits 1 if a target is missed.

    python tools/benchmark.py [PART ...]

The parts are boards, console, engines, scaling, memory, billion, planning, report, sweeps,
startup, asynchronous, groups, commands, air, study and stopping. Times are processor seconds, the
best of a few repeats; those of the last three are simulated.
"""

import sys

from air_cost import air, stopping, study
from command_cost import commands
from engine_cost import asynchronous, billion, engines, groups, memory, scaling
from firmware_cost import console
from planning_cost import planning
from report_cost import report
from startup_cost import startup
from swarm_cost import boards
from sweep_cost import sweeps


def main() -> None:
    timed = (boards, console, engines, scaling, memory, billion, planning, report, sweeps, startup)
    parts = {
        part.__name__: part
        for part in (*timed, asynchronous, groups, commands, air, study, stopping)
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
