"""What several suites ask of boards."""

import time

import pytest

from ssf_swarm.fleet.control import commands


def everyone(fleet, script, boards=None):
    boards = fleet.working if boards is None else boards
    results = fleet.each(script, boards)
    assert list(results) == boards, [board.error for board in boards]
    return list(results.values())


def statuses(fleet):
    return everyone(fleet, lambda _: commands.status())


def reboot(fleet, board):
    """Returns the board's status once it answers again."""
    (before,) = everyone(fleet, lambda _: commands.status(), [board])
    everyone(fleet, lambda _: commands.reboot(), [board])
    began = time.monotonic()
    while time.monotonic() < began + 40:
        fleet.wait(2)
        after = fleet.each(lambda _: commands.status(), [board]).get(board)
        if after and after.boot != before.boot:
            return after
    pytest.fail(f"{board} did not come back from a reboot: {board.error}")
