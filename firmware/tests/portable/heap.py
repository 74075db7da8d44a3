"""MicroPython only. Prints the heap that a node with 64 neighbours holds, code included.

micropython heap.py ssf|sf|calibration board|link
"""

import gc
import sys
from array import array

import micropython

NEIGHBOURS = 64


def used():
    gc.collect()
    return gc.mem_alloc()


def receive(rig, events):
    """Returns the bytes allocated meanwhile, whether or not they were freed again."""
    before = micropython.mem_total()
    for event in events:
        rig.ble.handler(5, event)
        rig.node.absorb()
    rig.node.decoder.age(256)
    return micropython.mem_total() - before


def main(activity, per):
    before = used()
    sys.modules["bluetooth"] = sys  # Only so that the real edge module loads, and is counted.
    for name in ("hardware", "node", "gatt", "tally"):
        __import__("ssf_node." + name)
    code = used() - before
    import bench

    from ssf_node import air, settings

    bench.Node, Node = lambda hardware: None, bench.Node  # The bench itself is not the node's.
    rig = bench.Bench({"ssf_key": bytes(32)})
    before = used()
    rig.node = Node(rig)
    blur = array("H", (30000, 31000, 32000, 900, 31000, 32000, 900, 1800, 32000, 900, 1800, 2700))
    senders = [0x10000 + 977 * i for i in range(NEIGHBOURS)]
    links = {sender: array("H", list(blur) + [30000]) for sender in senders if per == "link"}
    if activity == "calibration":
        kind = air.CALIBRATION
        rig.stage(bench.encoded(injected=blur))
        rig.ask("calibrate 1 0 60000")
    else:
        kind, protocol = (air.SSF, settings.SSF) if activity == "ssf" else (air.SF, settings.SF)
        timing = {"protocol": protocol, "schedule": (2000, 0, 30, 20)}
        rig.run(m=50, artificial=blur, injected=blur, links=links, **timing)
        rig.wait(4500)  # SF is boosting by then.
    del links
    node = rig.node

    halves = (kind | air.HAS_TAG | 2, kind | air.HAS_VALUE | 1)
    events = [
        bench.scan_result(air.advertisement(1, sender, frame, halves[half], 0))
        for frame in range(6)
        for half in range(2)
        for sender in senders
        if (sender + frame + half) % 4  # Some halves are lost.
    ]
    events.append(bench.scan_result(b""))
    micropython.heap_lock()
    receive(rig, events)
    micropython.heap_unlock()
    # Under the lock a large call frame falls back to the stack, so count allocations too.
    allocated = receive(rig, events)
    assert allocated == 0, allocated
    if activity == "calibration":
        assert sum(node.tally.fetch(0)[2:]) > 6
    else:
        assert node.samples > 300 and node.events.count >= node.samples // 50, node.samples
    del events, senders
    rig.wait(1000)
    print(code, used() - before)


main(*sys.argv[1:])
