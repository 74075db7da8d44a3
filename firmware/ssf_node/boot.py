"""A build's entry point, called by `main.py`: opens the hardware and runs the node's main loop.

A board keeps its `main.py` through updates by air, so `run` must always take these arguments.
"""

import gc
import sys

from .hardware import Hardware

# Built-in modules that the firmware or a protocol imports later. By then the user's files are on
# the path, and one of them could shadow a built-in.
_PINNED = "array binascii errno hashlib io json os random struct"
# Imported one by one, dependencies first, so that the watchdog is fed often enough on slow flash.
_IN_STEPS = "settings framing linecode radio protocol_runner store runner commands node"
# Garbage is collected after this many bytes are allocated. Left until the heap is full, lasting
# objects end up all over it, and no free block holds a batch's log or a protocol's text.
_COLLECT_AFTER = 16384


def run(build: str, flashed: str, in_test_boot: bool, users_path: "list[str]") -> None:
    """Run the node for ever. `flashed` names the build that was installed by cable."""
    gc.threshold(_COLLECT_AFTER)
    hardware = Hardware(build, flashed, in_test_boot)
    node = None
    try:
        try:
            _load(hardware)
            from .node import Node

            sys.path.extend(users_path)  # For the hook.
            node = Node(hardware)
            while True:
                hardware.wait(node.poll())
        finally:
            if node:
                node.halt()
    except KeyboardInterrupt:
        # The watchdog outlives Ctrl-C. Its reset must not add to those that hangs have caused.
        from .store import RESETS_FILE, mark

        if hardware.load(RESETS_FILE):
            mark(hardware, RESETS_FILE, b"")
        raise
    except Exception as error:
        # The board drops to the REPL, and the watchdog then resets it.
        from . import last_error

        last_error.keep(hardware, node.boot if node else 0, "firmware", "", error)
        raise


def _load(hardware: Hardware) -> None:
    if not hasattr(__import__("__main__"), "count_resets"):
        from .legacy import count_resets

        count_resets(hardware)
    # An ESP32's heap grows by doubling. Once the imports have grown it, NimBLE may find no memory.
    hardware.ble.active(True)
    for name in _PINNED.split():
        sys.modules[name] = __import__(name)
    for name in _IN_STEPS.split():
        hardware.feed_watchdog()
        __import__("ssf_node." + name)
    hardware.feed_watchdog()
