"""Runs a script: a generator that yields commands for one board. One such run is a conversation.

Each `yield` returns the board's reply, or raises `Refused`. A script knows nothing of the
transport. A `BoardError` that escapes it marks the board as failed. Any other exception is a bug in
the host, and goes on to the caller.
"""

import dataclasses
from collections import deque
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any, Generic, Literal, TypeVar, cast, get_args, get_origin

from ssf_swarm.errors import BoardError, Reason

from .board import Board
from .errors import BadReply, Refused, explain

T = TypeVar("T")

COMMAND_S = 9.0
"""How long a reply may take. A board's watchdog ends any command after 8 s."""
# These read or write flash, or compile, so that even a healthy board may need seconds for them.
_SLOW_VERBS = ("commit", "digest", "append", "install", "update", "name ", "discard")


@dataclass(frozen=True)
class Reply:
    words: list[str]
    at: float
    """The fleet's time when the board answered."""
    within_s: float = 0.0
    """The uncertainty of `at`, by air. It is 0 by cable, whose delay is not measured."""

    def numbers(self) -> list[int]:
        return [_number(word) for word in self.words]

    def read(self, fields: type[T], **known: Any) -> T:
        """Parse the words into one of the dataclasses in `control/replies.py`, or raise BadReply.

        Words after the last field are ignored, since a later firmware may add some.
        """
        words = deque(self.words)
        values = []
        for name, kind, required in _wire_fields(cast(Any, fields)):
            if not words and not required:
                break
            values.append(_take(words, kind, name))
        return fields(*values, **known)


@cache
def _wire_fields(fields: Any) -> list[tuple[str, Any, bool]]:
    on_the_wire = [field for field in dataclasses.fields(fields) if not field.kw_only]
    return [(it.name, it.type, it.default is dataclasses.MISSING) for it in on_the_wire]


def _take(words: deque[str], kind: Any, name: str) -> Any:
    """Pop one field's words and parse them. `tuple[X, ...]` takes all the rest; `bytes` are hex."""
    if get_origin(kind) is tuple:
        inner = get_args(kind)
        if inner[-1] is not ...:
            return tuple([_take(words, each, name) for each in inner])
        rest = []
        while words:
            rest.append(_take(words, inner[0], name))
        return tuple(rest)
    if dataclasses.is_dataclass(kind):
        nested: Any = kind
        return nested(*[_take(words, each, own) for own, each, _ in _wire_fields(nested)])
    if not words:
        raise BadReply(f"it lacks `{name}`")
    word = words.popleft()
    if kind is str:
        return word
    if kind is bytes:
        try:
            return bytes.fromhex(word)
        except ValueError as error:
            raise BadReply(f"`{name}` is not in hex") from error
    if get_origin(kind) is Literal and _number(word) not in get_args(kind):
        raise BadReply(f"`{name}` is {word:.20}")
    return _number(word)


def _number(word: str) -> int:
    try:
        return int(word)
    except ValueError as error:
        raise BadReply(f"{word!r:.20} is no number") from error


Script = Generator[str | list[str], Reply, T]


def pipeline(commands: Iterable[str]) -> Script[list[Reply]]:
    """Send commands without waiting for each reply. The board executes them in order.

    All are sent even if one is refused, and then the first refusal is raised. After a broken
    connection the unanswered ones are sent again, so any suffix of the list must be safe to repeat.
    """
    batch = list(commands)
    return cast(list[Reply], (yield batch)) if batch else []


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
        self._stalled: set[str] = set()
        self._advance(lambda: next(script))

    @property
    def command(self) -> str | None:
        """The command whose reply comes next."""
        return self.unanswered[0] if self.unanswered else None

    @property
    def is_slow(self) -> bool:
        return (self.command or "").startswith(_SLOW_VERBS)

    @property
    def verb(self) -> str:
        words = (self.command or "").replace("update step", "update").split()
        return " ".join(words[: 2 if words[:1] == ["update"] else 1])

    def stall(self) -> None:
        """Note that the board is reachable but never answered the current command.

        The first time, the command is left to be sent again. The second time, the board fails.
        """
        if (command := self.unanswered[0]) not in self._stalled:
            self._stalled.add(command)
            return
        way_out = (
            "Flash it by cable" if self.verb.startswith("update") else "Give it a smaller file"
        )
        message = (
            f"is too slow for `{self.verb}`: its own time limit cut that off twice. {way_out}."
        )
        self.board.fail(BoardError(message, Reason.TOO_SLOW))
        self.unanswered.clear()

    def hear(self, words: list[str], at: float, within_s: float = 0.0) -> None:
        verb = self.verb
        command = self.unanswered.popleft()
        if words[0] == "ok":
            self._stalled.discard(command)
        self._replies.append(Reply(words[1:], at, within_s))
        if words[0] != "ok" and self._refusal is None:
            complaint, reason = explain(" ".join(words[1:]))
            self._refusal = Refused(f"refused `{verb}`: {complaint}.", reason)
        if self.unanswered:
            return
        if refusal := self._refusal:
            self._advance(lambda: self._script.throw(refusal))
        else:
            answer: Any = self._replies if self._pipelined else self._replies[0]
            self._advance(lambda: self._script.send(answer))

    def _advance(self, step: Callable[[], str | list[str]]) -> None:
        self._replies = []
        self._refusal = None
        try:
            asked = step()
            self._pipelined = not isinstance(asked, str)
            self.unanswered.extend([asked] if isinstance(asked, str) else asked)
        except StopIteration as finished:
            self._results[self.board] = finished.value
        except BoardError as error:
            self.board.fail(error)
