"""Boards on byte streams: serial ports, URLs, or a virtual board's console.

One thread serves all ports and never blocks on any. A board that stops answering is marked as
failed and probed in the background. It rejoins the fleet on whichever port it next answers.
"""

from collections.abc import Callable, Iterable, Sequence

from ssf_swarm.arguments import plain_numbers
from ssf_swarm.errors import BoardError
from ssf_swarm.fleet.base import Clock, Fleet
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.control.commands import learn_name, parse_identity
from ssf_swarm.fleet.conversation import Conversation, Reply, Script, T
from ssf_swarm.log import Log

from .endpoint import Endpoint, Port

_STEP_S = 0.002  # How often to poll the ports.
# How long to wait for a first answer. Opening a port resets some boards, and holds others in reset.
_FIRST_ANSWER_S = 6.0
BOOT_S = 15.0  # How long to wait for a board that is known to be booting.

_log = Log(__name__)


class SerialFleet(Fleet):
    def __init__(
        self,
        ports: Iterable[Port],
        clock: Clock,
        more_ports: Callable[[set[str]], Sequence[Port]] | None = None,
        booting: Sequence[str | None] = (),
        boot_s: float = BOOT_S,
    ) -> None:
        """`more_ports` opens ports other than the named ones, to look for a replugged board.

        `booting` is for boards that were just reset, and gives each port's board id, or None. The
        fleet waits `boot_s` for them, even while a port is missing or at the REPL, and recognises
        each by its id on any port.
        """
        super().__init__(clock)
        self._endpoints = [Endpoint(port, clock.now()) for port in ports]
        self._more_ports = more_ports
        self._searched_at = clock.now()
        self._expected = {endpoint: Board(endpoint.port.name) for endpoint in self._endpoints}
        self.boards = list(self._expected.values())
        for board, id in zip(self.boards, booting, strict=False):
            board.id = id
        self.resources.callback(self._close_ports)
        try:
            self._discover(boot_s if booting else None)
            self.each(learn_name)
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
            endpoint.abandon()  # An interrupted conversation may have left a command unanswered.
        while conversations := {
            endpoint: conversation
            for endpoint, conversation in conversations.items()
            if endpoint.serve(conversation, self.clock.now())
        }:
            self.clock.sleep(_STEP_S)
        return {board: results[board] for board in self.boards if board in results}

    def keep(self, boards: list[Board]) -> None:
        super().keep(boards)
        self._expected = {}
        for endpoint in [endpoint for endpoint in self._endpoints if endpoint.board not in boards]:
            endpoint.port.close()
            self._endpoints.remove(endpoint)

    def _discover(self, boot_s: float | None) -> None:
        """Wait until every port has answered, or has shown that it will not."""
        began = self.clock.now()

        def may_answer(endpoint: Endpoint) -> bool:
            now = self.clock.now()
            booting_since = endpoint.boot_began_at
            if boot_s is not None:
                return now < began + boot_s
            until = began + _FIRST_ANSWER_S if booting_since is None else booting_since + BOOT_S
            return now < until and not (endpoint.diagnosis() or endpoint.port.problem)

        while self._probe() and any(may_answer(it) for it in self._endpoints if not it.board):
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
            self._endpoints += [Endpoint(port, now) for port in found]
        for endpoint in self._endpoints:
            if not endpoint.board and (words := endpoint.probe(now)):
                self._bind(endpoint, words)
        return True

    def _bind(self, endpoint: Endpoint, words: list[str]) -> None:
        try:
            identity = parse_identity(Reply(words[1:], self.clock.now()))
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
        endpoint.bind(board)
        board.id = identity.id
        board.identity = identity
        board.port = endpoint.port.name
        _log.info("found %s: %s", board, identity)
        if not board.excluded:
            board.recover()

    def _close_ports(self) -> None:
        for endpoint in self._endpoints:
            endpoint.port.close()
