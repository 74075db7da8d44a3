"""The record's entry on the boards' health: what each counted during the run."""

from ssf_node.compat import TICKS_MAX
from ssf_swarm.errors import warn
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.control.replies import Status
from ssf_swarm.records import journal

_COUNTS = ("samples", "overflows", "sheds", "late_slots", "radio_restarts", "radio_errors")


def health_entry(statuses: dict[Board, Status], before: dict[Board, Status]) -> journal.HealthEntry:
    by_id = {str(board.id): status for board, status in statuses.items()}
    counters = {str(it.id): _since(before.get(it), now) for it, now in statuses.items()}
    recent = {id: it.last_exception for id, it in by_id.items() if not it.error_is_past}
    raised = {id: text for id, text in recent.items() if text}
    entry = journal.HealthEntry(boards=counters)
    for id, text in raised.items():
        warn(f"board {id}: {text}")
    return entry.model_copy(update={"exceptions": raised}) if raised else entry


def _since(before: Status | None, now: Status) -> dict[str, int]:
    """A board's levels, and its counts since an earlier status. A reboot sets counts to 0."""
    counts = {name: getattr(now, name) for name in _COUNTS}
    if before and before.boot == now.boot:
        counts = {name: (it - getattr(before, name)) % TICKS_MAX for name, it in counts.items()}
    return counts | {
        "free_heap": now.free_heap,
        "hook_failed": min(1, now.hook_failed),
        "battery_mv": now.battery_mv,
        "role": now.role,
    }
