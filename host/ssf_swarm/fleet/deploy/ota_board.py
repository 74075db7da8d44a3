"""Conversations that move one board to another build. See protocol_spec/update.md."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from hashlib import sha256

from ssf_node import ota
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.chips import family
from ssf_swarm.fleet.control import commands
from ssf_swarm.fleet.control.files import digests, put_file
from ssf_swarm.fleet.control.replies import UpdateStatus
from ssf_swarm.fleet.conversation import Script, pipeline
from ssf_swarm.fleet.errors import BadReply, Refused, room_for

from .bundle import Bundle

_MOST_STEPS = 500  # The most repeats of one stepwise command: far more than a board has files.


@dataclass(frozen=True)
class OtaState:
    build: str
    boot: int
    phase: int
    cause: str
    """Why the board's last test boot failed. Empty if the board recorded no cause."""

    @property
    def raised(self) -> bool:
        """Whether an exception ended the last test boot. The board's `main.py` writes this word."""
        return self.cause.startswith("raised ")


def ota_state(board: Board) -> Script[OtaState]:
    """Read the board's update state, and refresh `board.identity`."""
    status = (yield "update state").read(UpdateStatus)
    # Read the build after the phase, so that a reboot in between cannot pair a test boot with the
    # old build.
    board.identity = identity = yield from commands.identify()
    return OtaState(identity.build, status.boot, status.phase, " ".join(status.cause))


def tidy(board: Board, sparing: str = ota.NONE) -> Script[None]:
    """Remove the builds that the board can no longer boot, and files that were only half sent."""
    for _ in range(_MOST_STEPS):
        if (yield from _in_steps(board, f"tidy {sparing}")) == ["0"]:
            return


def _in_steps(board: Board, command: str) -> Script[list[str]]:
    """Run a long `update` command in short steps, and return the words of its result.

    0.1.0 firmware has no steps, and does all the work in one command.
    """
    if not board.can("steps"):
        return (yield f"update {command}").words
    for _ in range(_MOST_STEPS):
        if (words := (yield f"update step {command}").words)[:1] != ["more"]:
            return words[1:]
    raise BadReply("an update's work never ends")


class BoardUpdate:
    """The update of one board to a build and, optionally, a hook."""

    def __init__(self, board: Board, bundle: Bundle, hook: bytes | None) -> None:
        self.board = board
        self.build = bundle.build
        self._folder = f"{ota.package(bundle.build)}/"
        self._modules = {
            name: data for name, data in bundle.modules.items() if name.startswith(self._folder)
        }
        self._build_digest = ota.build_digest(
            (name, _sha(data)) for name, data in sorted(self._modules.items())
        )
        self._hook = hook
        self.brings_hook = False

    def stage(self, done: Callable[[float], None]) -> Script[bool]:
        """Put on the board whatever it lacks. Returns whether that calls for a test boot."""
        now = yield from ota_state(self.board)
        # The running build needs no check: its name is a hash of its files, which were verified
        # before it first ran.
        stale = {} if now.build == self.build else (yield from _lacking(self._modules))
        hooks = {} if self._hook is None else {ota.HOOK: self._hook}
        self.brings_hook = bool((yield from _lacking(hooks)))
        if self._hook == b"" and self.board.hook and not self.board.hook.present:
            self.brings_hook = False  # An empty hook removes one, and there is none.
        current = now.build == self.build and now.phase != ota.IN_TEST_BOOT
        if current and not self.brings_hook:
            return False
        yield from commands.stop()  # A robot would drive out of range.
        yield from tidy(self.board, self.build)
        whole = [*stale.values(), *hooks.values()]
        if now.build != self.build:
            stale = yield from self._reuse(stale, now.build)
        if self.brings_hook:
            stale[ota.NEXT_HOOK] = hooks[ota.HOOK]
        total = sum(map(len, stale.values()))
        sent = 0
        with room_for("the update", map(len, whole)):
            for name, data in stale.items():
                yield from put_file(name, data)
                done((sent := sent + len(data)) / max(1, total))
        return True

    def begin_test_boot(self, seconds: int) -> Script[int]:
        """Order a test boot. Returns the board's boot number from before the reset."""
        boot = (yield from commands.status()).boot
        hook = _sha(self._hook or b"") if self.brings_hook else ota.NONE
        seconds = min(seconds * _timer_speed(self.board), ota.MAX_TEST_BOOT_S)
        order = f"{boot} {self.build} {self._build_digest} {hook} {seconds}"
        yield from _in_steps(self.board, f"try {order}")
        return boot

    def keep(self) -> Script[list[str]]:
        """Make the tested build permanent. Returns the names of any backups of the user's files."""
        return (yield from _in_steps(self.board, f"keep {self.build}"))

    def _reuse(self, stale: dict[str, bytes], running: str) -> Script[dict[str, bytes]]:
        """Have the board copy unchanged modules from its running build. Returns those to send."""
        folder = f"{ota.package(running)}/"
        old = {name.replace(self._folder, folder): data for name, data in stale.items()}
        differing = yield from _lacking(old)
        same = [name.removeprefix(folder) for name in old if name not in differing]
        try:
            yield from pipeline(f"update copy {self.build} {name}" for name in same)
        except Refused:
            return (yield from _lacking(stale))
        return {name.replace(folder, self._folder): data for name, data in differing.items()}


def _timer_speed(board: Board) -> int:
    """How much too fast the board's timers run: 2 on an ESP32-C6 before MicroPython 1.26."""
    if not board.identity or family(board.identity.chip) != "esp32c6":
        return 1
    return 2 if [int(n) for n in re.findall(r"\d+", board.identity.micropython)] < [1, 26] else 1


def _lacking(files: dict[str, bytes]) -> Script[dict[str, bytes]]:
    held = yield from digests(list(files))
    return {name: data for name, data in files.items() if held[name] != _sha(data)}


def _sha(data: bytes) -> str:
    return sha256(data).hexdigest()
