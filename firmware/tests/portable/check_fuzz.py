"""Tens of thousands of random advertisements and lines: the node must not raise, hang or grow."""

import gc
import sys
from random import choice, getrandbits, randrange

from bench import Bench, encoded, scan_result

from ssf_node import encoding, framing

LINES = 2000 if sys.platform == "webassembly" else 10000  # A round. That build is slow.
VERBS = {"hello": 0, "status": 0, "events": 1, "tally": 1, "get": 1, "put": 2, "commit": 0}
VERBS.update({"calibrate": 3, "start": 3, "stop": 0, "state": 6, "reboot": 1, "x": 1})
VERBS.update({"timetable": 2, "batch": 0, "log": 2, "fault": 0, "pins": 0, "settings": 1})
VERBS.update({"links": 1, "symbols": 0, "stage": 2, "append": 2, "install": 2, "digest": 1})
WORDS = [
    "0",
    "1",
    "1",
    "2",
    "64",
    "-1",
    "-",
    "900",
    "9" * 40,
    "ff",
    "1e3",
    "0x1",
    "*",
    "1073741823",
]


def noise(most):
    return bytes(getrandbits(8) for _ in range(randrange(most)))


def advertisement():
    ours = encoding.advertisement(
        1, getrandbits(choice((3, 24))), getrandbits(8), getrandbits(8), 0
    )
    return choice((ours, ours, ours[: randrange(16)], ours[: randrange(16)] + noise(16)))


def line():
    verb = choice(sorted(VERBS))
    words = [verb] + [choice(WORDS) for _ in range(VERBS[verb] if getrandbits(3) else randrange(8))]
    whole = framing.encode(framing.COMMAND, getrandbits(16), " ".join(words))
    cut = randrange(len(whole))
    return choice((whole, whole, whole[:cut], whole[:cut] + noise(12) + whole[cut:], noise(30)))


def held():
    return gc.mem_alloc() if sys.implementation.name == "micropython" else sys.getallocatedblocks()


def test_random_input():
    rig, sizes, replies = Bench({"ssf_key": bytes(32)}), [], 0
    for _ in range(10):
        rig.run(m=20)
        rig.stage(encoded())
        for _ in range(LINES):
            rig.ble.handler(5, scan_result(advertisement()))
            rig.typed, rig.printed = line(), b""
            rig.now = rig.now + 3
            rig.node.poll()
            while not rig.node._console.poll(rig.now):  # Whole polls would take twice as long.
                pass
            assert len(rig.printed) <= framing.MAX_LINE
            replies += bool(rig.printed)
        rig.run(m=20)
        yield
        sizes.append(held())
    assert replies > 2 * LINES and rig.node.samples > LINES // 200, (replies, rig.node.samples)
    assert max(sizes[5:]) - max(sizes[:5]) < 1000, sizes
