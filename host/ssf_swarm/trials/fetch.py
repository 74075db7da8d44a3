"""Fetching the trials that boards ran after their host was killed."""

import math
from collections.abc import Iterable
from pathlib import Path
from statistics import median_high

from ssf_swarm.errors import BoardError, Reason, warn
from ssf_swarm.files.host_log import host_log
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.control import batches
from ssf_swarm.fleet.control.batch_log import Batch
from ssf_swarm.progress import spoken
from ssf_swarm.records.journal import (
    BatchEntry,
    EndEntry,
    LogEntry,
    ResumeEntry,
    TrialEntry,
    read_entries,
)
from ssf_swarm.records.reader import load_record
from ssf_swarm.records.record import Record
from ssf_swarm.records.table import write_table
from ssf_swarm.records.writer import Recorder

from .batch_writer import BatchWriter
from .hooks import ask_about_hooks

_STOP_S = 3.0  # How long a stop by air can keep a board off the air before it stops.


def fetch(fleet: Fleet, folder: str | Path) -> Record:
    """Add to an interrupted run's record the trials that its boards logged, and return the record.

    Boards keep the log of their last batch until they are restarted or given another job. Boards
    that are still running the batch are left to go on, and a later call fetches the rest.
    """
    load_record(folder := Path(folder))
    with host_log(folder):
        record = load_record(folder)
        if (transcribed := last_batch(record, folder)) is None:
            return record
        sent, began_empty = transcribed
        boards = [board for board in fleet.working if board.id in record.plan.boards]
        found = fleet.each(batches.find, boards)
        holding = {board: it for board, it in found.items() if it and it.number == sent.number}
        ask_about_hooks(fleet, holding)
        held = {str(board.id): batch for board, batch in holding.items()}
        held |= {
            it.board: batches.restored(it.batch, bytes.fromhex(it.data), it.rate)
            for it in read_entries(folder, LogEntry)
            if isinstance(it, LogEntry)
            and it.batch == sent.number
            and it.board in record.plan.boards
        }
        if 2 * len(held) <= len(record.plan.boards):
            fleet.require(1)
            raise BoardError(
                f"only {len(held)} of the {len(record.plan.boards)} boards of {folder} are here "
                "and still hold its last trials. A restart or a later job loses them."
            )
        if absent := [board for board in record.plan.boards if board not in held]:
            warn(f"the last trials have no events of {', '.join(absent)}.")
        recorder = Recorder(record.header, folder, resume=True)
        writer = BatchWriter(recorder, sent)
        writer.began_empty = began_empty
        writer.written.update(
            (int(event["trial"]), record.plan.boards[event["board"]]) for event in record.events
        )
        writer.stretches_written.update(
            trial for trial, parts in record.stretches.items() for _ in parts
        )
        writer.copy_events(held)
        by_s = _stopped_s(sent, held.values()) - (0 if fleet.answers_while_running else _STOP_S)
        writer.end_those_done(sent.trials[record.history.trials - sent.first :], held, by_s)
        ended = load_record(folder).history.trials
        if ended == record.header.trials and record.ending is None:
            recorder.add(EndEntry(reason="done"))
        recorder.close()
        write_table(record := load_record(folder), folder)
    if any(board.reason is Reason.IN_A_TRIAL for board in fleet.boards):
        warn("some boards are still running trials. `ssf stop` ends them.")
    elif any(batch.progress == "live" for batch in held.values()):
        left_s = (sent.trials.stop - ended) * sent.duration_s
        warn(f"the boards are still running. Fetch again in about {spoken(left_s)}.")
    return record


def _stopped_s(sent: BatchEntry, held: Iterable[Batch]) -> float:
    """How far into the batch most boards were stopped. Infinity if they were not."""
    moments_s = [
        sent.into_s(log.number, log.stretches[-1].time_s if log.stretches else 0)
        if batch.progress == "cancelled"
        else math.inf
        for batch in held
        for log in batch.trials[-1:]
        if log.number < len(sent.begins_s)
    ]
    return median_high(moments_s or [math.inf])


def last_batch(record: Record, folder: Path) -> tuple[BatchEntry, set[tuple[int, str]]] | None:
    """The last batch, and each (trial, board) in it that began with an empty window.

    None if no batch is unfinished.
    """
    sent = None
    began_empty = set[tuple[int, str]]()
    begun = 0
    for entry in read_entries(folder, BatchEntry, TrialEntry, ResumeEntry):
        if isinstance(entry, BatchEntry):
            sent = entry
            began_empty = set()
            begun = 0
        elif isinstance(entry, ResumeEntry):
            sent = None
        elif isinstance(entry, TrialEntry):
            began_empty = began_empty | entry.began_empty()
            begun = begun + 1
    if sent:  # Drop the trials whose starting states the host had not written when it was killed.
        sent = sent.model_copy(update={"begins_s": sent.begins_s[:begun]})
    return (sent, began_empty) if sent and record.history.trials in sent.trials else None
