"""How often `ssf doctor` passes a healthy room, and how long it takes. All boards are virtual.

    python tools/doctor_study.py [ROOMS]

The boards have a key, as flashed ones do. Each room has an even loss from 5 to 55%, which is the
range that is reported of real radios. It is examined by cable, and then by air.
"""

import sys

import ssf_swarm as ssf
from ssf_swarm.experiment.connect import connect_by_air

SIZES = (4, 6, 8)
KEY = bytes(range(32))


def examined(room: int, rooms: int, by_air: bool) -> ssf.Diagnosis:
    scene = ssf.Scene(layout=room, loss=0.05 + 0.5 * room / max(1, rooms - 1))
    swarm = ssf.VirtualSwarm(SIZES[room % len(SIZES)], scene, room, key=KEY)
    with connect_by_air(swarm, KEY) if by_air else ssf.connect(swarm) as fleet:
        return ssf.doctor(fleet)


def main(rooms: int = 100) -> None:
    for way in ("cable", "air"):
        results = [examined(room, rooms, way == "air") for room in range(rooms)]
        for room, found in enumerate(results):
            for failure in found.failures:
                print(f"room {room}: {failure.name}: {failure.detail}")
        print(
            f"By {way}, {sum(it.ok for it in results)} of {rooms} healthy rooms pass. "
            f"The longest took {max(it.seconds for it in results):.0f} s."
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
