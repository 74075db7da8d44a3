"""What the live page shows. The run writes it and never waits; each browser reads the latest."""

import json
import threading
from collections import deque
from typing import Any

from ssf_swarm.progress import Task, spoken
from ssf_swarm.snapshot import Backdrop, Snapshot

from .terminal import headline

_POINTS = 480  # How many points the page's curve keeps: four minutes' worth.


class PageState:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._version = 0
        self._parts: dict[str, tuple[int, Any]] = {}  # Each with the version that last changed it.
        self._backdrop: Backdrop | None = None
        self._curve: deque[tuple[int | None, float]] = deque(maxlen=_POINTS)

    def progress(self, task: str, done: float, total: float) -> None:
        left_s = task.left_s if isinstance(task, Task) and done < total else 0
        left = f"about {spoken(left_s)} to go" if left_s else ""
        self.put(progress={"task": task, "share": done / total if total else 0, "left": left})

    def show(self, snapshot: Snapshot) -> None:
        if (backdrop := snapshot.backdrop) is not self._backdrop:
            self._backdrop = backdrop
            self.put(backdrop={name: it for name, it in vars(backdrop).items() if name != "blink"})
        held = snapshot.counted
        wanted = 1 if snapshot.correct is None else snapshot.correct
        self._curve.append((snapshot.trial, round(held.count(wanted) / max(1, len(held)), 3)))
        boards = [
            {
                "id": id,
                "opinion": opinion,
                "preference": snapshot.sources.get(id),
                "on_air": id not in snapshot.silent,
                "group": snapshot.groups.get(id),
                "scored": id not in snapshot.unscored,
                "xy": [round(at, 2) for at in snapshot.positions.get(id, ())] or None,
                "health": snapshot.health.get(id, ""),
            }
            for id, opinion in snapshot.opinions.items()
        ]
        swarm = {"headline": headline(snapshot), "correct": snapshot.correct, "boards": boards}
        self.put(swarm=swarm | {"trial": snapshot.trial, "curve": list(self._curve)})

    def put(self, **parts: Any) -> None:
        with self._changed:
            self._version += 1
            self._parts |= {name: (self._version, part) for name, part in parts.items()}
            self._changed.notify_all()

    def since(self, version: int, timeout_s: float) -> tuple[int, str, bool]:
        """Wait for a change after `version`, for at most `timeout_s`.

        Returns the current version, the changed parts as JSON, and whether the command has ended.
        """
        with self._changed:
            self._changed.wait_for(lambda: self._version > version, timeout_s)
            parts = {name: part for name, (at, part) in self._parts.items() if at > version}
            version = self._version
        return version, json.dumps(parts, separators=(",", ":")), "ended" in parts
