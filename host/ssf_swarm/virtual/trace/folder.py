"""The folder of a calibration or a run, as protocol_spec/record.md has it.

A board counts frames, and the air loses packets. Under `direct` they are the same. Under `split` a
frame is two packets, of which two arrived if it came whole, and one if it gave any other sample.
"""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ssf_swarm.errors import InputError, warn
from ssf_swarm.files.schema import Array, Stored, read_json, validated
from ssf_swarm.theory.noise import Floats

from .changes import underlying_delivery
from .links import MAX_NODES, Steps, Trace, averaged, check_size

CALIBRATION, RUN, EVENTS = FILES = ("calibration.json", "run.json", "events.jsonl")
MAX_EVENTS_BYTES = 1_000_000_000

_MAX_ENTRY_BYTES = 10_000_000
_MAX_COUNTS = 600_000  # Stretches times links. A longer run is played in longer stretches.
_MAX_STRETCHES = 500


@dataclass
class _PacketCounts:
    at_s: float
    arrived: Floats
    sent: Floats
    """Packets, by receiver and sender. Nothing was sent on a link that was not counted."""


class _Options(Stored):
    code: Literal["split", "direct"] = "split"


class _TracedCalibration(Stored):
    format: int = 2
    kind: str
    boards: list[str] = Field(min_length=1, max_length=MAX_NODES)
    options: _Options
    seconds: float = Field(gt=0, allow_inf_nan=False)
    counts: Array
    whole: Array
    offered: Array

    @model_validator(mode="after")
    def _shapes_agree(self) -> Self:
        n = len(set(self.boards))
        shapes = (len(self.boards), self.counts.shape, self.whole.shape, self.offered.shape)
        if shapes != (n, (n, n, 4, 4), (n, n), (n, n)):
            raise ValueError(f"the counts are not those of {n} boards")
        return self

    def stretch(self, at_s: float, whole: Floats, samples: Floats, frames: Floats) -> _PacketCounts:
        split = self.options.code == "split"
        arrived, sent = (whole + samples, 2 * frames) if split else (samples, frames)
        return _PacketCounts(at_s, np.minimum(arrived, sent).astype(float), sent.astype(float))


class _TracedPlan(Stored):
    calibration: _TracedCalibration


class _TracedHeader(Stored):
    format: int = 2
    plan: _TracedPlan


class _Links(Stored):
    at_s: float = Field(ge=0, allow_inf_nan=False)
    shown: Array
    halves: Array
    counted: list[bool]


def read_folder(folder: Path) -> tuple[Trace, str]:
    """The trace, and a SHA-256 of the counts that it was made from."""
    first = _calibration(folder)
    n = len(first.boards)
    stretches = [first.stretch(0, first.whole, first.counts.sum(axis=(2, 3)), first.offered)]
    if (folder / RUN).exists() and (folder / EVENTS).exists():
        stretches += _pooled(_stretches(folder / EVENTS, first), n)
    stretches.sort(key=lambda stretch: stretch.at_s)
    times_s = np.array([stretch.at_s for stretch in stretches])
    arrived = np.array([stretch.arrived.ravel() for stretch in stretches])
    sent = np.array([stretch.sent.ravel() for stretch in stretches])
    delivery = underlying_delivery(arrived, sent)
    when, link = np.nonzero(np.diff(delivery, axis=0, prepend=-1))
    steps = averaged([Steps(times_s[when], link % n, link // n, delivery[when, link])])
    note = None
    if first.kind != "hardware":
        note = f"The links were measured on {first.kind[:40]} boards."
    digest = hashlib.sha256(json.dumps(first.boards).encode())
    for array in (times_s, arrived, sent):
        digest.update(array.astype("<f8").tobytes())
    kind = "run" if len(stretches) > 1 else "calibration"
    return Trace(kind, first.boards, steps, float(times_s[-1]), note=note), digest.hexdigest()


def _calibration(folder: Path) -> _TracedCalibration:
    """A run's plan has the boards that its entries count, which may be fewer than calibrated."""
    if (path := folder / RUN).exists():
        return validated(_TracedHeader, read_json(path), path).plan.calibration
    if (path := folder / CALIBRATION).exists():
        return validated(_TracedCalibration, read_json(path), path)
    raise InputError(
        f"{folder} holds no {CALIBRATION}. Make one with `ssf calibrate --out {folder}`, or give "
        "a k7 or CSV file as the trace."
    )


def _stretches(path: Path, first: _TracedCalibration) -> Iterator[_PacketCounts]:
    """The trials' counts, timed from the start of the calibration, which is played before them."""
    n = len(first.boards)
    for line, entry in _links_entries(path):
        links = validated(_Links, entry, f"{path}, line {line}")
        if (links.shown.shape, links.halves.shape, len(links.counted)) != ((n, 4), (n, n, 3), n):
            raise InputError(f"{path}, line {line}: the counts are not those of {n} boards.")
        frames = np.outer(links.counted, links.counted * links.shown.sum(axis=1))
        np.fill_diagonal(frames, 0)
        whole, samples = links.halves[..., 0], links.halves.sum(axis=2)
        yield first.stretch(first.seconds + links.at_s, whole, samples, frames)


def _links_entries(path: Path) -> Iterator[tuple[int, dict[str, Any]]]:
    try:
        check_size(path, "bytes", path.stat().st_size, MAX_EVENTS_BYTES)
        with path.open("rb") as file:
            for line, text in enumerate(iter(lambda: file.readline(_MAX_ENTRY_BYTES + 1), b""), 1):
                check_size(path, "bytes in a line", len(text), _MAX_ENTRY_BYTES)
                if b'"links"' not in text:
                    continue
                try:
                    entry = json.loads(text)
                except (ValueError, RecursionError):  # As a run that was killed leaves its last.
                    warn(f"{path}, line {line} is damaged, so the trace leaves it out.")
                    continue
                if isinstance(entry, dict) and entry.get("type") == "links":
                    yield line, entry
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error


def _pooled(stretches: Iterator[_PacketCounts], n: int) -> list[_PacketCounts]:
    """Neighbours added together, as many at a time as it takes to bound the memory."""
    most = 2 * max(1, min(_MAX_STRETCHES, _MAX_COUNTS // n**2) // 2)
    kept: list[_PacketCounts] = []
    width = 1
    for number, stretch in enumerate(stretches):
        if number == most * width:
            kept = [_added(*pair) for pair in zip(kept[::2], kept[1::2], strict=True)]
            width *= 2
        kept.append(_added(kept.pop(), stretch) if number % width else stretch)
    return kept


def _added(one: _PacketCounts, other: _PacketCounts) -> _PacketCounts:
    return _PacketCounts(one.at_s, one.arrived + other.arrived, one.sent + other.sent)
