"""MicroPython's Unix port only. Times a node's pieces of work, for tools/firmware_cost.py.

    micropython timing.py DESCRIPTOR

The node runs SSF on the real `Hardware`, whose console reads what is written to that descriptor.
The last line printed is JSON: microseconds by piece, and each command's polls and garbage.
This runs on commit 4247bdf's firmware too.
"""

import gc
import json
import sys
from time import ticks_diff, ticks_us

import bench
import micropython

from ssf_node.commands import Commands

try:
    from ssf_node import advert, encoding, framing
except ImportError:  # The baseline's names.
    from ssf_node import air as advert
    from ssf_node import control as framing

    encoding = advert

REPEATS = 201
BATCH = 100
WHOLE = advert.SSF | advert.HAS_TAG | advert.HAS_VALUE
COMMANDS = {"status": "status", "events": "events 0", "put": "put 0 " + "5a" * 64}


class Bluetooth:
    BLE, UUID = bench.Ble, str


sys.modules["bluetooth"] = sys.modules["machine"] = Bluetooth
from ssf_node.hardware import Hardware  # noqa: E402


class Board(Hardware):
    """Its clock stands still unless it is moved, so that a slot begins only when one is timed."""

    def __init__(self):
        super().__init__("timing")
        self.files = bench.Bench().run(m=50).files
        self.now = 0
        self.node = bench.Node(self)

    def ticks_ms(self):
        return self.now

    def load(self, name):
        return self.files.get(name, b"")


def timed(work, *arguments):
    began = ticks_us()
    work(*arguments)
    return ticks_diff(ticks_us(), began)


def typical(measure):
    """The mean of the middle half: finer than the clock, and blind to an interruption."""
    times = sorted(measure() for _ in range(REPEATS))[REPEATS // 4 : -REPEATS // 4]
    return sum(times) / len(times)


def receiving(board):
    node, handler, frames = board.node, board.ble.handler, iter(range(1 << 20))

    def hear(events):
        for event in events:
            handler(5, event)

    def crowd(frame, senders=range(BATCH)):
        packets = (encoding.advertisement(1, sender, frame & 255, WHOLE, 0) for sender in senders)
        return [bench.scan_result(packet) for packet in packets]

    def handle(events):
        node.absorb()
        return timed(hear, events) / BATCH

    def decode(events):
        hear(events)
        return timed(node.absorb) / len(events)

    ours, strangers = crowd(0), [bench.scan_result(bytes(31))] * BATCH
    yield "ours", typical(lambda: handle(ours))
    yield "stranger", typical(lambda: handle(strangers))
    yield "repeat", typical(lambda: decode(ours))
    yield "sample", typical(lambda: decode(crowd(next(frames))))
    node.decoder.age(256)  # Which frees every row.
    full = crowd(0, [board.random_bits(24) for _ in range(127)])
    yield "repeat among 127", typical(lambda: decode(full))


def polling(board):
    def polls(step_ms):
        for _ in range(BATCH):
            board.now += step_ms
            board.node.poll()

    yield "poll", typical(lambda: timed(polls, 0) / BATCH)
    yield "slot", typical(lambda: timed(polls, 135) / BATCH)


def serving(board, keyboard):
    def serve(line):
        """The time of each poll, up to the first that finds nothing to do."""
        gc.collect()
        keyboard.write(line)
        times, due_ms = [], 0
        while due_ms <= 5:
            began = ticks_us()
            due_ms = board.node.poll()
            times.append(ticks_diff(ticks_us(), began))
        return times

    for name, command in COMMANDS.items():
        line = framing.encode(framing.COMMAND, 7, command)
        runs = [serve(line) for _ in range(REPEATS)]
        by_poll = [typical(iter(times).__next__) for times in zip(*runs)]
        yield name + " longest", max(by_poll)
        yield name + " in all", sum(by_poll)
        yield name + " polls", len(by_poll)
        yield name + " by air", typical(lambda: timed(Commands(board.node).answer, line[:-2]))  # noqa: B023
        before = micropython.mem_total()
        serve(line)
        yield name + " garbage", micropython.mem_total() - before


def main(descriptor):
    board, times = Board(), {}
    for board.now in (0, 1000):
        board.node.poll()
    with open(int(descriptor), "wb") as keyboard:
        for part in (receiving(board), polling(board), serving(board, keyboard)):
            times.update(part)
    print(json.dumps(times))


main(*sys.argv[1:])
