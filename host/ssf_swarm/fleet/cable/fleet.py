"""Boards on byte streams: serial ports, URLs, or a virtual board's console.

One thread serves all ports and never blocks on any. A board that falls silent is set aside, hailed
in the background, and taken back on whichever port it next answers.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from ssf_node import framing
from ssf_swarm.arguments import plain_numbers
from ssf_swarm.errors import BoardError
from ssf_swarm.fleet.base import Board, Clock, Conversation, Fleet, Script, T
from ssf_swarm.fleet.control.commands import parse_identity

from .repl_detect import Prompt

_STEP_S = 0.002
_RETRY_S = 0.25
_GIVE_UP_S = 3.0
_HAIL_S = 0.5
_HANDSHAKE_LINES_S = 2.0
_TOGGLES = 4
_FIRST_ANSWER_S = 6.0  # Opening a port resets some boards, and holds others in reset.
_BOOT_S = 15.0


class Port(Protocol):
    """A lossy byte stream that never blocks and never raises."""

    name: str
    problem: str | None
    """Why the port is not open, if it is not."""
    openings: int
    """Goes up each time the port is opened: another board may then be on it."""

    def read(self) -> bytes: ...

    def write(self, data: bytes) -> None: ...

    def rival(self) -> str | None:
        """A complaint, if another program reads the port too."""

    def toggle_handshake_lines(self) -> None: ...

    def close(self) -> None: ...


@dataclass(eq=False)
class _Line:
    """A port, and the one command that may be awaiting its reply there."""

    port: Port
    toggled_at: float
    board: Board | None = None
    openings: int = 0
    lines: framing.Lines = field(default_factory=framing.Lines)
    prompt: Prompt = field(default_factory=Prompt)
    sequence: int = 0
    sent: dict[int, float] = field(default_factory=dict)
    sent_at: float = float("-inf")
    trouble: str | None = None
    toggles: tuple[int, int] = (0, 0)  # of which opening, and how many

    def send(self, command: str, now: float) -> None:
        # Each try has its own number, so a reply says which try it answers, and so when.
        self.sequence = (self.sequence + 1) % 65536
        self.sent = dict(list(self.sent.items())[-15:]) | {self.sequence: now}
        self.sent_at = now
        self.port.write(framing.encode(framing.COMMAND, self.sequence, command))

    def reply(self) -> tuple[list[str], float] | None:
        data = self.port.read()
        for line in self.lines.feed(data) if data else ():
            frame = framing.decode(framing.REPLY, line)
            if frame and frame[0] in self.sent:
                at = self.sent[frame[0]]
                self.forget()
                return frame[1], at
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

    def cause(self) -> str:
        silent = "gave no answer. Check its cable and power, or run `ssf flash` on it."
        return self.port.problem or self.port.rival() or self.verdict() or silent

    def verdict(self) -> str | None:
        return self.trouble or self.prompt.trouble


class WiredFleet(Fleet):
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
        self._lines = [_Line(port, clock.now()) for port in ports]
        self._more_ports = more_ports
        self._searched_at = clock.now()
        self._seats = {line: Board(line.port.name) for line in self._lines}
        self.boards = list(self._seats.values())
        for board, id in zip(self.boards, booting, strict=False):
            board.id = id
        self.resources.callback(self._close_ports)
        try:
            self._meet(bool(booting))
        except BaseException:
            self.close()
            raise

    def lead_s(self) -> float:
        return 0.5 + 0.01 * len(self.boards)

    @plain_numbers
    def wait(self, seconds: float) -> None:
        until = self.clock.now() + seconds
        while (left := until - self.clock.now()) > 1e-6:
            missing = self._hail()
            self.clock.sleep(min(left, 0.05) if missing else left)

    def each(
        self, script: Callable[[Board], Script[T]], boards: Iterable[Board] | None = None
    ) -> dict[Board, T]:
        chosen = set(self.boards if boards is None else boards)
        results: dict[Board, T] = {}
        talks = {
            line: Conversation(line.board, script(line.board), results)
            for line in self._lines
            if line.board in chosen and line.board and line.board.ok
        }
        for line in talks:
            line.forget()  # An interrupted conversation may have left a command unanswered.
        heard_at = dict.fromkeys(talks, self.clock.now())
        while talks := {
            line: talk for line, talk in talks.items() if self._serve(line, talk, heard_at)
        }:
            self.clock.sleep(_STEP_S)
        return {board: results[board] for board in self.boards if board in results}

    def keep(self, boards: list[Board]) -> None:
        """Narrow the fleet to these boards, in this order, and free the others' ports."""
        self.boards, self._seats = boards, {}
        for line in [line for line in self._lines if line.board not in boards]:
            line.port.close()
            self._lines.remove(line)

    def _serve(self, line: _Line, talk: Conversation[Any], heard_at: dict[_Line, float]) -> bool:
        now = self.clock.now()
        moved = line.port.problem or line.port.openings != line.openings
        if talk.command and not moved and (reply := line.reply()):
            heard_at[line] = now
            talk.hear(*reply)
        if talk.command is None:
            if talk.board.error:
                line.board = None
            return False
        # Both tests, so that a host that was itself held up does not blame the board.
        if moved or (now - heard_at[line] > _GIVE_UP_S and len(line.sent) > 8):
            talk.board.fail(line.cause())
            line.board = None
            line.forget()
            return False
        if now - line.sent_at > _RETRY_S:
            line.send(talk.command, now)
        return True

    def _meet(self, booting: bool) -> None:
        until = self.clock.now() + (_BOOT_S if booting else _FIRST_ANSWER_S)
        while self.clock.now() < until:
            missing = self._hail()
            waiting = [line for line in self._lines if not line.board]
            hopeful = any(not (line.verdict() or line.port.problem) for line in waiting)
            if not (missing and (booting or hopeful)):
                break
            self.clock.sleep(0.01)
        for line, seat in self._seats.items():
            if not seat.ok:
                seat.fail(line.cause())

    def _hail(self) -> bool:
        """Ask who is on each port that has no known board. Returns whether any board is missing."""
        now = self.clock.now()
        if all(board.ok or board.excluded for board in self.boards):
            return False
        if self._more_ports and now - self._searched_at > 1:
            self._searched_at = now
            found = self._more_ports({line.port.name for line in self._lines})
            self._lines += [_Line(port, now) for port in found]
        for line in self._lines:
            if line.board:
                continue
            if reply := line.reply():
                self._seat(line, reply[0])
            elif now - line.sent_at > _HAIL_S:
                line.send("hello", now)
                line.nudge(now)
        return True

    def _seat(self, line: _Line, words: list[str]) -> None:
        line.sent_at = self.clock.now()
        try:
            identity = parse_identity(words[1:])
        except BoardError as error:
            line.trouble = str(error)
            return
        except (ValueError, IndexError):
            return
        board = next((board for board in self.boards if board.id == identity.id), None)
        if board and any(other.board is board for other in self._lines):
            line.trouble = f"has the same id as {board}. Leave one of them out."
            return
        board = board or self._seats.get(line)
        if board is None or board.id not in (None, identity.id):
            return  # Some other board: not one of this fleet's.
        line.board, line.openings, line.trouble = board, line.port.openings, None
        line.prompt = Prompt()
        board.id, board.identity, board.port = identity.id, identity, line.port.name
        if not board.excluded:
            board.error = None

    def _close_ports(self) -> None:
        for line in self._lines:
            line.port.close()
