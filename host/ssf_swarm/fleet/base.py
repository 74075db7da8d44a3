"""A fleet: some boards, a clock, and a way to hold one conversation with each.

A conversation is a generator that yields commands and is sent replies, so it knows nothing of the
transport. A serial fleet interleaves them all; a BLE fleet as many as its adapter can connect to.
"""

import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from typing import Any, Generic, Protocol, Self, TypeVar, cast

from ssf_swarm.errors import BoardError

from .chips import kind_of
from .control.cohort import group_of, new_cohort
from .errnos import in_words
from .session import Session

T = TypeVar("T")

_STARTS = 6


class Clock(Protocol):
    def now(self) -> float: ...

    def sleep(self, seconds: float) -> None: ...


class WallClock:
    def now(self) -> float:
        return time.monotonic()

    def sleep(self, seconds: float) -> None:
        time.sleep(max(0.0, seconds))


@dataclass(frozen=True)
class Reply:
    words: list[str]
    at: float
    """The fleet's time when the board answered."""
    within_s: float = 0.0
    """How far `at` can be off over the air. A cable's few milliseconds are not measured."""

    def numbers(self) -> list[int]:
        return [int(word) for word in self.words]


Script = Generator[str | list[str], Reply, T]


def pipeline(commands: Iterable[str]) -> Script[list[Reply]]:
    """Commands that need not wait for each other's replies. They are obeyed in order.

    All are sent even if one is refused, and then the first refusal is raised. After a broken
    connection all that were unanswered are sent again, so any tail must be harmless to repeat.
    """
    batch = list(commands)
    return cast(list[Reply], (yield batch)) if batch else []


class Refused(BoardError):
    """A board understood a command and would not obey it."""


class TooLate(Exception):
    """A start could not reach a board in time, so it was not sent."""


@dataclass(frozen=True)
class Identity:
    id: str
    firmware: str
    keyed: bool
    build: str
    platform: str
    micropython: str
    chip: str
    abilities: tuple[str, ...] = ()
    """What it can do beyond the first release: see protocol_spec/control.md."""

    @property
    def kind(self) -> str:
        """Told by the board itself, so that a simulated one behind a port is not taken for real."""
        return kind_of(self.platform, self.chip)


@dataclass(eq=False)
class Board:
    """A board, or a port on which one was expected. `id` is None until it has answered."""

    port: str
    id: str | None = None
    identity: Identity | None = None
    error: str | None = None
    excluded: bool = False
    banner: tuple[str, str] | None = None
    """MicroPython's version and chip, where the firmware is not there to say."""
    cohort: str | None = None
    """What it shares with the boards that were last started with it."""

    @property
    def ok(self) -> bool:
        return self.identity is not None and self.error is None

    def __str__(self) -> str:
        return f"board {self.id} ({self.port})" if self.id else f"port {self.port}"

    def can(self, ability: str) -> bool:
        return self.identity is not None and ability in self.identity.abilities

    def fail(self, cause: str) -> None:
        self.error = f"{self} {cause}"

    def exclude(self, cause: str) -> None:
        """Leave the board out for good, even if it answers."""
        self.fail(cause)
        self.excluded = True

    def summary(self) -> dict[str, Any]:
        summary: dict[str, Any] = {"id": self.id, "ok": self.ok, "port": self.port}
        if self.identity:
            summary |= asdict(self.identity) | {"kind": self.identity.kind}
        elif self.banner:
            summary |= {"micropython": self.banner[0], "chip": self.banner[1], "firmware": None}
        return summary | ({"error": self.error} if self.error else {})


class Conversation(Generic[T]):
    """A script in progress. It is over once no command is `unanswered`."""

    def __init__(self, board: Board, script: Script[T], results: dict[Board, T]) -> None:
        self.board = board
        self.unanswered: deque[str] = deque()
        self._script = script
        self._results = results
        self._replies: list[Reply] = []
        self._refusal: Refused | None = None
        self._pipelined = False
        self._advance(lambda: next(script))

    @property
    def command(self) -> str | None:
        """The one whose reply comes next."""
        return self.unanswered[0] if self.unanswered else None

    def hear(self, words: list[str], at: float, within_s: float = 0.0) -> None:
        verb = self.unanswered.popleft().split()[0]
        self._replies.append(Reply(words[1:], at, within_s))
        if words[0] != "ok" and self._refusal is None:
            self._refusal = Refused(f"refused `{verb}`: {in_words(' '.join(words[1:]))}.")
        if self.unanswered:
            return
        if refusal := self._refusal:
            self._advance(lambda: self._script.throw(refusal))
        else:
            answer: Any = self._replies if self._pipelined else self._replies[0]
            self._advance(lambda: self._script.send(answer))

    def _advance(self, step: Callable[[], str | list[str]]) -> None:
        self._replies, self._refusal = [], None
        try:
            asked = step()
            self._pipelined = not isinstance(asked, str)
            self.unanswered.extend([asked] if isinstance(asked, str) else asked)
        except StopIteration as finished:
            self._results[self.board] = finished.value
        except BoardError as error:
            self.board.fail(str(error))
        except (ValueError, IndexError, TypeError):
            self.board.fail("gave a reply that makes no sense. Run `ssf flash` on it.")


