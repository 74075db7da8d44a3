"""The checks of each board by itself: version, heap, speed, clock and reset."""

import re
from dataclasses import dataclass
from statistics import median

from ssf_node import VERSION
from ssf_node.compat import ticks_diff
from ssf_node.framing import WIDE_CHUNK
from ssf_node.transfer import PART
from ssf_swarm.errors import BoardError, Reason
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.control import commands, files
from ssf_swarm.fleet.control.replies import Status
from ssf_swarm.fleet.conversation import Script, pipeline
from ssf_swarm.fleet.errors import Refused
from ssf_swarm.fleet.stop import restart
from ssf_swarm.protocols.user.micropython import OLDEST

from .results import Finding, finding

# Bytes that an idle board must have free. The largest batch takes 25 KB, and garbage needs room.
_LEAST_HEAP = 40_000
_COMMANDS = 20  # How many commands are timed.
_COMMAND_S = {True: 0.15, False: 1.0}  # The limit on their median: by cable (True), and by air.
_MOST_RETRIES = 2  # For one board, over all the checks before the reset.
_WRITE_BYTES = 16 * WIDE_CHUNK  # The bytes written to time the flash: one block of a file transfer.
# The limit on that write. The longest step of an update takes about ten times as long, and the
# watchdog allows 8 s.
_WRITE_S = 0.6
_WRITES = 3  # One write may be slow, when littlefs compacts a folder.
_CLOCK_ERROR = 0.001  # The limit on a clock's rate error: twenty times that of a crystal.
_CABLE_S = 0.02  # The least uncertainty in the time at which a board read its clock.
# If a board boots this long after the `reboot` command, its first boot hung and the watchdog reset
# it again.
_HUNG_S = 6.0


@dataclass(frozen=True)
class TimedStatus:
    """A board's status, and how many seconds the board took to answer."""

    status: Status
    took_s: float


def read_clock(fleet: Fleet, count: int = 3) -> Script[list[TimedStatus]]:
    readings = []
    for _ in range(count):
        began = fleet.clock.now()
        status = yield from commands.status()
        readings.append(TimedStatus(status, fleet.clock.now() - began))
    return readings


def check_board(fleet: Fleet, board: Board) -> Script[tuple[list[Finding], list[TimedStatus]]]:
    """Run the checks that need no radio, and leave the board stopped.

    Returns the findings, and clock readings for `check_clock`.
    """
    before = yield from commands.status()
    yield from commands.stop()
    readings = yield from read_clock(fleet, _COMMANDS)
    found = [check_version(board), _check_errors(board, before)]
    found += [_check_heap(board, readings[-1].status), _check_commands(fleet, board, readings)]
    return [*found, (yield from _check_flash(board))], readings


def check_version(board: Board) -> Finding:
    assert board.identity
    it = board.identity
    problem = None
    if (numbers := re.findall(r"\d+", it.micropython)) and tuple(map(int, numbers)) < OLDEST:
        problem = "That MicroPython is too old. Run `ssf install` on it."
    elif it.firmware != VERSION:
        problem = f"This host has {VERSION}. Run `ssf flash` on it."
    fact = f"Firmware {it.firmware}, build {it.build}, on MicroPython {it.micropython}, {it.chip}."
    return finding("version", board, it.firmware, fact, problem)


def _check_errors(board: Board, status: Status) -> Finding:
    problem = None
    if raised := status.last_exception or status.fault:
        problem = f"It holds an exception: {raised}. Mend that. Flashing by cable clears it."
    elif status.missing_pins:
        problem = f"It has no pin {status.missing_pins[0]}. Upload again, with other pins."
    if problem:
        return finding("errors", board, "ok", "", problem)
    return finding("errors", board, "none", "None.", problem)


def _check_heap(board: Board, status: Status) -> Finding:
    if status.free_heap < 0:
        return finding("heap", board, "-", "A virtual board has no heap of its own.", None)
    figure = f"{status.free_heap // 1000} KB"
    problem = "A long batch may not fit. Remove what its hook or boot.py loads."
    short = status.free_heap < _LEAST_HEAP
    return finding("heap", board, figure, f"{figure} are free.", problem if short else None)


