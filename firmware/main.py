"""Runs at power-up: open the hardware, hand it to the node, loop."""

import sys

# `ssf flash` copies each build to a folder of its own and writes its name here, so that
# replacing this one file switches the whole firmware.
BUILD = "source"
sys.path.insert(0, "ssf/" + BUILD)

from ssf_node.hardware import Hardware  # noqa: E402
from ssf_node.node import Node  # noqa: E402


def main() -> None:
    hardware = Hardware(BUILD)
    node = Node(hardware)
    try:
        while True:
            hardware.wait(node.poll())
    finally:
        node.halt()


main()
