"""The host's end of one port: it sends a command, repeats it, and finds its reply among the noise.

A line can be lost, so a command is repeated at growing intervals. A repeat has the same sequence
number, by which the board knows not to execute it again.
"""

import math
from dataclasses import dataclass, field
from typing import Any, Protocol

from ssf_node import framing
from ssf_swarm.errors import BoardError, Reason
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.conversation import COMMAND_S, Conversation
from ssf_swarm.log import Log, console_text

from .repl_detect import ReplDetector

_PROBE_S = 0.5  # How often to send `hello` to a port whose board is not known.

_REPEAT_S = (0.25, 1.0)  # The least and the most time before a repeat.
# A slow command is not repeated after this long. If it made the watchdog reset the board, a later
# repeat would run it again.
_LAST_REPEAT_S = 6.0
_REBOOT_S = 3.0  # Extra time after a slow command, for a board that was reset to boot.
# At most this much of the gap between two polls counts towards a time-out. The rest is the host's
# own delay, and no fault of the board.
_MOST_GAP_S = 0.1
_HANDSHAKE_LINES_S = 2.0  # How often to toggle DTR and RTS on a port that does not answer.
_TOGGLES = 4
_ESP32_BOOTS = b"rst:0x"  # An ESP32's boot loader prints this.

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
        """An error to report if another program reads the port too, or else None."""

    def toggle_handshake_lines(self) -> None: ...

    def close(self) -> None: ...


@dataclass
class _Outstanding:
    """A command that awaits its reply."""

    looked_at: float
    repeat_s: float
    waited_s: float = 0.0
    due_s: float = 0.0
    sent: dict[int, float] = field(default_factory=dict)
    """By sequence number, when the command was first sent under that number."""


