"""Updates boards that already run the firmware to this host's build, by cable or by air.

A pass sends each board what it lacks, orders a test boot, and keeps the build on the boards that
answer. Any other board goes back to its old build by itself. Passes repeat until one finds nothing
to do, so the next pass finishes whatever a broken link or a power cut interrupted.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from ssf_node import settings
from ssf_node.modes import RUNNING
from ssf_node.ota import IN_TEST_BOOT, ROLLED_BACK, SETTLED
from ssf_swarm.arguments import plain_numbers
from ssf_swarm.errors import BoardError, InputError, Reason
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.control import commands, configuration
from ssf_swarm.fleet.conversation import Script, T
from ssf_swarm.fleet.errors import BadReply, Refused
from ssf_swarm.progress import Progress, quietly
from ssf_swarm.protocols.base import Protocol
from ssf_swarm.protocols.registry import Named, find
from ssf_swarm.theory.problem import check_range

from . import ota_board
from .bundle import Bundle, firmware
from .flash import Flashed
from .hook import hook_source

_TOO_OLD = "has firmware too old for an update. Run `ssf flash` on it once, by cable."
_PASSES = 5  # Two if all goes well: one to send and test, and one to see that it is done.
# Give up after this many test boots that fail with no exception. One may be only a power cut, or a
# delay on the host.
_SILENT_FAILURES = 2
_BOOT_S = 2.0  # How often to poll boards that are restarting.
_TEST_BOOT_S = 25.0  # A board that compiles source files takes many seconds to boot.
_TEST_BOOT_ROUNDS = 3  # A test boot also allows time for connecting to every board this often.
_ROLLBACK_S = 25.0  # Time for the watchdog to reset a board, and for its old build to boot.
_SENDING = 0.9  # The share of a board's progress bar that sending files takes.


@plain_numbers
def update(
    fleet: Fleet,
    *,
    hook: str | Path | None = None,
    protocol: Named | None = None,
    m: int | None = None,
    progress: Progress = quietly,
) -> list[Flashed]:
    """Bring boards to this host's build, and perhaps give them a hook and a protocol.

    Only files that differ are sent, and each board runs them at once. A board that does not boot
    and answer goes back to its old build. Settings and the key are kept. A board that fails does
    not hold up the rest, and its `error` says why.

    `m` is the protocol's window size. By default each board keeps its own.
    """
    source = None if hook is None else hook_source(hook)
    chosen = self_starting(protocol, m)
    return Updater(fleet, firmware(), source, chosen, progress, m).run()


def self_starting(named: Named | None, m: int | None = None) -> Protocol | None:
    """Find and check a protocol. Raises InputError if it needs all boards to start together."""
    if named is None:
        if m is not None:
            raise InputError("--m is the window size of a --protocol. Give that too.")
        return None
    protocol = find(named)
    if m is not None:
        check_range("m", m, 1, settings.MAX_M)
        protocol.settle_m(m)
    protocol.check(m)
    if not protocol.starts_alone:
        raise InputError(f"{protocol.title} needs a start that all boards share. Use `ssf run`.")
    return protocol


class Updater:
    def __init__(
        self,
        fleet: Fleet,
        bundle: Bundle,
        hook: bytes | None = None,
        protocol: Protocol | None = None,
        progress: Progress = quietly,
        m: int | None = None,
    ) -> None:
        self._m = m
        self._fleet = fleet
        self._protocol = protocol
        self._progress = progress
        self._outcomes = {board: Flashed(board) for board in fleet.boards}
        met = [board for board in fleet.boards if board.identity and not board.excluded]
        self._causes = {
            board: BoardError(_TOO_OLD, Reason.FIRMWARE_TOO_OLD)
            for board in met
            if not board.can("update")
        }
        """By board, the failures that another pass would not fix."""
        self._left = {
            board: ota_board.BoardUpdate(board, bundle, hook)
            for board in met
            if board.can("update")
        }
        self._tried = Counter[Board]()
        self._hook_errors: dict[Board, str] = {}
        self._silent_failures: Counter[Board] = Counter()
        # Read `round_s` now, before slow file transfers inflate its estimate.
        self._test_boot_s = _TEST_BOOT_S + _TEST_BOOT_ROUNDS * fleet.round_s()

    def run(self) -> list[Flashed]:
        for passes_left in reversed(range(_PASSES)):
            for board in list(self._left):
                if board.failure and board.reason is Reason.TOO_SLOW:
                    self._causes[board] = board.failure
                    del self._left[board]
            until = self._fleet.clock.now() + _ROLLBACK_S
            while any(board.error for board in self._left) and self._fleet.clock.now() < until:
                self._fleet.wait(_BOOT_S)  # By cable, a board that answers loses its error.
                if not self._fleet.answers_while_running:
                    break
            staged = [board for board, due in self._each(self._stage, self._left).items() if due]
            if staged and passes_left:
                self._test_boot(staged)
        for board in self._left:
            if not board.error:
                board.fail("keeps losing its update. Check its power, and update again.")
        for board, cause in self._causes.items():
            board.fail(cause)
        for board in self._outcomes:
            board.hook = None  # What was read of it may no longer hold.
        return list(self._outcomes.values())

    def _each(
        self, script: Callable[[Board], Script[T]], boards: Iterable[Board]
    ) -> dict[Board, T | None]:
        """Like `Fleet.each`. A script's BoardError ends the update; a broken link does not."""

        def ending_on_refusal(board: Board) -> Script[T | None]:
            try:
                return (yield from script(board))
            except BoardError as error:
                self._causes[board] = error
                del self._left[board]
            with suppress(Refused):
                yield from ota_board.tidy(board)  # Its flash may be full of what was sent.
            return None

        return self._fleet.each(
            ending_on_refusal, [board for board in boards if board in self._left]
        )

    def _stage(self, board: Board) -> Script[bool]:
        """Send the board what it lacks, and return whether it needs a test boot.

        If it does not, finish its update.
        """
        label = str(board)
        outcome = self._outcomes[board]
        board_update = self._left[board]
        if (
            yield from board_update.stage(lambda share: self._progress(label, _SENDING * share, 1))
        ):
            return True
        outcome.changed |= board in self._tried
        if self._protocol:
            yield from self._give_protocol(outcome, self._protocol)
        yield from ota_board.tidy(board)
        self._progress(label, 1, 1)
        del self._left[board]
        return False

    def _give_protocol(self, outcome: Flashed, protocol: Protocol) -> Script[None]:
        stored = yield from configuration.read_settings()
        try:
            wanted = settings.decode(stored) if stored else settings.Settings()
        except ValueError as error:
            raise BadReply(str(error)) from error
        with suppress(InputError):  # Keep the board's m, unless the protocol sets its own.
            wanted.m = protocol.settle_m(self._m) or wanted.m
        try:
            protocol.check(wanted.m)
        except InputError as error:
            message = f"has m = {wanted.m}. Give --m, since that fails at {error}"
            raise BoardError(message, Reason.USER_CODE_RAISED) from error
        if (yield from configuration.holds_another(protocol, wanted)):
            for tag in (settings.PARAMETERS, settings.SENSOR, settings.H):
                wanted.options.pop(tag, None)
        if wanted.m < max(wanted.h(), len(self._fleet.boards) - 1):  # A frame can fill its window.
            wanted.options[settings.H] = bytes([min(wanted.m, wanted.h() or wanted.m)])
        differed = yield from configuration.configure(
            outcome.board, protocol, lambda *_: wanted.encode()
        )
        outcome.changed |= differed
        if outcome.changed or (yield from commands.status()).mode != RUNNING:
            yield "update run"
            yield from configuration.check_no_fault(protocol)

    def _test_boot(self, boards: list[Board]) -> None:
        fleet = self._fleet
        # Double the time limit at each retry, since a board with slow flash may need longer.
        again = 2 ** max(self._tried[board] for board in boards)
        seconds = math.ceil(again * self._test_boot_s)
        self._tried.update(boards)
        begun = self._each(lambda board: self._begin(board, seconds), boards)
        boots = {board: boot for board, boot in begun.items() if boot is not None}
        until = fleet.clock.now() + seconds + _ROLLBACK_S
        while boots and fleet.clock.now() < until:
            fleet.wait(_BOOT_S)
            over = self._each(lambda board: self._check_test_boot(board, boots[board]), boots)
            for board in [board for board in boots if over.get(board) or board not in self._left]:
                del boots[board]

    def _begin(self, board: Board, seconds: int) -> Script[int | None]:
        try:
            return (yield from self._left[board].begin_test_boot(seconds))
        except Refused as refusal:
            if refusal.reason is not Reason.DIGEST_DIFFERS:
                raise
            yield from ota_board.tidy(board)  # The files differ from those sent: start again.
            return None

    def _check_test_boot(self, board: Board, boot_before: int) -> Script[bool]:
        """Returns whether the board's test boot is over."""
        board_update = self._left[board]
        now = yield from ota_board.ota_state(board)
        if now.boot == boot_before:
            return False
        if now.phase == IN_TEST_BOOT:
            status = yield from commands.status()
            if status.boot != now.boot:
                return False
            if board_update.brings_hook and status.hook_failed:
                where = f" in {status.error.fault}" if status.error else ""
                self._hook_errors[board] = f"had a hook that raised{where}"
                yield from commands.reboot()
                return False
            self._outcomes[board].backups += yield from board_update.keep()
        elif now.phase == SETTLED and not board.can("steps"):
            # 0.1.0 firmware hashes the whole build in one command, which its watchdog cut off.
            self._silent_failures[board] += 1
            if self._silent_failures[board] >= _SILENT_FAILURES:
                raise BoardError(
                    "is too slow to check a build within its watchdog's time. Flash it by cable.",
                    Reason.TOO_SLOW,
                )
        elif now.phase == ROLLED_BACK:
            self._silent_failures[board] += 1
            cause = self._hook_errors.get(board, now.cause)
            raised = now.raised or board in self._hook_errors
            if raised or self._silent_failures[board] >= _SILENT_FAILURES:
                raise BoardError(
                    f"went back to build {now.build} as it was: the update "
                    f"{cause or 'hung, or lost power'}. Mend that, and update again.",
                    Reason.ROLLED_BACK,
                )
        return True
