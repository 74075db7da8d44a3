"""What the live page shows. The run writes it and never waits; each browser reads the latest."""

import json
import threading
from collections import deque
from typing import Any

from ssf_node.settings import UNDECIDED
from ssf_swarm.progress import Task, spoken
from ssf_swarm.snapshot import Backdrop, Snapshot

from .terminal import headline

_POINTS = 480  # How many points the page's curve keeps: four minutes' worth.
_OPINIONS = range(UNDECIDED + 1)


class PageState:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._version = 0
        self._parts: dict[str, tuple[int, Any]] = {}  # Each with the version that last changed it.
        self._backdrop: Backdrop | None = None
        self._curve: deque[list[Any]] = deque(maxlen=_POINTS)

    def progress(self, task: str, done: float, total: float) -> None:
        about = task if isinstance(task, Task) else Task(task)
        left = f", about {spoken(about.left_s)} to go" if about.left_s and done < total else ""
        if task != "points":
            self.put(progress={"text": f"{task}{left}.", "share": done / total if total else 0})
        elif about.doing:
            self.put(sweep=f"Run {done + 1:.0f} of {total:.0f}: {about.doing}{left}.")
        else:
            self.put(sweep=f"{done:.0f} of {total:.0f} runs are done{left}.")

    def show(self, snapshot: Snapshot) -> None:
        if (backdrop := snapshot.backdrop) is not self._backdrop:
            self._backdrop = backdrop
            self.put(backdrop={name: it for name, it in vars(backdrop).items() if name != "blink"})
        if held := [opinion for opinion in snapshot.counted if opinion is not None]:
            shares = [round(held.count(opinion) / len(held), 2) for opinion in _OPINIONS]
            self._curve.append([snapshot.trial, snapshot.correct, shares])
        boards = [
            {
                "id": id,
                "opinion": opinion,
                "preference": snapshot.sources.get(id),
                "on_air": id not in snapshot.silent,
                "lost": id in snapshot.lost,
                "group": snapshot.groups.get(id),
                "scored": id not in snapshot.unscored,
                "xy": [round(at, 2) for at in snapshot.positions.get(id, ())] or None,
                "health": snapshot.health.get(id, ""),
            }
            for id, opinion in snapshot.opinions.items()
        ]
        swarm: dict[str, Any] = {
            "headline": headline(snapshot),
            "correct": snapshot.correct,
            "boards": boards,
        }
        swarm |= {"trial": snapshot.trial, "age_s": snapshot.age_s, "curve": list(self._curve)}
        self.put(swarm=swarm)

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
