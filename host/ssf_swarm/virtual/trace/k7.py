"""Reads a k7 file, a format for link traces from IEEE 802.15.4 testbeds.

The file is one line of JSON and then CSV. Nodes send bursts of packets, and each receiver that
heard any of a burst has a row with its packet delivery ratio (pdr). Some files also have a row for
each receiver that heard none.
"""

import json
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from ssf_swarm.errors import InputError

from .links import MAX_STEPS, Ints, Steps, Trace, averaged, check_size
from .table import CsvTable, column_names, read_table

NEAREST_BLE = (11, 15, 26)  # The 802.15.4 channels nearest to BLE's advertising channels.
NOTE = "The links were measured with IEEE 802.15.4 radios, not BLE."

_BURST_S = 30  # A longer pause between one sender's rows starts a new burst.
_MAX_CHANNELS = 128  # Bounds the work on a bad file. The 2.4 GHz band has 16.


def is_k7(lines: list[str], path: Path) -> bool:
    """Recognise k7 by its line of JSON, or by its columns if a spreadsheet mangled that line."""
    at, first = next(((at, line) for at, line in enumerate(lines, 1) if line.strip()), (1, ""))
    if not first.lstrip().startswith("{"):
        names = column_names(lines, path)
        return {"datetime", "channel"} <= names and "time_s" not in names
    try:
        json.JSONDecoder().raw_decode(first.lstrip())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}, line {at}: a k7 file begins with a line of JSON.") from error
    return True


def read_k7(lines: list[str], path: Path, channels: Sequence[int] | None) -> Trace:
    table = read_table(
        lines, path, ("datetime", "src", "dst", "pdr"), optional="channel", ragged=False
    )
    nodes, sender, receiver = table.ends()
    times_s = table.numbers("datetime", _timestamp)
    rows = Steps(times_s - times_s.min(), sender, receiver, table.delivery())
    named = (sender >= 0) & (receiver >= 0)
    if not named.any():
        raise InputError(f"{path} has no row with both a src and a dst, so it holds no link.")
    note = NOTE
    if not named.all():
        note += (
            f" Rows with no src or no dst name no link, and were left out: {(~named).sum()}, "
            f"from line {table.line_of_row[named.argmin()]}."
        )
    chosen, rows_of_channels = _channels(table, channels)
    # A file with any pdr of 0 records its dead links, so a missing row does not mean a pdr of 0.
    if lists_silences := bool((rows.delivery[named] == 0).any()):
        note += " The file has rows with a pdr of 0, so a link keeps its value until its next row."
    steps_left = MAX_STEPS
    measured = []
    for on_channel in rows_of_channels:
        own = rows[on_channel[named[on_channel]]]
        measured.append(own if lists_silences else _with_silences(own, path, steps_left))
        steps_left -= len(measured[-1].time_s)
    return Trace("k7", nodes, averaged(measured), float(rows.time_s.max()), chosen or None, note)


def _timestamp(cell: str) -> float:
    try:
        moment = datetime.fromisoformat(cell.replace("_", " "))
    except ValueError as error:
        raise ValueError("is not a date such as 2018-01-11 16:32:22") from error
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _channel_list(cell: str) -> set[int]:
    parts = re.sub(r"[;,]", " ", cell.removeprefix("[").removesuffix("]")).split()
    found = [re.fullmatch(r"(\d{1,3})(\.0)?", part, re.ASCII) for part in parts]
    if not all(found):
        raise ValueError("is not a channel such as 11, [11] or [11;12]")
    return {int(match[1]) for match in found if match}


def _channels(table: CsvTable, asked: Sequence[int] | None) -> tuple[list[int], list[Ints]]:
    """The channels to average, and the rows of each. A row with no channel applies to all."""
    lists = table.parsed("channel", _channel_list) if "channel" in table.columns else []
    known = sorted(set().union(*lists))
    check_size(table.path, "channels", len(known), _MAX_CHANNELS)
    if missing := [channel for channel in asked or () if channel not in known]:
        raise InputError(
            f"{table.path} has no channel {missing[0]}. Take `trace_channels` from {known}, "
            "or leave it out."
        )
    if not known:
        return [], [np.arange(len(table.line_of_row))]
    chosen = sorted(asked or [channel for channel in NEAREST_BLE if channel in known] or known)
    rows = []
    for channel in chosen:
        covers = np.array([not listed or channel in listed for listed in lists])
        rows.append(np.flatnonzero(covers[table.columns["channel"].text_of_row]))
        check_size(table.path, "measurements", sum(map(len, rows)), MAX_STEPS)
    return chosen, rows


def _with_silences(rows: Steps, path: Path, steps_left: int) -> Steps:
    """Group one channel's rows into bursts, adding a delivery of 0 for each missing receiver.

    `steps_left` is how many more steps the trace may have.
    """
    rows = rows[np.lexsort((rows.time_s, rows.sender))]
    parts = [(rows.time_s[:0], rows.sender[:0], rows.receiver[:0], rows.delivery[:0])]
    senders, starts = np.unique(rows.sender, return_index=True)
    for sender, start, end in zip(senders, starts, [*starts[1:], len(rows.sender)], strict=False):
        own = rows[start:end]
        begins = np.array(_burst_starts(own.time_s.tolist(), own.receiver.tolist()))
        hearers, hearer = np.unique(own.receiver, return_inverse=True)
        size = len(begins) * len(hearers)
        steps_left -= size
        check_size(path, "measurements", MAX_STEPS - steps_left, MAX_STEPS)
        burst = np.searchsorted(begins, np.arange(len(hearer)), side="right") - 1
        cell = burst * len(hearers) + hearer
        delivery = np.bincount(cell, own.delivery, size) / np.bincount(cell, None, size).clip(1)
        times_s = own.time_s[begins].repeat(len(hearers))
        parts.append((times_s, np.full(size, sender), np.tile(hearers, len(begins)), delivery))
    return Steps(*map(np.concatenate, zip(*parts, strict=True)))


def _burst_starts(times_s: list[float], receivers: list[int]) -> list[int]:
    """The first row of each burst, among one sender's rows on one channel in order of time.

    Receivers log the same burst some seconds apart. A new burst starts after a pause of over
    `_BURST_S`. A receiver's second row also shows a new burst, which is taken to start at the
    longest pause between that receiver's two rows.
    """
    starts = [0]
    latest: dict[int, int] = {}
    for row, (time_s, receiver) in enumerate(zip(times_s, receivers, strict=True)):
        before = latest.get(receiver, -1)
        if row and time_s - times_s[row - 1] > _BURST_S:
            starts.append(row)
        elif before >= starts[-1] and time_s > times_s[before]:
            starts.append(max(range(row, before, -1), key=lambda at: times_s[at] - times_s[at - 1]))
        latest[receiver] = row
    return starts
