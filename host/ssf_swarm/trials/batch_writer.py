"""Converts the boards' logs of a batch into entries of the run's journal."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from ssf_swarm.channel.stretch import Stretch
from ssf_swarm.errors import warn
from ssf_swarm.fleet.control.batch_log import Batch, LoggedUpdate, TrialLog
from ssf_swarm.records.journal import (
    BatchEntry,
    Incident,
    LinksEntry,
    OverwriteEntry,
    TrialEndEntry,
    UpdateEntry,
)
from ssf_swarm.records.writer import Recorder

_LATE_S = 1.0  # A board that begins later than this has missed the trial.


class BatchWriter:
    """Copies one batch's logs to the journal, each entry once."""

    def __init__(self, recorder: Recorder, sent: BatchEntry) -> None:
        self._recorder = recorder
        self.sent = sent
        self.written = Counter[tuple[int, str]]()
        """How many events of each trial and board are in the journal."""
        self.stretches_written = Counter[int]()
        """How many stretches of each trial an earlier host wrote before it was killed."""
        self.began_empty: set[tuple[int, str]] = set()
        """(trial, board) for each board that began a trial with an empty window."""
        self._missed = Counter[tuple[int, str]]()

    def copy_events(self, batches: Mapping[str, Batch], only: int | None = None) -> None:
        """Write the events that the journal lacks: those of trial `only`, or else of all trials."""
        for board, batch in batches.items():
            for log in batch.trials:
                if (trial := self.sent.first + log.number) in self.sent.trials and only in (
                    None,
                    trial,
                ):
                    self._copy(trial, board, log)

    def present(self, trial: int, batches: Mapping[str, Batch]) -> dict[str, TrialLog]:
        """The logs of the boards that ran the whole trial."""
        return {
            board: log
            for board, batch in batches.items()
            for log in batch.trials
            if self.sent.first + log.number == trial
            and log.ended == "done"
            and log.began.time_s < _LATE_S
        }

    def stretches(self, trial: int, logs: Mapping[str, TrialLog]) -> list[Stretch]:
        """The trial's link counts by stretch. Empty unless every board present logged them all."""
        sent = self.sent
        boards = self._recorder.header.plan.boards
        begins_s = [0, *sent.cuts_s]
        ends_s = [*sent.cuts_s, sent.duration_s]
        if not logs or any(len(log.stretches) != len(ends_s) for log in logs.values()):
            return []
        return [
            Stretch.of(
                boards,
                {board: log.stretches[part].counts for board, log in logs.items()},
                trial=trial,
                at_s=round(sent.begins_s[trial - sent.first] + from_s, 3),
                from_s=from_s,
                seconds=round(until_s - from_s, 3),
            )
            for part, (from_s, until_s) in enumerate(zip(begins_s, ends_s, strict=True))
        ]

    def end(self, trial: int, logs: Mapping[str, TrialLog], stretches: list[Stretch]) -> None:
        for stretch in stretches[self.stretches_written[trial] :]:
            self._recorder.add(LinksEntry(**vars(stretch)))
        entries = len(stretches) + sum(self.written[trial, board] for board in logs)
        self._recorder.add(TrialEndEntry(trial=trial, present=list(logs), entries=entries))

    def with_failed_hooks(self, batches: Mapping[str, Batch]) -> list[str]:
        """The boards whose hook has failed, other than those that began the run without it."""
        exempt = {it["id"] for it in self._recorder.header.boards if it.get("hook_failed")}
        return [id for id, batch in batches.items() if batch.hook_failure and id not in exempt]

    def note_failed_hooks(self, trial: int, batches: Mapping[str, Batch]) -> None:
        """Record each board whose hook failed before this trial ended."""
        place = trial - self.sent.first
        failed = [
            it for it in self.with_failed_hooks(batches) if place >= batches[it].trials_with_hook
        ]
        for board in failed:
            detail = f"board {board}: {batches[board].hook_failure}"
            self._recorder.add(Incident(trial=trial, board=board, what="hook", detail=detail))
        if failed:
            others = f" So did that of {len(failed) - 1} more." if failed[1:] else ""
            cause = batches[failed[0]].hook_failure
            warn(f"trial {trial} is not counted. On board {failed[0]}, {cause}.{others}")

    def end_those_done(self, trials: range, batches: Mapping[str, Batch], by_s: float) -> None:
        """Record the end of each trial that most boards had finished `by_s` seconds into the batch.

        This is for an interrupted batch. Later trials are invalid even if their logs are complete,
        because a stop by air takes boards off the air before it stops them.
        """
        for trial in trials:
            logs = self.present(trial, batches)
            ends_s = self.sent.into_s(trial - self.sent.first, self.sent.duration_s)
            if ends_s > by_s or 2 * len(logs) <= len(batches):
                return
            self.note_failed_hooks(trial, batches)
            for board, batch in batches.items():
                if (
                    batch.trials
                    and batch.trials[-1].number == trial - self.sent.first
                    and batch.fault
                ):
                    detail = f"board {board} stopped its protocol: {batch.fault}"
                    self._recorder.add(
                        Incident(trial=trial, board=board, what="fault", detail=detail)
                    )
            self.end(trial, logs, self.stretches(trial, logs))

    def _copy(self, trial: int, board: str, log: TrialLog) -> None:
        key = (trial, board)
        add = self._recorder.add
        if log.missed > self._missed[key]:
            missed = log.missed - self._missed[key]
            self._missed[key] = log.missed
            detail = f"{missed} events were overwritten unread"
            add(Incident(trial=trial, board=board, what="gap", detail=detail))
        events = [e for e in log.events if isinstance(e, LoggedUpdate) or e.do == "overwrite"]
        updates = 0
        for place, event in enumerate(events):
            updates += event.stands_for if isinstance(event, LoggedUpdate) else 0
            if place < self.written[key]:
                continue
            self.written[key] += 1
            held: dict[str, Any] = {
                "trial": trial,
                "board": board,
                "weak": event.weak,
                "opinion": event.opinion,
            }
            if not isinstance(event, LoggedUpdate):
                # Clock rounding must not put an overwrite before the time it was set for.
                due_s = min([0, *self.sent.cuts_s], key=lambda at_s: abs(at_s - event.time_s))
                add(OverwriteEntry(**held, time_s=max(due_s, event.time_s)))
                continue
            number = updates + log.missed - 1
            held |= {"number": number, "window": number + (key in self.began_empty)}
            if event.stands_for > 1:
                held |= {"stands_for": event.stands_for, "wavered": event.wavered}
            held |= {"logged": event.logged} if event.logged else {}
            add(UpdateEntry(**held, time_s=event.time_s, counts=event.counts))
