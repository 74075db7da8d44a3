"""MicroPython only. Prints the heap that a node with 64 neighbours holds, code included.

micropython heap.py ssf|sf|calibration|timetable board|link LOG_BYTES
"""

import gc
import sys
from array import array

NEIGHBOURS = 64
LOADED_FOR = {"calibration": ("tally",), "timetable": ("timetable",)}


def steps(activity, per, log_bytes):
    """Yields where garbage must be collected: see run.py."""
    yield
    before = gc.mem_alloc()
    # Only so that the real edge module loads, and is counted.
    sys.modules["bluetooth"] = sys.modules["machine"] = sys
    for name in ("hardware", "node", "gatt") + LOADED_FOR.get(activity, ()):
        __import__("ssf_node." + name)
    yield
    code = gc.mem_alloc() - before
    import bench

    if activity == "timetable":
        from check_timetable import give, table

    from ssf_node import advert, settings

    bench.Node, Node = lambda hardware: None, bench.Node  # The bench itself is not the node's.
    rig = bench.Bench({"ssf_key": bytes(32)})
    yield
    before = gc.mem_alloc()
    rig.node = Node(rig)
    blur = array("H", (30000, 31000, 32000, 900, 31000, 32000, 900, 1800, 32000, 900, 1800, 2700))
    senders = [0x10000 + 977 * i for i in range(NEIGHBOURS)]
    links = {sender: array("H", list(blur) + [30000]) for sender in senders if per == "link"}
    if activity == "calibration":
        kind = advert.CALIBRATION
        rig.stage(bench.encoded(injected=blur))
        rig.ask("calibrate 1 0 60000")
    elif activity == "timetable":
        kind = advert.SSF
        rig.configure(m=50, artificial=blur, injected=blur, links=links)
        assert give(rig, table(log_bytes=int(log_bytes)), after_ms=0) == ["ok"]
        rig.wait(100)
    else:
        kind, protocol = (
            (advert.SSF, settings.SSF) if activity == "ssf" else (advert.SF, settings.SF)
        )
        timing = {"protocol": protocol, "schedule": (2000, 0, 30, 20)}
        rig.run(m=50, artificial=blur, injected=blur, links=links, **timing)
        rig.wait(4500)  # SF is boosting by then.
    del links
    node = rig.node

    for frame in range(6):
        for sender in senders:
            rig.hear(sender, frame, kind | advert.HAS_TAG | advert.HAS_VALUE | frame & 3)
    if activity == "calibration":
        assert sum(node.tally.fetch(0)[2:]) > 6
    else:
        assert node.samples > 300 and node.events.count >= node.samples // 50, node.samples
    del senders
    rig.wait(1000)
    yield
    print(code, gc.mem_alloc() - before)


if __name__ == "__main__":
    for _ in steps(*sys.argv[1:]):
        gc.collect()
