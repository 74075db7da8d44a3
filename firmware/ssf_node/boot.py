"""Where `main.py` enters a build: open the hardware, hand it to the node, loop.

A board keeps its `main.py` through updates by air, so `run` must always take these arguments.
"""

import sys

from .hardware import Hardware
from .node import Node

# The built-in modules that a file of the user's could stand in for, and that the firmware or a
# protocol imports later, when the user's files are on the path.
_PINNED = "array binascii errno hashlib io os random struct"


def run(build: str, flashed: str, in_test_boot: bool, users_path: "list[str]") -> None:
    """`flashed` is the build that came by cable."""
    hardware = Hardware(build, flashed, in_test_boot)
    for name in _PINNED.split():
        sys.modules[name] = __import__(name)
    sys.path.extend(users_path)  # For the hook.
    node = None
    try:
        try:
            node = Node(hardware)
            while True:
                hardware.wait(node.poll())
        finally:
            if node:
                node.halt()
    except Exception as error:
        # The board drops to the REPL, and the watchdog then resets it.
        from . import last_error

        last_error.keep(hardware, node.boot if node else 0, "firmware", "", error)
        raise
