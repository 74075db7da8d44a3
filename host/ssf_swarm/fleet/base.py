"""`Fleet`, the base class for a set of open boards: it runs a script with each, on one clock.

A serial fleet interleaves all conversations. A BLE fleet holds as many at once as its adapter has
connections.
"""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Protocol, Self

from ssf_swarm.errors import BoardError, InputError, Reason
from ssf_swarm.log import Log

from .board import Board
from .control.cohort import group_of, new_cohort
from .control.replies import Status
from .conversation import Script, T
from .errors import TooLate
from .names import id_of, label

GONE_S = 5.0  # A running board that is not heard by air for this long is taken to be gone.
MOST_DRIFT_S = 0.1  # A batch ends before two boards' clocks can drift further apart than this.
_START_TRIES = 6  # Attempts to start boards together.

_log = Log(__name__)


class Clock(Protocol):
    def now(self) -> float: ...

    def sleep(self, seconds: float) -> None: ...


class WallClock:
    def now(self) -> float:
        return time.monotonic()

    def sleep(self, seconds: float) -> None:
        time.sleep(max(0.0, seconds))


@dataclass(frozen=True)
class Round:
    """A round of calibration for which the boards are scheduled."""

    settings: bytes
    duration_s: float
    moment: float
    statuses: dict[Board, Status]
    """The status of each board that takes part, from before the round."""


@dataclass
class Session:
    """Time spent and strangers heard since the host connected, or since its last run ended."""

    began: float
    """On the fleet's clock."""
    calibrating_s: float = 0.0
    strangers: list[str] | None = None
    """Ids of boards outside the fleet that send on our swarm's id. None until this is measured."""
    early_round: Round | None = None
    """A round that was scheduled in connections made for something else, and is not yet read."""


