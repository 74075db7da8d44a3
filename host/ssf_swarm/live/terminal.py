"""The live view of a run: progress bars and opinions on a terminal, plain lines in a log."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from rich.columns import Columns
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn
from rich.text import Text

from ssf_node.settings import UNDECIDED
from ssf_swarm.files.text import printable
from ssf_swarm.progress import Task, spoken
from ssf_swarm.reports.style import GREEN, ORANGE, PINK, SKY
from ssf_swarm.snapshot import Snapshot

_MARKS = {1: ("● 1", SKY), 0: ("○ 0", ORANGE), None: ("? ?", "dim")}
_MARKS |= {2: ("▲ 2", GREEN), 3: ("■ 3", PINK), UNDECIDED: ("· -", "dim")}
_LINE_EVERY_S = 5.0  # Outside any trial, an unchanged swarm is printed again this often.


class LiveView:
    def __init__(self, console: Console) -> None:
        self._console = console
        self._bars = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TextColumn("{task.fields[left]}"),
        )
        self._tasks: dict[str, TaskID] = {}
        self._said_left_s = 0.0
        self._snapshot: Snapshot | None = None
        self._printed: Snapshot | None = None
        self._lock = threading.Lock()
        self._live = Live(
            console=console, get_renderable=self._render, transient=True, redirect_stdout=False
        )

    def __enter__(self) -> Self:
        if self._console.is_terminal:
            self._live.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._live.stop()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Hide the live view within the block, so that the user can be asked a question."""
        self._live.stop()
        yield
        self.__enter__()

    def progress(self, task: str, done: float, total: float) -> None:
        left_s = task.left_s if isinstance(task, Task) and done < total else 0
        left = f" about {spoken(left_s)} to go" if left_s else ""
        with self._lock:
            if task not in self._tasks:
                self._tasks[task] = self._bars.add_task(printable(task), left=left)
                self._said_left_s = left_s
                # Print an estimate on a terminal too, because the bars vanish when they finish.
                if left or not self._console.is_terminal:
                    self._console.out(printable(f"{task} ...{left}"), highlight=False)
            elif left_s > 1.5 * self._said_left_s > 0:  # The last printed estimate was far too low.
                self._said_left_s = left_s
                self._say(f"{task} ...{left}")
            if isinstance(task, Task) and task.news:
                self._say(f"{task} {done:.0f} of {total:.0f}: {task.news}{left and ';'}{left}")
            self._bars.update(self._tasks[task], completed=done, total=total, left=left)

    def show(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        last = self._printed
        if last and last.trial == snapshot.trial:
            same = (last.opinions, last.disturbance) == (snapshot.opinions, snapshot.disturbance)
            if same and (last.trial is not None or snapshot.time_s < last.time_s + _LINE_EVERY_S):
                return
        self._printed = snapshot
        bits = "".join(_MARKS[opinion][0][-1] for opinion in snapshot.opinions.values())
        self._say(f"{headline(snapshot)}  {bits}")

    def _say(self, line: str) -> None:
        if not self._console.is_terminal:
            self._console.out(printable(line), highlight=False)

    def _render(self) -> RenderableType:
        if (snapshot := self._snapshot) is None:
            return self._bars
        cells = [
            Text.assemble(
                (f"{printable(snapshot.backdrop.names.get(board, board))} ", "dim"),
                _mark(snapshot, board),
            )
            for board in snapshot.opinions
        ]
        return Group(self._bars, Text(headline(snapshot)), Columns(cells, padding=(0, 3)))


def _mark(snapshot: Snapshot, board: str) -> tuple[str, str]:
    if board in snapshot.lost:
        return "lost", "bold red"
    return ("off", "dim") if board in snapshot.silent else _MARKS[snapshot.opinions[board]]


def headline(snapshot: Snapshot) -> str:
    held = [opinion for opinion in snapshot.counted if opinion is not None]
    others = {
        "not heard yet": snapshot.counted.count(None),
        "off the air": len({*snapshot.silent} - {*snapshot.lost}),
        "lost": len(snapshot.lost),
    }
    rest = "".join(f", {count} {words}" for words, count in others.items() if count)
    if snapshot.correct is None:
        further = "".join(
            f", {held.count(opinion)} {words}"
            for opinion, words in ((2, "hold 2"), (3, "hold 3"), (UNDECIDED, "are undecided"))
            if opinion in held
        )
        binary = f"{held.count(1)} hold 1, {held.count(0)} hold 0"
        return f"{snapshot.time_s:.1f} s: {binary}{further}{rest}"
    after = f", after {snapshot.disturbance}" if snapshot.disturbance else ""
    right = f"{held.count(snapshot.correct)} of {len(held)} correct"
    return f"trial {snapshot.trial}, {snapshot.time_s:.1f} s{after}: {right}{rest}"
