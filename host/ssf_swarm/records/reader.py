"""From a journal's entries to a record. Whatever part of the journal was written can be read.

An entry that does not parse, or that no run could have written, is counted as damaged.
"""

import math
import operator
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.channel.stretch import Stretch
from ssf_swarm.errors import InputError
from ssf_swarm.files.output import read_journal
from ssf_swarm.files.schema import read_json, validated
from ssf_swarm.planning.plan import Plan
from ssf_swarm.reference.history import EVENT, OVERWRITTEN, History, in_order

from .record import HEADER, JOURNAL, Header, Incident, Record, Sent, Times, Trial

Entry = dict[str, Any]

_LATE_S = 2.0  # for a board that is slow to end its trial


def load_record(folder: str | Path, *, trust: bool = False) -> Record:
    """Read a run's folder into arrays. With `trust`, a protocol file in it may be run."""
    folder = Path(folder)
    if not folder.exists():
        raise InputError(f"there is no folder {folder}. Name the --out of `ssf run`.")
    if not (folder / HEADER).is_file():
        raise InputError(f"{folder} holds no run: it has no {HEADER}. Name the --out of `ssf run`.")
    header = validated(Header, read_json(folder / HEADER), folder / HEADER)
    record = assemble(header, read_journal(folder / JOURNAL))
    record.folder, record.trusted = folder, trust
    return record


def assemble(header: Header, entries: Iterable[Entry | None]) -> Record:
    reader = _RecordBuilder(header)
    for entry in entries:
        try:
            _require(entry is not None and isinstance(entry["type"], str))
            assert entry is not None
            if handle := getattr(reader, f"on_{entry['type']}", None):
                handle(entry)
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError, InputError):
            reader.damaged += 1
    return reader.record()


