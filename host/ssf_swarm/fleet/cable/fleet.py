"""Boards on byte streams: serial ports, URLs, or a virtual board's console.

One thread serves all ports and never blocks on any. A board that falls silent is set aside, hailed
in the background, and taken back on whichever port it next answers.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from ssf_node import framing
from ssf_swarm.arguments import plain_numbers
from ssf_swarm.errors import BoardError, Reason
from ssf_swarm.fleet.base import Clock, Fleet
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.control.commands import parse_identity
from ssf_swarm.fleet.conversation import Conversation, Reply, Script, T
from ssf_swarm.log import Log, console_text

from .repl_detect import ReplDetector

_STEP_S = 0.002
_RETRY_S = 0.25
_GIVE_UP_S = 3.0
_PROBE_S = 0.5
_HANDSHAKE_LINES_S = 2.0
_TOGGLES = 4
_FIRST_ANSWER_S = 6.0  # Opening a port resets some boards, and holds others in reset.
_BOOT_S = 15.0


_log = Log(__name__)


class Port(Protocol):
    """A lossy byte stream that never blocks and never raises."""

    name: str
    problem: BoardError | None
    """Why the port is not open, if it is not."""
    openings: int
    """Goes up each time the port is opened: another board may then be on it."""

    def read(self) -> bytes: ...

    def write(self, data: bytes) -> None: ...

    def other_reader(self) -> BoardError | None:
        """A complaint, if another program reads the port too."""

    def toggle_handshake_lines(self) -> None: ...

    def close(self) -> None: ...


@dataclass(eq=False)
class _Endpoint:
    """A port, and the one command that may be awaiting its reply there."""

    port: Port
    toggled_at: float
    board: Board | None = None
    openings: int = 0
    lines: framing.Lines = field(default_factory=framing.Lines)
    prompt: ReplDetector = field(default_factory=ReplDetector)
    sequence: int = 0
    sent: dict[int, float] = field(default_factory=dict)
    sent_at: float = float("-inf")
    trouble: BoardError | None = None
    toggles: tuple[int, int] = (0, 0)  # of which opening, and how many

    @property
    def who(self) -> str:
        return self.board.id if self.board and self.board.id else self.port.name

    def send(self, command: str, now: float) -> None:
        if len(self.sent) == 1 and self.board:
            _log.info("%s has not answered `%.20s`: repeating it", self.board, command)
        # Each try has its own number, so a reply says which try it answers, and so when.
        self.sequence = (self.sequence + 1) % 65536
        self.sent = dict(list(self.sent.items())[-15:]) | {self.sequence: now}
        self.sent_at = now
        _log.frame(now, self.who, f"> {self.sequence} {command}")
        self.port.write(framing.encode(framing.COMMAND, self.sequence, command))

    def reply(self, now: float) -> tuple[list[str], float] | None:
        """The words of the awaited reply, if it has come, and when its command was sent."""
        data = self.port.read()
        for line in self.lines.feed(data) if data else ():
            if (frame := framing.decode(framing.REPLY, line)) is None:
                self._log_printed(line)
                continue
            sequence, words = frame
            _log.frame(now, self.who, f"< {sequence} {' '.join(words)}")
            if sequence in self.sent:
                at = self.sent[sequence]
                self.forget()
                return words, at
        if data and not self.board and (keys := self.prompt.answer(data)):
            self.port.write(keys)
        return None

    def nudge(self, now: float) -> None:
        """Try the other level of DTR and RTS, but not for ever: it may not be a board at all."""
        count = self.toggles[1] if self.toggles[0] == self.port.openings else 0
        if now - self.toggled_at > _HANDSHAKE_LINES_S and count < _TOGGLES:
            self.toggled_at, self.toggles = now, (self.port.openings, count + 1)
            self.port.write(b"\x02")  # Or it was left in the raw REPL, which does not echo.
            self.port.toggle_handshake_lines()

    def forget(self) -> None:
        self.sent = {}
        self.sent_at = float("-inf")

    def cause(self) -> BoardError:
        message = "gave no answer. Check its cable and power, or run `ssf flash` on it."
        silent = BoardError(message, Reason.NO_ANSWER)
        return self.port.problem or self.port.other_reader() or self.diagnosis() or silent

    def _log_printed(self, line: bytes) -> None:
        """A traceback, the boot loader's text or a damaged frame. The REPL's echo is left out."""
        if framing.COMMAND not in line and (text := console_text(line.decode(errors="replace"))):
            _log.info("%s printed: %r", self.who, text)

    def diagnosis(self) -> BoardError | None:
        return self.trouble or self.prompt.trouble


class SerialFleet(Fleet):
    def __init__(
        self,
        ports: Iterable[Port],
        clock: Clock,
        more_ports: Callable[[set[str]], Sequence[Port]] | None = None,
        booting: Sequence[str | None] = (),
    ) -> None:
        """`more_ports` opens ports other than the named ones, to look for a replugged board.

        `booting` has an id, or None, for each port whose board was just reset. These are waited for
        even if their port is gone or echoes for now, and are known by that id on any port.
        """
        super().__init__(clock)
        self._endpoints = [_Endpoint(port, clock.now()) for port in ports]
        self._more_ports = more_ports
        self._searched_at = clock.now()
        self._expected = {endpoint: Board(endpoint.port.name) for endpoint in self._endpoints}
        self.boards = list(self._expected.values())
        for board, id in zip(self.boards, booting, strict=False):
            board.id = id
        self.resources.callback(self._close_ports)
        try:
            self._discover(bool(booting))
        except BaseException:
            self.close()
            raise

    def lead_s(self) -> float:
        return 0.5 + 0.01 * len(self.boards)

    @plain_numbers
    def wait(self, seconds: float) -> None:
        until = self.clock.now() + seconds
        while (left := until - self.clock.now()) > 1e-6:
            missing = self._probe()
            self.clock.sleep(min(left, 0.05) if missing else left)

    def each(
        self, script: Callable[[Board], Script[T]], boards: Iterable[Board] | None = None
    ) -> dict[Board, T]:
        chosen = set(self.boards if boards is None else boards)
        results: dict[Board, T] = {}
        conversations = {
            endpoint: Conversation(endpoint.board, script(endpoint.board), results)
            for endpoint in self._endpoints
            if endpoint.board in chosen and endpoint.board and endpoint.board.ok
        }
        for endpoint in conversations:
            endpoint.forget()  # An interrupted conversation may have left a command unanswered.
        heard_at = dict.fromkeys(conversations, self.clock.now())
        while conversations := {
            endpoint: conversation
            for endpoint, conversation in conversations.items()
            if self._serve(endpoint, conversation, heard_at)
        }:
            self.clock.sleep(_STEP_S)
        return {board: results[board] for board in self.boards if board in results}

    def keep(self, boards: list[Board]) -> None:
        """Narrow the fleet to these boards, in this order, and free the others' ports."""
        self.boards, self._expected = boards, {}
        for endpoint in [endpoint for endpoint in self._endpoints if endpoint.board not in boards]:
            endpoint.port.close()
            self._endpoints.remove(endpoint)

    def _serve(
        self, endpoint: _Endpoint, conversation: Conversation[Any], heard_at: dict[_Endpoint, float]
    ) -> bool:
        now = self.clock.now()
        moved = endpoint.port.problem or endpoint.port.openings != endpoint.openings
        if conversation.command and not moved and (reply := endpoint.reply(now)):
            heard_at[endpoint] = now
            conversation.hear(*reply)
        if conversation.command is None:
            if conversation.board.error:
                endpoint.board = None
            return False
        # Both tests, so that a host that was itself held up does not blame the board.
        if moved or (now - heard_at[endpoint] > _GIVE_UP_S and len(endpoint.sent) > 8):
            conversation.board.fail(endpoint.cause())
            endpoint.board = None
            endpoint.forget()
            return False
        if now - endpoint.sent_at > _RETRY_S:
            endpoint.send(conversation.command, now)
        return True

    def _discover(self, booting: bool) -> None:
        until = self.clock.now() + (_BOOT_S if booting else _FIRST_ANSWER_S)
        while self.clock.now() < until:
            missing = self._probe()
            waiting = [endpoint for endpoint in self._endpoints if not endpoint.board]
            hopeful = any(
                not (endpoint.diagnosis() or endpoint.port.problem) for endpoint in waiting
            )
            if not (missing and (booting or hopeful)):
                break
            self.clock.sleep(0.01)
        for endpoint, expected in self._expected.items():
            if not expected.ok:
                expected.fail(endpoint.cause())

    def _probe(self) -> bool:
        """Ask who is on each port that has no known board. Returns whether any board is missing."""
        now = self.clock.now()
        if all(board.ok or board.excluded for board in self.boards):
            return False
        if self._more_ports and now - self._searched_at > 1:
            self._searched_at = now
            found = self._more_ports({endpoint.port.name for endpoint in self._endpoints})
            self._endpoints += [_Endpoint(port, now) for port in found]
        for endpoint in self._endpoints:
            if endpoint.board:
                continue
            if reply := endpoint.reply(now):
                self._bind(endpoint, reply[0])
            elif now - endpoint.sent_at > _PROBE_S:
                endpoint.send("hello", now)
                endpoint.nudge(now)
        return True

    def _bind(self, endpoint: _Endpoint, words: list[str]) -> None:
        endpoint.sent_at = self.clock.now()
        try:
            identity = parse_identity(Reply(words[1:], endpoint.sent_at))
        except BoardError as error:
            endpoint.trouble = error
            return
        board = next((board for board in self.boards if board.id == identity.id), None)
        if board and any(other.board is board for other in self._endpoints):
            endpoint.trouble = BoardError(f"has the same id as {board}. Leave one of them out.")
            return
        board = board or self._expected.get(endpoint)
        if board is None or board.id not in (None, identity.id):
            return  # Some other board: not one of this fleet's.
        endpoint.board, endpoint.openings, endpoint.trouble = board, endpoint.port.openings, None
        endpoint.prompt = ReplDetector()
        board.id, board.identity, board.port = identity.id, identity, endpoint.port.name
        _log.info("found %s: %s", board, identity)
        if not board.excluded:
            board.recover()

    def _close_ports(self) -> None:
        for endpoint in self._endpoints:
            endpoint.port.close()
