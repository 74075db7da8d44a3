"""Planning for 128 boards, and for 16, against commit 2b900e3 on the same calibration."""

import tempfile
from collections.abc import Iterator

import numpy as np
from measuring import ROOT, SECOND_RELEASE, Result, in_tree, released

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
    rng = np.random.default_rng(0)
    others = 1 - np.eye(boards, dtype=int)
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
    for boards in (16, 128):
        with tempfile.TemporaryDirectory() as folder:
            estimate([crowded(boards)]).save(folder)
            trees = released(SECOND_RELEASE), ROOT
            (then_s, _), (now_s, _) = (in_tree(tree, _PLAN, folder) for tree in trees)
        if boards == 16:
            yield "planning for 16 boards, seconds", now_s, "at most", 1
        else:
            yield "planning for 128 boards, over 2b900e3's time", now_s / then_s, "at most", 2