class _RecordBuilder:
    def __init__(self, header: Header) -> None:
        self.damaged = 0
        self._header, self._plans = header, [header.plan]
        self._index = {board: i for i, board in enumerate(header.plan.boards)}
        self._trials: dict[int, Trial] = {}
        self._states: dict[int, dict[int, tuple[int, int]]] = {}
        self._present: dict[int, list[int]] = {}
        self._events = bytearray()
        self._next: dict[tuple[int, int], tuple[int, float]] = {}  # window, and earliest time
        self._held = Counter[tuple[int, int]]()  # events, by trial and board
        self._missing = 0
        self._troubled: set[tuple[int, str]] = set()
        self._rest: dict[str, Any] = {"incidents": []}
        self._rest |= {"positions": {}, "position_times": {}, "stretches": {}}

    def on_plan(self, entry: Entry) -> None:
        plan, first = Plan.model_validate(entry["plan"]), self._plans[0]
        same = ("boards", "protocol", "protocol_source", "preferences", "disturbances")
        _require(all(getattr(plan, name) == getattr(first, name) for name in same))
        _require(entry["number"] == len(self._plans))
        self._plans.append(plan)

    def on_batch(self, entry: Entry) -> None:
        _require(Sent.model_validate(entry).trials.stop <= self._header.trials)

    def on_trial(self, entry: Entry) -> None:
        trial = _whole(entry["trial"], self._header.trials)
        _require(trial not in self._trials)
        states = {self._index[board]: state for board, state in entry["boards"].items()}
        about = Trial(
            _whole(entry.get("plan", 0), len(self._plans)),
            _seconds(entry["at_s"]) if "at_s" in entry else None,
            _seconds(entry.get("duration_s", self._header.duration_s)),
            _seconds(entry.get("update_gap_s", 0)),
        )
        longest_s = self._plans[about.plan].duration_s(self._header.start)
        _require(0 < about.duration_s <= max(self._header.duration_s, 2 * longest_s))
        self._states[trial] = {i: _opinions(state) for i, state in states.items()}
        self._next |= {(trial, i): (int(not any(s["counts"])), 0.0) for i, s in states.items()}
        self._trials[trial] = about

    def on_update(self, entry: Entry) -> None:
        trial, board = self._trial(entry), self._index[entry["board"]]
        due, earliest_s = self._next[trial, board]
        window, stands_for = _whole(entry["window"]), _whole(entry.get("stands_for", 1))
        counts, time_s = (
            [_whole(count) for count in entry["counts"]],
            _seconds(entry["time_s"], -1e6),
        )
        about, opinions = self._trials[trial], _opinions(entry)
        plan = self._plans[about.plan]
        _require(len(counts) == 4)
        _whole(entry["number"])
        if (trial, entry["board"]) not in self._troubled:
            _require(window >= due and earliest_s - 0.5 <= time_s <= about.duration_s + _LATE_S)
            _require(plan.schedule is not None or sum(counts) == sum(counts[: plan.d]) == plan.m)
            self.damaged += window != due + stands_for - 1  # It is sound, and another is missing.
        self._add(trial, board, window, time_s, counts, opinions, entry.get("wavered") is True)
        self._next[trial, board] = (window + 1, time_s)

    def on_overwrite(self, entry: Entry) -> None:
        trial, board, time_s = self._trial(entry), self._index[entry["board"]], entry["time_s"]
        _require(0 <= _seconds(time_s) <= self._trials[trial].duration_s + _LATE_S)
        self._add(trial, board, OVERWRITTEN, time_s, [0] * 4, _opinions(entry), False)

    def on_links(self, entry: Entry) -> None:
        stretch, trial = Stretch.model_validate(entry), self._trial(entry)
        earlier, about = self._rest["stretches"].get(trial, []), self._trials[trial]
        ends_s = earlier[-1].from_s + earlier[-1].seconds if earlier else 0
        _require(len(stretch.counted) == len(self._index) and abs(stretch.from_s - ends_s) < 0.01)
        _require(stretch.from_s + stretch.seconds < about.duration_s + 0.01)
        frames = 2 * (stretch.seconds + _LATE_S) / self._plans[0].calibration.frame_s
        _require(max(stretch.shown.max(), stretch.halves.max()) <= frames)
        self._rest["stretches"][trial] = [*earlier, stretch]

    def on_trial_end(self, entry: Entry) -> None:
        trial, present = self._trial(entry), [self._index[board] for board in entry["present"]]
        _require(trial not in self._present and set(present) <= self._states[trial].keys())
        _require(len(set(present)) == len(present))
        found = len(self._rest["stretches"].get(trial, []))
        found += sum(self._held[trial, board] for board in present)
        self._missing += abs(_whole(entry.get("entries", found)) - found)
        self._present[trial] = present

    def on_incident(self, entry: Entry) -> None:
        incident = Incident.model_validate(entry)
        _whole(incident.trial, self._header.trials)
        self._rest["incidents"].append(incident)
        self._troubled.add((incident.trial, incident.board))

    def on_positions(self, entry: Entry) -> None:
        xy = np.array(entry["xy"], float).reshape(len(self._index), 2)
        trial, time_s = self._trial(entry), _seconds(entry["time_s"])
        _require(np.isfinite(xy).all())
        self._rest["positions"].setdefault(trial, []).append(xy.tolist())
        self._rest["position_times"].setdefault(trial, []).append(time_s)

    def on_health(self, entry: Entry) -> None:
        health = {
            board: {name: operator.index(value) for name, value in row.items()}
            for board, row in entry["boards"].items()
        }
        _require(all(min(row.values()) >= -1 for row in health.values()))  # −1 is "not known".
        self._rest["health"] = health

    def on_check(self, entry: Entry) -> None:
        self._rest["check"] = Calibration.model_validate(entry["calibration"])

    def on_time(self, entry: Entry) -> None:
        self._rest["times"] = Times.model_validate(entry)

    def on_end(self, entry: Entry) -> None:
        _require(entry["reason"].split(":")[0] in ("done", "interrupted", "failed"))
        self._rest["ending"] = entry["reason"]
        self.damaged += entry["reason"] == "done" and len(self._present) < self._header.trials

    def record(self) -> Record:
        header, plan = self._header, self._header.plan
        everything = in_order(np.frombuffer(self._events, EVENT))
        ended = max(self._present, default=-1) + 1
        first = np.zeros((ended, len(self._index), 2), np.int8)
        there = np.zeros((ended, len(self._index)), bool)
        for trial, present in self._present.items():
            for board, state in self._states[trial].items():
                first[trial, board] = state
            there[trial, present] = True
        trials = [self._trials.get(t, Trial(0, None, header.duration_s)) for t in range(ended)]
        durations_s = np.array([trial.duration_s for trial in trials])
        history = History(
            plan.protocol,
            plan.sources.correct,
            float(durations_s.max()) if ended else header.duration_s,
            everything[everything["trial"] < ended],
            first,
            there,
            plan.rules.goal,
            durations_s,
            plan.course,
        )
        damaged = max(self.damaged, self._missing)  # A line that was skipped is missing too.
        more = {"later_plans": self._plans[1:], "trials": trials, "damaged_lines": damaged}
        return Record(header, history, everything, **self._rest, **more)  # type: ignore[arg-type]

    def _trial(self, entry: Entry) -> int:
        _require((trial := _whole(entry["trial"])) in self._trials)
        return trial

    def _add(
        self,
        trial: int,
        board: int,
        window: int,
        time_s: float,
        counts: list[int],
        opinions: tuple[int, int],
        wavered: bool,
    ) -> None:
        fields = (trial, board, window, time_s, counts, opinions[1], opinions[0], wavered)
        self._events += np.array(fields, EVENT).tobytes()
        self._held[trial, board] += 1


def _require(sensible: object) -> None:
    if not sensible:
        raise ValueError


def _whole(value: Any, limit: int = 2**31) -> int:
    _require(type(value) is int and 0 <= value < limit)
    return int(value)


def _seconds(value: Any, least: float = 0) -> float:
    _require(type(value) in (int, float) and least <= value < math.inf)
    return float(value)


def _opinions(state: Entry) -> tuple[int, int]:
    return _whole(state["opinion"], 2), _whole(state["weak"], 2)
