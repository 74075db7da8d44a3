"""The IRQ handler may run between any two bytecodes of the main loop."""

import random
import sys
from pathlib import Path

from ssf_node import encoding


def test_no_packet_is_lost_or_doubled_wherever_the_handler_runs(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).with_name("portable"))
    from bench import Bench, scan_result

    rig, rng, sent = Bench().run(m=50), random.Random(3), 0

    def interrupt(frame, event, argument):
        nonlocal sent
        frame.f_trace_opcodes = True
        if "ssf_node" in frame.f_code.co_filename and rng.random() < chance:
            sent += 1
            data = encoding.advertisement(1, sent % 7, sent // 7 & 255, 0x70 | sent & 3, 0)
            rig.ble.handler(5, scan_result(data))
        return interrupt

    previous = sys.gettrace()
    for chance, overflowing in ((0.002, False), (0.05, True)):  # noqa: B007 - `interrupt` reads it
        sys.settrace(interrupt)
        try:
            for _ in range(10 if overflowing else 1500):
                rig.wait(5)
        finally:
            sys.settrace(previous)
        rig.node.absorb()
        assert rig.node.samples + rig.node.radio.overflows == sent > 500
        assert (rig.node.radio.overflows > 0) == overflowing
