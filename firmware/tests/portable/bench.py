"""A node on the bench: the least hardware that it needs, in code that MicroPython also runs."""

import gc
import random
import sys

from ssf_node import encoding, framing, settings
from ssf_node.node import Node

BOARD = 0x4F2A07

# The bytes allocated so far, freed or not. The 31-bit build frees nothing while Python runs.
allocated = int
if sys.implementation.name == "micropython":
    allocated = getattr(__import__("micropython"), "mem_total", gc.mem_alloc)


class Ble:
    def __init__(self):
        self.handler = None
        self.advertised = None
        self.values = {}
        self.notified = b""
        self.disconnected = []

    def active(self, on):
        pass

    def irq(self, handler):
        self.handler = handler

    def config(self, name):
        return 0, b"\x01\x02\x03\x4f\x2a\x07"

    def gap_scan(self, duration_ms, interval_us=0, window_us=0, active=False):
        pass

    def gap_advertise(self, interval_us, data=None, connectable=True):
        self.advertised = data

    def gatts_register_services(self, services):
        return ((1, 2, 3),)

    def gatts_set_buffer(self, handle, size):
        pass

    def gatts_write(self, handle, value):
        self.values[handle] = value

    def gatts_read(self, handle):
        return self.values[handle]

    def gatts_notify(self, connection, handle, data):
        self.notified += data

    def gap_disconnect(self, connection):
        self.disconnected.append(connection)


class Bench:
    uuid = str
    queues_notifications = False

    def __init__(self, files=None, hook=None, now=0):
        random.seed(1)
        self.random_bits = random.getrandbits
        self.ble = Ble()
        self.files = {} if files is None else files
        self.hook = hook
        self.now = now
        self.pins = {}
        self.typed = self.printed = b""
        self.node = Node(self)

    def ask(self, command):
        self.typed, self.printed = framing.encode(framing.COMMAND, 7, command), b""
        self.serve()
        sequence, words = framing.decode(framing.REPLY, self.printed.rstrip())
        assert sequence == 7
        return words

    def serve(self):
        """Poll until the console is done with what was typed."""
        while not self.node.poll():
            pass

    def stage(self, data):
        for at in range(0, len(data), 64):
            assert self.ask("put %d %s" % (at, data[at : at + 64].hex())) == ["ok"]

    def configure(self, **values):
        self.stage(encoded(**values))
        return self.ask("commit")

    def run(self, duration_ms=0, **values):
        assert self.configure(**values) == ["ok"]
        assert self.ask("start %d %d %d" % (self.node.run % 1000 + 1, self.now, duration_ms)) == [
            "ok"
        ]
        return self

    def wait(self, ms):
        for _ in range(ms // 5):
            self.now = self.now + 5 & 0x3FFFFFFF
            self.node.poll()

    def hear(self, sender, frame, body, swarm=1):
        self.ble.handler(
            5, scan_result(encoding.advertisement(swarm, sender, frame & 255, body, 0))
        )
        self.node.absorb()

    def ticks_ms(self):
        return self.now

    def read(self):
        data, self.typed = self.typed, b""
        return data

    def write(self, data):
        self.printed += data
        return len(data)

    def load(self, name):
        return self.files.get(name, b"")

    def save(self, name, data):
        self.files[name] = data

    def disk(self):
        return self

    def size(self, name):
        return len(self.files[name]) if name in self.files else -1

    def blocks(self, name):
        if name not in self.files:
            raise OSError(2)
        return [self.files[name]]

    def traceback(self, error):
        if sys.implementation.name == "micropython":
            return __import__("ssf_node.disk", None, None, ("traceback",)).traceback(error)
        return "".join(__import__("traceback").format_exception(error))

    def append(self, name, data):
        self.files[name] += data

    def rename(self, old, new):
        self.files[new] = self.files.pop(old)

    def output(self, number):
        if number > 40:
            raise ValueError("no pin")

        def pin(level):
            self.pins[number] = level

        pin(0)
        return pin

    def urandom(self, size):
        return bytes(random.getrandbits(8) for _ in range(size))

    def describe(self):
        return "source bench none bench"

    def feed_watchdog(self):
        pass

    def reset(self):
        pass

    def collect(self):
        pass

    def free_heap(self):
        return 0

    def user_hook(self):
        return self.hook


def encoded(**values):
    new = settings.Settings()
    for name, value in values.items():
        if name != "name":
            setattr(new, name, value)
    if "name" in values:
        new.choose(values["name"])
    return new.encode()


def scan_result(data):
    return (0, memoryview(b"\0" * 6), 2, -60, memoryview(data))


def raises(error, function, *arguments):
    try:
        function(*arguments)
    except error:
        return True
    return False