class Fleet(ABC):
    """The boards of one experiment. Close it, or use it in a `with` statement."""

    answers_while_running = True  # Whether a host can talk to boards without disturbing a trial.

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.boards: list[Board] = []
        self.resources = ExitStack()
        self.session = Session(clock.now())
        self._least_lead_s = 0.0
        self._disturbed_at = -math.inf
        """When the host last took a board off the air to have it relay a call to another."""
        self.tracker: Callable[[], dict[str, tuple[float, float]]] | None = None
        """Returns each board's position in metres. None if nothing tracks the boards."""
        self.trace: dict[str, Any] | None = None
        """Describes the trace that simulated boards replay, if any. It is saved in the record."""
        self.opened_with: dict[str, Any] = {}
        """The settings of an experiment that would open these boards: `boards`, and any `scene`."""
        self.last_status: dict[Board, Status] = {}
        """Each board's status after its last run, or before a later calibration.

        The next run's counts of health begin there.
        """

    @abstractmethod
    def each(
        self, script: Callable[[Board], Script[T]], boards: Iterable[Board] | None = None
    ) -> dict[Board, T]:
        """Run a script with each board, and return the results by board.

        A board that fails has no result, and its `error` says why.
        """

    @abstractmethod
    def lead_s(self) -> float:
        """How far ahead to schedule a start, so that the command reaches every board in time."""

    def round_s(self) -> float:
        """About how long `each` takes to hold a short conversation with every working board."""
        return self.lead_s()

    def skew_s(self, after_s: float) -> float:
        """The most that boards can be apart, this long after they were started together."""
        unmeasured_delay_s = 0.1  # Of a cable, and of the computer's USB stack.
        return MOST_DRIFT_S + unmeasured_delay_s

    def starting(
        self, script: Callable[[Board], Script[T]], boards: Iterable[Board]
    ) -> dict[Board, T]:
        """Like `each`, for a script that starts boards.

        The boards also get a new cohort name, so that one relayed stop reaches them all.
        """
        cohort = new_cohort(group_of(str(board.id) for board in self.boards))

        def enlisting(board: Board) -> Script[T]:
            result = yield from script(board)
            if board.can("alarm"):
                yield f"cohort {cohort}"
                board.cohort = cohort
            return result

        return self.each(enlisting, boards)

    def together(
        self,
        script: Callable[[Board, float], Script[T]],
        boards: list[Board],
        duration_s: float,
        long_scripts: int = 0,
    ) -> tuple[float, dict[Board, T]]:
        """Pick a moment, and run a script that schedules each board to start then.

        Returns the moment and the scripts' results. If the command reaches any board too late, all
        are scheduled again, for a new moment. `long_scripts` is the number of boards whose script
        also carries a log or a P for each link.
        """
        results: dict[Board, T] = {}
        told_at: dict[Board, float] = {}
        late: list[Board] = []

        def timed(board: Board) -> Script[None]:
            try:
                results[board] = yield from script(board, moment)
                if self.clock.now() > moment:
                    raise TooLate
            except TooLate:
                late.append(board)
            told_at[board] = self.clock.now()

        for _ in range(_START_TRIES):
            began = self.clock.now()
            lead_s = self.lead_for(long_scripts)
            moment = began + lead_s
            results.clear()
            late.clear()
            reached = self.starting(timed, boards)
            took_s = max([began, *told_at.values()]) - began
            self._note_start(long_scripts, lead_s, took_s, bool(late))
            if not late and self._disturbed_at < moment:
                return moment, {board: results[board] for board in reached}
            cause = f"{len(late)} were told too late" if late else "some had to relay a call"
            _log.info("starting the boards again: with a lead of %.1f s, %s", lead_s, cause)
            long_scripts = 0  # The boards have given their logs and taken their P by now.
            if results and not self.answers_while_running:
                self.wait(moment + duration_s + 1 - self.clock.now())
        raise BoardError("the boards answer too slowly to be started together. Check their links.")

    def lead_for(self, long_scripts: int) -> float:
        """How far ahead `together` schedules a start, given its `long_scripts`."""
        return max(self._least_lead_s, self.lead_s())

    def _note_start(self, long_scripts: int, lead_s: float, took_s: float, was_late: bool) -> None:
        """Double a lead that was too short, and later lower it to 1.5 times what a start takes."""
        self._least_lead_s = 2 * lead_s if was_late else min(self._least_lead_s, 1.5 * took_s)

    def alarm(self, boards: list[Board]) -> dict[Board, bool]:
        """Stop these boards by a relayed stop, where that is faster than connecting to each.

        Returns the boards that accept commands, each with whether it advertises that it is idle.
        """
        return dict.fromkeys(boards, False)

    def reclaim(self, boards: list[Board]) -> None:  # noqa: B027
        """Include again the boards that were excluded only because they were in a trial."""

    def positions(self) -> dict[str, tuple[float, float]]:
        """Each board's position in metres, by id. Empty if positions are unknown or irrelevant."""
        return self.tracker() if self.tracker else {}

    def keep(self, boards: list[Board]) -> None:
        """Narrow the fleet to these boards, in this order."""
        self.boards = boards

    @contextmanager
    def narrowed(self, boards: list[Board]) -> Iterator[None]:
        """Within the block, the fleet is these boards, in this order."""
        everyone = self.boards
        self.boards = boards
        try:
            yield
        finally:
            self.boards = everyone

    def find(self, word: str) -> Board:
        """The board with this id or name."""
        id = id_of(word, self.names)
        for board in self.boards:
            if board.id == id:
                return board
        known = ", ".join(label(board.id, board.name) for board in self.boards if board.id)
        raise InputError(f"no board has the id or name {word}. These answer: {known or 'none'}.")

    @property
    def names(self) -> dict[str, str]:
        """Each named board's name, by id."""
        return {str(board.id): board.name for board in self.boards if board.name}

    def wait(self, seconds: float) -> None:
        self.clock.sleep(seconds)

    def overheard(self) -> dict[str, int]:
        """Each board's latest advertised status byte, by id. Empty if the host does not scan."""
        return {}

    def last_heard(self) -> dict[str, float]:
        """When each board's latest advertisement was heard, by id."""
        return {}

    @property
    def sitting(self) -> Session:
        """The name that `session` had in version 0.1.0."""
        return self.session

    @property
    def working(self) -> list[Board]:
        return [board for board in self.boards if board.ok]

    @property
    def kind(self) -> str:
        return "+".join(sorted({board.identity.kind for board in self.boards if board.identity}))

    def require(self, count: int) -> list[Board]:
        """Return the working boards. Raises BoardError if there are fewer than `count`."""
        if len(self.working) < count:
            causes = "".join(f"\n  {board.error}" for board in self.boards if board.error)
            raise BoardError(
                f"this needs {count} working board{'s' if count > 1 else ''}, "
                f"and there are {len(self.working)}.{causes}",
                Reason.TOO_FEW_BOARDS,
            )
        return self.working

    def close(self) -> None:
        self.resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
