"""Reads the folder of a calibration or a run as a trace of packet delivery on each link.

Boards count frames, but a trace needs packets. Under the `direct` code a frame is one packet. Under
`split` it is two: both arrived if the frame came whole, and one if it gave any other sample.
protocol_spec/record.md describes the folder.
"""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ssf_swarm.channel.calibration import FILE as CALIBRATION
from ssf_swarm.channel.calibration import Calibration, load_calibration
from ssf_swarm.errors import InputError, warn
from ssf_swarm.files.text import command
from ssf_swarm.records.header import HEADER, load_header
from ssf_swarm.records.journal import JOURNAL, Damaged, LinksEntry, read_entries
from ssf_swarm.theory.noise import Floats

from .changes import underlying_delivery
from .links import MAX_NODES, Steps, Trace, averaged, check_size

FILES = (CALIBRATION, HEADER, JOURNAL)
MAX_EVENTS_BYTES = 1_000_000_000

_MAX_COUNTS = 600_000  # Bounds memory: intervals times links. Beyond it, intervals are merged.
_MAX_INTERVALS = 500


@dataclass
class _PacketCounts:
    at_s: float
    arrived: Floats
    sent: Floats
    """Packets, by receiver and sender. `sent` is 0 on a link that was not counted."""


def read_folder(folder: Path) -> tuple[Trace, str]:
    """The trace, and a SHA-256 of the counts that it was made from."""
    first = _calibration(folder)
    check_size(folder, "boards", n := len(first.boards), MAX_NODES)
    intervals = [_packets(first, 0, first.whole, first.counts.sum(axis=(2, 3)), first.offered)]
    if (folder / HEADER).exists() and (folder / JOURNAL).exists():
        intervals += _pooled(_intervals(folder, first), n)
    intervals.sort(key=lambda interval: interval.at_s)
    times_s = np.array([interval.at_s for interval in intervals])
    arrived = np.array([interval.arrived.ravel() for interval in intervals])
    sent = np.array([interval.sent.ravel() for interval in intervals])
    delivery = underlying_delivery(arrived, sent)
    when, link = np.nonzero(np.diff(delivery, axis=0, prepend=-1))
    steps = averaged([Steps(times_s[when], link % n, link // n, delivery[when, link])])
    note = None
    if first.kind != "hardware":
        note = f"The links were measured on {first.kind[:40]} boards."
    digest = hashlib.sha256(json.dumps(first.boards).encode())
    for array in (times_s, arrived, sent):
        digest.update(array.astype("<f8").tobytes())
    kind = "run" if len(intervals) > 1 else "calibration"
    return Trace(kind, first.boards, steps, float(times_s[-1]), note=note), digest.hexdigest()


def _calibration(folder: Path) -> Calibration:
    """The folder's calibration. For a run it is the plan's, which has only the boards that ran."""
    if (folder / HEADER).exists():
        return load_header(folder).plan.calibration
    if (folder / CALIBRATION).exists():
        return load_calibration(folder)
    raise InputError(
        f"{folder} holds no {CALIBRATION}. Make one with "
        f"`{command('calibrate', '--out', folder)}`, "
        "or give "
        "a k7 or CSV file as the trace."
    )


def _intervals(folder: Path, first: Calibration) -> Iterator[_PacketCounts]:
    """The trials' counts, timed from the start of the calibration, which is played before them."""
    path = folder / JOURNAL
    n = len(first.boards)
    check_size(path, "bytes", path.stat().st_size, MAX_EVENTS_BYTES)
    for entry in read_entries(folder, LinksEntry):
        if isinstance(entry, Damaged):
            if entry.error:
                raise entry.error
            warn(f"{path}, line {entry.line} is damaged, so the trace leaves it out.")
        elif isinstance(entry, LinksEntry):
            if len(entry.counted) != n:
                raise InputError(f"{path}, trial {entry.trial}: the counts are not of {n} boards.")
            frames = np.outer(entry.counted, entry.counted * entry.shown.sum(axis=1))
            np.fill_diagonal(frames, 0)
            whole = entry.halves[..., 0]
            samples = entry.halves.sum(axis=2)
            yield _packets(first, first.seconds + entry.at_s, whole, samples, frames)


def _packets(
    first: Calibration, at_s: float, whole: Floats, samples: Floats, frames: Floats
) -> _PacketCounts:
    split = first.options.code == "split"
    arrived, sent = (whole + samples, 2 * frames) if split else (samples, frames)
    return _PacketCounts(at_s, np.minimum(arrived, sent).astype(float), sent.astype(float))


def _pooled(intervals: Iterator[_PacketCounts], n: int) -> list[_PacketCounts]:
    """Merge consecutive intervals, in groups just large enough to bound the memory."""
    most = 2 * max(1, min(_MAX_INTERVALS, _MAX_COUNTS // n**2) // 2)
    kept: list[_PacketCounts] = []
    width = 1
    for number, interval in enumerate(intervals):
        if number == most * width:
            kept = [_added(*pair) for pair in zip(kept[::2], kept[1::2], strict=True)]
            width *= 2
        kept.append(_added(kept.pop(), interval) if number % width else interval)
    return kept


def _added(one: _PacketCounts, other: _PacketCounts) -> _PacketCounts:
    return _PacketCounts(one.at_s, one.arrived + other.arrived, one.sent + other.sent)