class Endpoint:
    def __init__(self, port: Port, now: float) -> None:
        self.port = port
        self.board: Board | None = None
        self.trouble: BoardError | None = None
        self.boot_began_at: float | None = None
        self._openings = self._sequence = 0
        self._lines = framing.Lines()
        self._repl = ReplDetector()
        self._request: _Outstanding | None = None
        self._probes: list[int] = []
        self._probed_at = -math.inf
        self._pace_s = 0.0  # How long the last reply took.
        # `_toggles` is the port's `openings` at the last toggle, and the toggles in that opening.
        self._toggled_at = now
        self._toggles = (0, 0)

    def bind(self, board: Board) -> None:
        self.board = board
        self._openings = self.port.openings
        self.trouble = None
        self._repl = ReplDetector()
        self.boot_began_at = None

    def abandon(self) -> None:
        """Wait no longer for the reply to a command that was sent."""
        self._request = None

    def serve(self, conversation: Conversation[Any], now: float) -> bool:
        """Read replies, and send or repeat a command. Returns whether the conversation goes on."""
        unanswered = conversation.unanswered
        if unanswered and (self.port.problem or self.port.openings != self._openings):
            conversation.board.fail(self.cause())
        elif unanswered:
            if data := self.port.read():
                self._hear(conversation, data, now)
            if unanswered and not self._is_waiting(now):
                self._ask(conversation, unanswered[0], now)
        if conversation.board.error:
            self.board = self._request = None
        return bool(unanswered and self.board)

    def probe(self, now: float) -> list[str] | None:
        """Send `hello` if one is due. Returns the words of a reply to it, if one has arrived."""
        for sequence, words in self._replies(self.port.read(), now):
            if sequence in self._probes:
                self._probes = []
                self._probed_at = now
                return words
        if now - self._probed_at > _PROBE_S:
            self._say_hello(now)
            self._toggle_handshake_lines(now)
        return None

    def cause(self, verb: str = "") -> BoardError:
        """The most specific error that explains why nothing answers on this port."""
        asked = f" to `{verb}`" if verb else ""
        message = f"gave no answer{asked}. Check its cable and power, or run `ssf flash` on it"
        message += "." if verb else ", after `ssf install` if it is new."
        silent = BoardError(message, Reason.NO_ANSWER)
        return self.port.problem or self.port.other_reader() or self.diagnosis() or silent

    def diagnosis(self) -> BoardError | None:
        return self.trouble or self._repl.trouble

    def _hear(self, conversation: Conversation[Any], data: bytes, now: float) -> None:
        for sequence, words in self._replies(data, now):
            if (request := self._request) and sequence in request.sent:
                self._request = None
                self._probes = []
                self._pace_s = request.waited_s
                conversation.hear(words, request.sent[sequence])
            elif request and sequence in self._probes:
                self._request = None
                self._probes = []
                conversation.stall()

    def _is_waiting(self, now: float) -> bool:
        """Whether a command has been sent, and it is too early to repeat it or to give up."""
        if not (request := self._request):
            return False
        gap_s = now - request.looked_at
        request.waited_s += gap_s if gap_s < _MOST_GAP_S else _MOST_GAP_S
        request.looked_at = now
        return request.waited_s < request.due_s and request.waited_s < COMMAND_S

    def _ask(self, conversation: Conversation[Any], command: str, now: float) -> None:
        if not (request := self._request):
            first_s = min(max(_REPEAT_S[0], 2 * self._pace_s), _REPEAT_S[1])
            request = self._request = _Outstanding(now, first_s)
        board = conversation.board
        slow = conversation.is_slow
        if request.waited_s > COMMAND_S + _REBOOT_S * slow:
            board.fail(self.cause(conversation.verb))
        elif request.waited_s > COMMAND_S:
            # A reply to `hello` shows that the board is there, and the command took too long.
            if now - self._probed_at > _PROBE_S:
                self._say_hello(now)
        elif request.due_s <= request.waited_s < (_LAST_REPEAT_S if slow else COMMAND_S):
            if request.sent:
                board.retries += not slow
                _log.info("%s has not answered `%s`: repeating it", board, conversation.verb)
            # A command that reads the clock gets a new sequence number at each try, so that the
            # reply can be matched to the time at which that try was sent.
            fresh = not request.sent or conversation.verb in framing.READ_THE_CLOCK
            sequence = self._next_sequence() if fresh else next(iter(request.sent))
            request.sent.setdefault(sequence, now)
            self._write(sequence, command, now)
            # 0.1.0 firmware executes every repeat, and replies only once it has read them all.
            once = slow and not board.can("steps")
            request.due_s = math.inf if once else request.waited_s + request.repeat_s
            request.repeat_s = min(2 * request.repeat_s, _REPEAT_S[1])

    def _say_hello(self, now: float) -> None:
        self._probes = [*self._probes[-15:], self._next_sequence()]
        self._probed_at = now
        self._write(self._sequence, "hello", now)

    def _next_sequence(self) -> int:
        self._sequence = self._sequence % 65535 + 1
        return self._sequence

    def _write(self, sequence: int, command: str, now: float) -> None:
        _log.frame(now, self._who, f"> {sequence} {command}")
        self.port.write(framing.encode(framing.COMMAND, sequence, command))

    def _replies(self, data: bytes, now: float) -> list[tuple[int, list[str]]]:
        if not data:
            return []
        frames = []
        for line in self._lines.feed(data):
            if frame := framing.decode(framing.REPLY, line):
                _log.frame(now, self._who, f"< {frame[0]} {' '.join(frame[1])}")
                frames.append(frame)
            elif framing.COMMAND not in line:  # A line with a command is the REPL's echo.
                self._note_printed(line, now)
        if not self.board and (keys := self._repl.answer(data)):
            self.port.write(keys)
        return frames

    def _note_printed(self, line: bytes, now: float) -> None:
        """Log a line that is not a frame: a traceback, boot loader text, or a damaged frame."""
        if _ESP32_BOOTS in line and self.boot_began_at is None:
            self.boot_began_at = now
        if text := console_text(line.decode(errors="replace")):
            _log.info("%s printed: %r", self._who, text)

    def _toggle_handshake_lines(self, now: float) -> None:
        """Try the other level of DTR and RTS, only a few times: the device may not be a board."""
        count = self._toggles[1] if self._toggles[0] == self.port.openings else 0
        if now - self._toggled_at > _HANDSHAKE_LINES_S and count < _TOGGLES:
            self._toggled_at = now
            self._toggles = (self.port.openings, count + 1)
            self.port.write(b"\x02")  # Ctrl-B, for a board in the raw REPL, which does not echo.
            if self.boot_began_at is None:  # A board that is booting must not be held in reset.
                self.port.toggle_handshake_lines()

    @property
    def _who(self) -> str:
        return self.board.id if self.board and self.board.id else self.port.name
