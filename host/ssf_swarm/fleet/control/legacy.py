"""Support for boards with early 0.1.0 firmware, which list no abilities in `hello`.

Such a board has no timetables, counts no links, and runs only SSF and SF. It is given one trial at
a time through the commands that it has, and its events are converted to look like a batch's log.
"""

from dataclasses import dataclass

from ssf_node import settings
from ssf_node.compat import ticks_diff
from ssf_node.events import CAPACITY
from ssf_node.modes import IDLE
from ssf_swarm.errors import InputError
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.conversation import Script
from ssf_swarm.fleet.errors import too_old

from . import commands
from .batch_log import Batch, LoggedState, LoggedUpdate, TrialLog
from .clock_sync import BoardClock
from .replies import EventsPage
from .timetable import Timetable

_EARLY_S = 0.5  # A board that is idle more than this long before the trial's end was stopped.


def among(boards: list[Board]) -> list[Board]:
    """The boards in this list that have early 0.1.0 firmware."""
    return [board for board in boards if not board.can("timetable")]


def can_run(protocol: str) -> bool:
    asked = settings.Settings()
    asked.choose(protocol)
    return asked.protocol != settings.NAMED


def read_settings() -> Script[bytes]:
    return commands.read_chunks("get")


def check_updates_fit(updates: float) -> None:
    """Raise InputError if a trial could have more updates than a board keeps.

    By air, a board's events can be fetched only after the trial.
    """
    if updates > CAPACITY:
        raise InputError(
            f"a board could update {updates:.0f} times in a trial, and its firmware keeps only "
            f"{CAPACITY} updates with no cable. Lower --windows, raise --m, or run `ssf flash`."
        )


def send_one_trial(table: Timetable, number: int, moment: float) -> Script[Batch]:
    if table.trials > 1 or any(step.do != "count" for step in table.steps):
        raise too_old("to keep a timetable")
    state = table.starts[0]
    yield from commands.stop()
    yield from commands.set_state(state.weak, state.opinion, [*state.counts, 0, 0, 0, 0][:4])
    before = yield from commands.start(moment, table.duration_s)
    batch = _SingleTrial(
        number,
        before.boot,
        next_event=before.events,
        run=before.next_run,
        moment=moment,
        duration_s=table.duration_s,
    )
    batch.trials.append(TrialLog(0, LoggedState(0.0, before.opinion, before.weak)))
    return batch


@dataclass(kw_only=True)
class _SingleTrial(Batch):
    next_event: int
    run: int
    moment: float
    duration_s: float

    def fetch(self, clock: BoardClock | None = None) -> Script[None]:
        status = yield from commands.status()
        self.rebooted = status.boot != self.boot
        if not self.rebooted and status.run == self.run:
            yield from self._fetch_events(self.trials[0])
        if self.rebooted or status.run != self.run:
            self.progress = "lost"
        elif status.mode == IDLE:
            whole = status.at > self.moment + self.duration_s - _EARLY_S
            self.progress = "done" if whole else "cancelled"
            self.trials[0].ended = "done" if whole else "stopped"

    def _fetch_events(self, trial: TrialLog) -> Script[None]:
        while True:
            reply = yield f"events {self.next_event}"
            page = reply.read(EventsPage)
            if page.boot != self.boot:
                self.rebooted = True
                return
            trial.missed += max(0, page.first - self.next_event)
            self.next_event = page.first + len(page.events)
            for event in page.events:
                at = reply.at - ticks_diff(page.ticks, event.ticks) / 1000
                opinion = event.bits & 1
                weak = event.bits >> 1
                time_s = round(at - self.moment, 3)
                trial.events.append(LoggedUpdate(time_s, opinion, weak, event.counts))
            if self.next_event >= page.count or not page.events:
                return