class Fleet(ABC):
    """The boards of one experiment. Close it, or use it in a `with` statement."""

    answers_while_running = True

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.boards: list[Board] = []
        self.resources = ExitStack()
        self.session = Session(clock.now())
        self._least_lead_s = 0.0
        self.tracker: Callable[[], dict[str, tuple[float, float]]] | None = None
        """Gives each board's position in metres, where something can see them."""
        self.trace: dict[str, Any] | None = None
        """For the record: the trace from which simulated boards take their links."""

    @abstractmethod
    def each(
        self, script: Callable[[Board], Script[T]], boards: Iterable[Board] | None = None
    ) -> dict[Board, T]:
        """Run a script with each board. One that fails is left out, and its `error` says why."""

    @abstractmethod
    def lead_s(self) -> float:
        """How far ahead to set a start, so that every board can be told in time."""

    def round_s(self) -> float:
        """About how long `each` takes to hold a short conversation with every working board."""
        return self.lead_s()

    def starting(
        self, script: Callable[[Board], Script[T]], boards: Iterable[Board]
    ) -> dict[Board, T]:
        """`each`, for a script that starts boards. One stop by air will then reach them all."""
        cohort = new_cohort(group_of(str(board.id) for board in self.boards))

        def enlisting(board: Board) -> Script[T]:
            result = yield from script(board)
            if board.can("alarm"):
                yield f"cohort {cohort}"
                board.cohort = cohort
            return result

        return self.each(enlisting, boards)

    def together(
        self, script: Callable[[Board, float], Script[T]], boards: list[Board], duration_s: float
    ) -> tuple[float, dict[Board, T]]:
        """Pick a moment, and run a script that sets each board to start then.

        If any was told too late, all are told again with more time to spare.
        """
        results: dict[Board, T] = {}
        late: list[Board] = []

        def timed(board: Board) -> Script[None]:
            try:
                results[board] = yield from script(board, moment)
                if self.clock.now() > moment:
                    raise TooLate
            except TooLate:
                late.append(board)

        for _ in range(_STARTS):
            began, lead_s = self.clock.now(), max(self._least_lead_s, self.lead_s())
            moment = began + lead_s
            results.clear()
            late.clear()
            reached = self.starting(timed, boards)
            if not late:
                self._least_lead_s = min(self._least_lead_s, 1.5 * (self.clock.now() - began))
                return moment, {board: results[board] for board in reached}
            self._least_lead_s = 2 * lead_s
            if results and not self.answers_while_running:
                self.wait(moment + duration_s + 1 - self.clock.now())
        raise BoardError("the boards answer too slowly to be started together. Check their links.")

    def alarm(self, boards: list[Board]) -> dict[Board, bool]:
        """Stop these boards sooner than a round of visits can, where there is a way.

        Returns those that take commands, each with whether it has been heard to stand.
        """
        return dict.fromkeys(boards, False)

    def reclaim(self, boards: list[Board]) -> None:  # noqa: B027
        """Take back those that were excluded only so as not to disturb a trial."""

    def wait(self, seconds: float) -> None:
        self.clock.sleep(seconds)

    def overheard(self) -> dict[str, int]:
        """Each board's latest advertised status byte, where the host can hear them."""
        return {}

    @property
    def working(self) -> list[Board]:
        return [board for board in self.boards if board.ok]

    @property
    def kind(self) -> str:
        return "+".join(sorted({board.identity.kind for board in self.boards if board.identity}))

    def require(self, count: int) -> list[Board]:
        """The working boards, if there are at least `count`."""
        if len(self.working) < count:
            causes = "".join(f"\n  {board.error}" for board in self.boards if board.error)
            raise BoardError(
                f"this needs {count} working board{'s' * (count > 1)}, "
                f"and there are {len(self.working)}.{causes}"
            )
        return self.working

    def close(self) -> None:
        self.resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
