"""Read-only views of boards, for `ssf devices`, `ssf status` and `ssf watch`."""

import math
from collections.abc import Iterator
from typing import Any

from ssf_node.compat import TICKS_MAX
from ssf_node.encoding import opinion_in
from ssf_node.settings import NOT_SOURCE, UNDECIDED
from ssf_swarm.arguments import plain_numbers
from ssf_swarm.errors import Reason, logged
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.cable.ports import likely_ports
from ssf_swarm.fleet.control import commands
from ssf_swarm.fleet.control.replies import Status
from ssf_swarm.fleet.deploy.raw_repl import banner
from ssf_swarm.log import Log
from ssf_swarm.snapshot import Snapshot
from ssf_swarm.trials.hooks import read_hooks
from ssf_swarm.trials.snapshots import backdrop_of, health_of

from .connect import connect

_RATE_S = 2.0  # the time over which `status` measures the sample rate
_WATCH_S = 0.5  # the time between snapshots in `watch`
_HEALTH_S = 5.0  # the time between `status` requests in `watch`

_log = Log(__name__)


def devices(boards: str = "auto") -> list[Board]:
    """Each port or board in range, and what answers there. No running program is interrupted."""
    if boards.strip() == "auto" and not likely_ports():
        return []
    with connect(boards) as fleet:
        found = fleet.boards
    for board in found:
        if board.reason is Reason.NO_FIRMWARE:
            with logged(_log, f"asking {board} for its banner"):
                board.banner = banner(board.port)
    return found


def status(fleet: Fleet) -> list[dict[str, Any]]:
    """Each board's role, opinion and health. The sample rate is measured over two seconds."""
    before = fleet.each(lambda _: commands.status())
    fleet.wait(_RATE_S)
    after = fleet.each(lambda _: commands.status(), before)
    read_hooks(fleet)
    rows = []
    for board in fleet.boards:
        row = board.summary()
        if now := after.get(board):
            then = before[board]
            rate = (now.samples - then.samples) % TICKS_MAX / (now.at - then.at)
            row |= {
                "mode": commands.MODES[now.mode],
                "role": commands.ROLES[now.role],
                "opinion": None if now.opinion == UNDECIDED else now.opinion,
                "weak": now.weak,
                "sample_rate": round(rate, 1) if now.boot == then.boot else None,
                "overflows": now.overflows,
                "late_slots": now.late_slots,
                "sheds": now.sheds,
                "overloaded": now.overloaded_since(then),
                "radio_restarts": now.radio_restarts,
                "radio_errors": now.radio_errors,
                "free_heap": now.free_heap if now.free_heap >= 0 else None,
                "battery_mv": now.battery_mv if now.battery_mv >= 0 else None,
                "hook_failed": bool(now.hook_failed),
                "protocol_error": now.fault and str(now.fault),
                "last_exception": now.last_exception,
                "missing_pins": list(now.missing_pins),
            }
        rows.append(row)
    return rows


@plain_numbers
def watch(fleet: Fleet, seconds: float = math.inf) -> Iterator[Snapshot]:
    """The boards' opinions, twice a second. By air they are read from advertisements."""
    overheard = fleet.overheard()
    boards = [board for board in fleet.boards if board.ok or board.id in overheard]
    boards = boards or fleet.require(1)
    began = fleet.clock.now()
    backdrop = backdrop_of(fleet)
    asked_at = -math.inf
    statuses: dict[Board, Status] = {}
    while True:
        opinions: dict[str, int | None] = {str(board.id): None for board in boards}
        if fleet.answers_while_running:
            replies = fleet.each(lambda _: commands.opinion(), boards)
            opinions |= {str(board.id): opinion for board, opinion in replies.items()}
        opinions |= {
            id: opinion_in(byte) for id, byte in fleet.overheard().items() if id in opinions
        }
        elapsed = fleet.clock.now() - began
        known = [id for id, opinion in opinions.items() if opinion is not None]
        heard_at = [at for id, at in fleet.last_heard().items() if id in known]
        if fleet.answers_while_running and elapsed >= asked_at + _HEALTH_S:
            asked_at = elapsed
            statuses = fleet.each(lambda _: commands.status(), [b for b in boards if b.can("lab")])
        yield Snapshot(
            None,
            elapsed,
            None,
            opinions,
            sources={str(b.id): it.role for b, it in statuses.items() if it.role != NOT_SOURCE},
            positions=fleet.positions(),
            health=health_of(fleet, statuses),
            clock_s=fleet.clock.now(),
            backdrop=backdrop,
            lost=tuple(id for id in opinions if id not in known),
            age_s=round(fleet.clock.now() - min(heard_at, default=fleet.clock.now()), 1),
        )
        if elapsed >= seconds:
            return
        fleet.wait(_WATCH_S)
