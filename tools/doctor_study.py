"""How often `ssf doctor` passes a healthy room, and how long it takes. All boards are virtual.

python tools/doctor_study.py [ROOMS]
"""

import sys

import ssf_swarm as ssf

SIZES = (4, 8, 16)


def main(rooms: int = 100) -> None:
    passed = 0
    longest_s = 0.0
    for room in range(rooms):
        scene = ssf.Scene(layout=room, loss=(None, None, None, 0.2)[room % 4])
        with ssf.connect(f"virtual:{SIZES[room % len(SIZES)]}", scene=scene, seed=room) as fleet:
            found = ssf.doctor(fleet)
        passed = passed + found.ok
        longest_s = max(longest_s, found.seconds)
        for failure in found.failures:
            print(f"room {room}: {failure.name}: {failure.detail}")
    print(f"{passed} of {rooms} healthy rooms pass. The longest took {longest_s:.0f} s.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
