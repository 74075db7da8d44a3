"""Reaching boards through other boards, which can advertise as a host cannot.

See protocol_spec/alarm.md.
"""

import asyncio
from collections import Counter
from collections.abc import Collection

from ssf_node.stop_relay import rousing
from ssf_swarm.fleet.base import Board, Conversation, Script

from .pool import PATIENCE_IN_HASTE, Visit, Visitor
from .scanner import Lookout, Sighting

_FIRST_WAVE = 3  # One would do, but for a broken connection or a stranger's board.
_WAVE_GROWTH = 4
_CALL_S = 1.5  # For a call to be heard, before its caller is given another.


class Caller:
    def __init__(self, lookout: Lookout, visitor: Visitor, key: bytes) -> None:
        self._lookout, self._visitor, self._key = lookout, visitor, key

    async def alarm(self, ids: Collection[str], circle: str) -> dict[str, Sighting]:
        """Halt a few of these boards, or of all if none is named, and then any that missed it.

        Returns how the boards were last heard.
        """
        tried: set[str] = set()

        def going(present: dict[str, Sighting]) -> list[str]:
            ours = {id: seen for id, seen in present.items() if id in ids or not ids}
            left = [id for id, seen in ours.items() if seen.active and seen.connectable]
            return _swarms_in_turn([id for id in left if id not in tried], present)

        def enough(present: dict[str, Sighting]) -> bool:
            return present.keys() >= set(ids) if ids else False

        width = _FIRST_WAVE
        while True:
            present = await self._lookout.roll_call(enough)
            if not (wave := going(present)[:width]):
                return present
            await self._tell(wave, [f"halt {circle}", "stop"])  # The first release has no `halt`.
            tried.update(wave)
            width *= _WAVE_GROWTH

    async def rouse(self, board: Board, callers: list[Board]) -> None:
        """Have a board that is not heard restart its radio. It may be mute, and still hear."""
        cohort, board.cohort = board.cohort, None  # A call works once.
        if cohort and callers:
            token = rousing(self._key, int(str(board.id), 16), cohort.encode())
            await self._tell([str(caller.id) for caller in callers], [f"call {token.hex()}"])
            await asyncio.sleep(_CALL_S)

    async def _tell(self, ids: list[str], commands: list[str]) -> None:
        """With little patience, and with no failure held against a board."""

        def script() -> Script[None]:
            yield commands

        talks = [Conversation(Board("ble", id), script(), {}) for id in ids]
        await self._visitor.round([Visit(talk, PATIENCE_IN_HASTE) for talk in talks])


def _swarms_in_turn(ids: list[str], sightings: dict[str, Sighting]) -> list[str]:
    """One of each swarm before a second of any, since an alarm stays within its own."""
    taken: Counter[bytes] = Counter()
    turns = {}
    for id in ids:
        taken[sightings[id].swarm] += 1
        turns[id] = taken[sightings[id].swarm]
    return sorted(ids, key=turns.__getitem__)
