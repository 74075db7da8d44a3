"""Takes over the runs that releases before 0.3.0 stored, unless a fault of theirs spoilt them."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ssf_swarm.errors import InputError
from ssf_swarm.experiment.settings import Experiment
from ssf_swarm.records.header import load_header
from ssf_swarm.records.record import Record

from .columns import COLUMNS, Outcome, Row
from .grid import Sweep
from .measure import by_opinion, outcome_of
from .points import Point


def outcome_in(row: Any) -> Outcome:
    """A row of format 1, which has a median where format 2 has each trial's value."""
    if not isinstance(row, dict):
        return Outcome.model_validate(row)
    medians = {field: it.name for field, it in COLUMNS.items() if it.name in row}
    samples = {field: [] if row[it] is None else [[row[it], 1]] for field, it in medians.items()}
    if isinstance(shares := row.get("opinion_shares"), list):
        samples["shares"] = by_opinion([float(it) for it in shares])  # type: ignore[assignment]
    return Outcome.model_validate(row | samples)


class EarlierRuns:
    """Goes through a journal's entries of format 1, in the order in which they were made."""

    def __init__(self, sweep: Sweep, points: list[Point]) -> None:
        self._sweep = sweep
        self._most_boards = max(point.n or 0 for point in points)
        self._fleet_size: int | None = None
        self._follows_a_hook: set[str] = set()

    def note_order(self, folders: Iterable[Path]) -> None:
        """Find the runs that came after one with a hook, which then stayed on the boards."""
        has_hook = False
        for folder in folders if self._sweep.on == "boards" else ():
            if has_hook:
                self._follows_a_hook.add(folder.name)
            with suppress(InputError):
                has_hook = has_hook or load_header(folder).hook is not None

    def fault(self, point: Point, key: str, record: Record | None, rows: list[Row]) -> str | None:
        """Why the run is wrong, or None. `rows` are the stored rows of all runs of its point."""
        settings = point.settings
        protocol = settings.implementation()
        if protocol.text_for_boards != protocol.source:
            return "its protocol file read its parameters before they were set"
        if record is None:
            medians = {tuple(row.get(str(it.name)) for it in COLUMNS.values()) for row in rows}
            is_alone = self._sweep.repeats == 1
            if is_alone or (len(rows) == self._sweep.repeats and len(medians) == 1):
                return None
            return "it lacks the single trials, which a median over repeats needs"
        assert isinstance(settings, Experiment)
        if record.header.hook is None and key in self._follows_a_hook:
            return "it ran with the hook of an earlier point"
        if record.header.hook is not None and record.gaps:
            return "it may have been resumed without its hook"
        if any(counters.get("hook_failed") for counters in record.health.values()):
            return "a hook failed in it, and its trials were counted all the same"
        if self._sweep.on != "boards":
            return None
        named = (it for each in settings.disturbances for it in each.boards or ())
        if settings.sources is None and settings.s1 + settings.s0 and str in map(type, named):
            return "the board that its disturbance names was always a source"
        if point.n is None:
            self._fleet_size = self._fleet_size or len(record.plan.boards)
            if len(record.plan.boards) != self._fleet_size:
                return (
                    f"it ran on {len(record.plan.boards)} boards, and others on {self._fleet_size}"
                )
        return None

    def outcome(self, point: Point, stored: Outcome, record: Record | None) -> Outcome:
        """The run's outcome by this release's rules, worked out again from its record."""
        if record is None:
            return stored
        if point.n and point.n < self._most_boards and self._sweep.on == "boards":
            channel = record.plan.calibration.model_copy(update={"of_larger_swarm": True})
            plan = record.plan.model_copy(update={"calibration": channel})
            record.header = record.header.model_copy(update={"plan": plan})
        return outcome_of(record, None).model_copy(update={"lost": stored.lost})
