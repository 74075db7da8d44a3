"""Planning for 128 boards, against commit 4247bdf on the same calibration."""

import tempfile
from collections.abc import Iterator

import numpy as np
from measuring import ROOT, Result, in_tree, released

import ssf_swarm as ssf
from ssf_swarm.channel import erasures
from ssf_swarm.channel.estimate import estimate

_PLAN = """
import json, sys
import ssf_swarm as ssf
from measuring import seconds
channel, plans = ssf.load_calibration(sys.argv[1]), []
print(json.dumps([seconds(lambda: plans.append(ssf.plan(channel)), 2), plans[0].m]))
"""


def crowded(boards: int, frames: int = 3600) -> ssf.Calibration:
    """Counts of links that deliver from 60% to 85% of packets, as those of a full room do."""
    rng, others = np.random.default_rng(0), 1 - np.eye(boards, dtype=int)
    delivery = rng.uniform(0.6, 0.85, (boards, boards))
    chances = np.stack([delivery**2, 2 * delivery * (1 - delivery), (1 - delivery) ** 2], axis=2)
    outcomes = rng.multinomial(
        frames // 4 * others[..., None], chances[:, :, None], (*others.shape, 4)
    )
    coins = erasures.reads(np.array(0.0), np.array(1.0), np.eye(4), 4)
    return ssf.Calibration(
        kind="virtual",
        boards=[f"{board:06x}" for board in range(boards)],
        options=ssf.NodeOptions(slot_ms=125),
        seconds=frames / 4,
        frame_s=0.25,
        counts=outcomes[..., :1] * np.eye(4, dtype=int) + rng.multinomial(outcomes[..., 1], coins),
        whole=outcomes[..., 0].sum(axis=2),
        offered=frames * others,
    )


def planning() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        (channel := crowded(128)).save(folder)
        (then_s, then_m), (now_s, now_m) = (in_tree(t, _PLAN, folder) for t in (released(), ROOT))
        estimate([channel]).save(folder)
        halves_s, _ = in_tree(ROOT, _PLAN, folder)
    yield "planning for 128 boards, times quicker than released", then_s / now_s, "at least", 5
    yield "the same with N from missing halves", then_s / halves_s, "at least", 5
    yield "its m, off the released by this share", abs(now_m / then_m - 1), "at most", 0.05
