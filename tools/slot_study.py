"""Whether calibration chooses a quick slot, and plans hold still. All boards are virtual.

python tools/slot_study.py slots | steady | picos
"""

import sys
import warnings
from statistics import mean

import ssf_swarm as ssf

SLOTS_MS = {16: (45, 75, 125), 44: (75, 125, 200, 300), 96: (200, 300, 500, 800), 128: ()}
"""The fixed slots to compare with. Those further off are far slower."""
SEEDS = 3


def planned(boards: int, slot_ms: int | None, seed: int) -> tuple[int | None, float]:
    with ssf.connect(f"virtual:{boards}", seed=seed) as fleet:
        channel = ssf.calibrate(fleet, ssf.NodeOptions(slot_ms=slot_ms))
    return channel.options.slot_ms, ssf.plan(channel).duration_s("wrong")


def slots() -> None:
    """The mean length of a trial, at the slot that calibration chooses and at fixed ones."""
    for boards, fixed in SLOTS_MS.items():
        for slot_ms in (None, *fixed):
            chosen, seconds = zip(
                *(planned(boards, slot_ms, it) for it in range(SEEDS)), strict=True
            )
            print(
                f"{boards} boards, {slot_ms or f'chose {chosen}'}: {mean(seconds):.1f} s",
                flush=True,
            )


def steady() -> None:
    """A trial's mean length against that of the first plan, in a room that does not change."""
    for seed in range(820, 830):
        record = ssf.run_experiment(ssf.Experiment(boards="virtual:44", start="wrong", seed=seed))
        lengths_s = [trial.duration_s for trial in record.trials]
        print(
            f"seed {seed}: {lengths_s[0]:.1f} s at first, {mean(lengths_s):.1f} s on average;",
            end=" ",
        )
        print(f"{record.converged} converged", flush=True)


def picos() -> None:
    for boards in (24, 64):
        for strangers in (0, 50):
            scene = ssf.Scene(profile="pico", faults=ssf.Faults(strangers=strangers))
            asked = ssf.Experiment(boards=f"virtual:{boards}", start="wrong", scene=scene)
            record = ssf.run_experiment(asked)
            sheds = sum(counts["sheds"] for counts in record.health.values())
            print(
                f"{boards} Picos, {strangers} strangers: slot "
                f"{record.plan.calibration.options.slot_ms}, {record.converged} of 10 "
                f"converged, forecast {record.forecast}, "
                f"{sheds} sheds, {ssf.compare(record).verdict}",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"slots": slots, "steady": steady, "picos": picos}[sys.argv[1]]()