def _check_commands(fleet: Fleet, board: Board, readings: list[TimedStatus]) -> Finding:
    usual_s = median(reading.took_s for reading in readings)
    figure = f"{1000 * usual_s:.0f} ms"
    slow = usual_s > _COMMAND_S[fleet.answers_while_running]
    problem = "The board or its link is slow. Suspect its hook, its CPU's clock, and the cable."
    return finding("commands", board, figure, f"One takes {figure}.", problem if slow else None)


def _check_flash(board: Board) -> Script[Finding]:
    if not board.can("lab") or (yield from files.digests([PART]))[PART]:
        fact = "Not timed: it has older firmware, or holds half of a transfer."
        return finding("flash", board, "-", fact, None)
    *staging, append = files.appending(0, bytes(_WRITE_BYTES))
    for _attempt in range(_WRITES):
        try:
            *_, before, _, after = yield from pipeline([*staging, "batch", append, "batch"])
        except Refused as refusal:
            return finding("flash", board, "ok", "", f"It {refusal}")
        yield "discard"
        # Time the write by the board's ticks in the two `batch` replies. That leaves out the time
        # that the data took to cross the link.
        if (took_s := ticks_diff(after.numbers()[1], before.numbers()[1]) / 1000) <= _WRITE_S:
            break
    problem = "Its flash is so slow that the watchdog may cut an update off. Flash it by cable."
    fact = f"Writing {_WRITE_BYTES / 1000:.0f} KB takes {took_s:.2f} s."
    return finding("flash", board, f"{took_s:.2f} s", fact, problem if took_s > _WRITE_S else None)


def check_clock(board: Board, early: list[TimedStatus], late: list[TimedStatus]) -> Finding:
    first, last = (min(readings, key=lambda it: it.took_s) for readings in (early, late))
    if first.status.boot != last.status.boot:
        problem = "It reset while it used its radio. Suspect its power supply, then its hook."
        return finding("clock", board, "reset", "", problem)
    span_s = last.status.at - first.status.at
    error = ticks_diff(last.status.ticks, first.status.ticks) / 1000 / span_s - 1
    doubt = (max(first.took_s, _CABLE_S) + max(last.took_s, _CABLE_S)) / 2 / span_s
    figure = f"{1e6 * error:+.0f} ppm"
    fact = f"It is off by {figure}, ± {1e6 * doubt:.0f}."
    problem = "It would fall out of step in a long batch. Replace the board."
    return finding(
        "clock", board, figure, fact, problem if abs(error) - doubt > _CLOCK_ERROR else None
    )


def check_link(fleet: Fleet, board: Board) -> Finding:
    by_cable = fleet.answers_while_running
    fact = f"{board.retries} {'commands were repeated' if by_cable else 'connections broke'}."
    problem = "Lines are lost or damaged. Try another cable, or a powered hub."
    if not by_cable:
        problem = "Move this computer closer, or try another Bluetooth adapter."
    poor = board.retries > _MOST_RETRIES
    return finding("link", board, f"{board.retries} retries", fact, problem if poor else None)


def check_resets(fleet: Fleet, boards: list[Board]) -> list[Finding]:
    """Reset each board, and check that it boots at the first try. The boards are left stopped."""
    ordered_at: dict[Board, float] = {}
    back = restart(fleet, boards, ordered_at)

    def look(board: Board) -> Script[Status]:
        status = yield from commands.status()
        if board.can("lab") and not (yield from files.digests([PART]))[PART]:
            # A board cannot tell this reset from a hang's. `discard` clears that count.
            yield "discard"
        return status

    found = []
    for board, status in fleet.each(look, back).items():
        delay_s = status.at - status.ticks / 1000 - ordered_at[board]
        problem = (
            "It hung as it started, until its watchdog reset it. Suspect its radio or its hook."
        )
        hung = delay_s > _HUNG_S
        found.append(finding("reset", board, "ok", "It came back.", problem if hung else None))
    for board in (board for board in boards if board not in back):
        message = (
            "did not come back from a reset. Replug it, and read `mpremote repl` as it starts."
        )
        board.fail(BoardError(message, Reason.NO_ANSWER).caused_by(board.failure))
    return found
