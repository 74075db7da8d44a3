"""Stops boards, or restarts a mute board's radio, by having other boards advertise a token.

A host cannot advertise the token itself. See protocol_spec/alarm.md.
"""

import asyncio
from collections import Counter
from collections.abc import Collection

from ssf_node.stop_relay import restart_token
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.conversation import Conversation, Script

from .pool import RETRY_BUDGET_URGENT, ConnectionPool, Job
from .scanner import Scanner, ScanResult

# How many boards are asked first to relay a stop. One would do, but a connection can break, or a
# board may belong to someone else.
_FIRST_WAVE = 3
_WAVE_GROWTH = 4  # Each later wave connects to this many times as many boards.
_CALL_S = 1.5  # Time for a token to be heard, before its relay is given another.


class Relay:
    def __init__(self, scanner: Scanner, pool: ConnectionPool, key: bytes) -> None:
        self._scanner = scanner
        self._pool = pool
        self._key = key

    async def alarm(self, ids: Collection[str], group: str) -> dict[str, ScanResult]:
        """Have a few boards relay a stop, then connect to any that missed it, in growing waves.

        Empty `ids` means all boards in range. Returns each board's latest scan result.
        """
        tried: set[str] = set()

        def going(present: dict[str, ScanResult]) -> list[str]:
            ours = {id: seen for id, seen in present.items() if id in ids or not ids}
            left = [
                id for id, seen in ours.items() if seen.status.active and seen.status.connectable
            ]
            return _swarms_in_turn([id for id in left if id not in tried], present)

        def enough(present: dict[str, ScanResult]) -> bool:
            return present.keys() >= set(ids) if ids else False

        width = _FIRST_WAVE
        while True:
            present = await self._scanner.fresh_scan(enough)
            if not (wave := going(present)[:width]):
                return present
            # Early 0.1.0 firmware has no `halt`, so send `stop` as well.
            await self._tell(wave, [f"halt {group}", "stop"])
            tried.update(wave)
            width *= _WAVE_GROWTH

    async def restart_radio(self, board: Board, relays: list[Board]) -> bool:
        """Have `relays` advertise a token that makes `board` restart its radio.

        A board that has stopped advertising cannot be connected to, but may still receive.
        Returns whether any relay was asked, which takes it off the air for a moment.
        """
        cohort = board.cohort
        board.cohort = None  # A restart token works only once.
        if cohort and relays:
            token = restart_token(self._key, int(str(board.id), 16), cohort.encode())
            await self._tell([str(caller.id) for caller in relays], [f"call {token.hex()}"])
            await asyncio.sleep(_CALL_S)
        return bool(cohort and relays)

    async def _tell(self, ids: list[str], commands: list[str]) -> None:
        """Send commands with few retries. A board that is not reached is not marked as failed."""

        def script() -> Script[None]:
            yield commands

        conversations = [Conversation(Board("ble", id), script(), {}) for id in ids]
        await self._pool.round(
            [Job(conversation, RETRY_BUDGET_URGENT) for conversation in conversations]
        )


def _swarms_in_turn(ids: list[str], results: dict[str, ScanResult]) -> list[str]:
    """Order boards round-robin by swarm, since a relayed stop stays within its own swarm."""
    taken: Counter[int] = Counter()
    turns = {}
    for id in ids:
        taken[results[id].swarm] += 1
        turns[id] = taken[results[id].swarm]
    return sorted(ids, key=turns.__getitem__)
