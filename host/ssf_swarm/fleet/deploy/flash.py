"""Installing the firmware by cable, so that a board always holds one whole build.

A build is copied to a folder of its own and checked by hash. Renaming `main.py`, which names that
folder, is then the single step that switches to it. Settings are never touched, and a user's file
that is in the way is kept under another name.
"""

import hashlib
import math
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import urlsplit

from ssf_node.auth import KEY_SIZE
from ssf_node.node import KEY_FILE
from ssf_node.ota import FAILED, TEST_BOOT_ORDER
from ssf_node.settings import USERS_FILE
from ssf_node.store import ERROR_FILE, IDLE_FILE, NAME_FILE, RESETS_FILE
from ssf_node.transfer import PART
from ssf_swarm.errors import BoardError, Reason, warn
from ssf_swarm.fleet.base import WallClock
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.cable.fleet import BOOT_S, SerialFleet
from ssf_swarm.fleet.cable.ports import NewPorts, SerialPort, likely_ports
from ssf_swarm.log import Log
from ssf_swarm.progress import Progress, quietly
from ssf_swarm.protocols.user import micropython

from .bundle import BUILDS, HOOK_FILE, Bundle, firmware, write_files
from .hook import hook_source
from .key import ensure_key
from .mpremote import FEED, Mpremote
from .raw_repl import INSTALL_MICROPYTHON

_WRITTEN_BY_FIRMWARE = (
    "ssf_settings",
    "ssf_settings.last",
    USERS_FILE,
    ERROR_FILE,
    NAME_FILE,
    IDLE_FILE,
    RESETS_FILE,
    PART,
    TEST_BOOT_ORDER,
    FAILED,
)
_OUR_FILES = ("main.py", KEY_FILE, HOOK_FILE, *_WRITTEN_BY_FIRMWARE)
_FILES_A_CONNECTION = 25  # Files per mpremote run. More saves time; fewer makes a retry cheaper.
_SPARE_BLOCKS = 4  # For the settings, and for littlefs to copy on write.
_BOOT_SHARE = 0.25  # The wait for a boot grows by this share of the time that flashing took.
_STEPS = 8  # The length of a board's progress bar.


_log = Log(__name__)


@dataclass
class Flashed:
    board: Board
    changed: bool = False
    backups: list[str] = field(default_factory=list)
    """The names of the backups that were made, on the board, of the user's files."""

    def summary(self) -> dict[str, Any]:
        return self.board.summary() | {"changed": self.changed, "backups": self.backups}


def flash(
    boards: list[Board],
    *,
    hook: str | Path | None = None,
    progress: Progress = quietly,
) -> list[Flashed]:
    """Install the firmware, the swarm key and perhaps a user hook on all these boards at once.

    It asks for no confirmation: a caller that wants one can list the boards with `devices`. A board
    that fails does not hold up the rest, and its `error` says why.
    """
    files = {} if hook is None else {HOOK_FILE: hook_source(hook)}
    files[KEY_FILE] = ensure_key()
    bundle = firmware()
    cancelled = threading.Event()
    outcomes = [Flashed(board) for board in boards]
    for board in boards:
        if urlsplit(board.port).hostname not in (None, "localhost", "127.0.0.1", "::1"):
            warn(f"{board.port} is not encrypted, and the swarm key goes over it.")

    def install(outcome: Flashed, remote: Mpremote) -> bool:
        _install(outcome, remote, bundle, files, lambda done: progress(remote.port, done, _STEPS))
        return True

    def restart(
        chosen: list[Flashed], prepare: Callable[[Flashed, Mpremote], bool]
    ) -> list[Flashed]:
        """Prepare and reset each board. Returns those that did not boot the build."""

        def one(outcome: Flashed) -> bool:
            board = outcome.board
            remote = Mpremote(outcome.board.port, cancelled)
            try:
                remote.take()
                prepared = prepare(outcome, remote)
                board.id = remote.reset() or board.id
            except BoardError as error:
                board.fail(error)
                return False
            return prepared

        more_ports = NewPorts(likely_ports())
        began = time.monotonic()
        reset = [it for it, done in zip(chosen, pool.map(one, chosen), strict=True) if done]
        # A boot reads most of the build, so a board that was slow to flash is slow to boot.
        boot_s = BOOT_S + _BOOT_SHARE * (time.monotonic() - began)
        _await_boot([outcome.board for outcome in reset], bundle.build, more_ports, boot_s)
        return [outcome for outcome in reset if outcome.board.error]

    names = [board.port for board in boards]
    with ThreadPoolExecutor(max(1, len(boards))) as pool:
        try:
            silent = restart([it for it in outcomes if not it.board.excluded], install)
            restart(restart(silent, _without_boot_script), _with_boot_script)
        finally:
            cancelled.set()
    for name in names:
        progress(name, _STEPS, _STEPS)
    return outcomes


def _install(
    outcome: Flashed,
    remote: Mpremote,
    bundle: Bundle,
    extras: dict[str, bytes],
    step: Callable[[float], None],
) -> None:
    step(0)
    switched = extras | {"main.py": bundle.main}  # Each is put in place by a rename, main.py last.
    wanted = bundle.modules | switched
    facts = "sys.implementation.version[:2], has_bluetooth(), marks()"
    version, has_bluetooth, marks, digests = remote.ask(f"{facts}, {_digests(wanted)}")
    if version < micropython.OLDEST or not has_bluetooth:
        remote.reset()
        lack = "is older than 1.24" if has_bluetooth else "has no `bluetooth` module"
        raise BoardError(
            f"runs a MicroPython that {lack}. {INSTALL_MICROPYTHON}", Reason.NO_MICROPYTHON
        )
    step(1)
    folder = f"{BUILDS}/{bundle.build}"
    places = {
        name: f"{folder}/{name}.new" if name in switched else name
        for name, found in zip(wanted, digests, strict=True)
        if found != _sha(wanted[name])
    }
    _log.info("%s lacks %d of %d files", outcome.board, len(places), len(wanted))
    if staged := {place: wanted[name] for name, place in places.items()}:
        _make_room(outcome, remote, staged, bundle.build, new_key=KEY_FILE in places)
        _copy(remote, staged, lambda share: step(1 + 4 * share))
    # For each file, a test to run on the board: is the old one the user's, and so to be backed up?
    theirs = {
        HOOK_FILE: "True",
        KEY_FILE: f"size({KEY_FILE!r}) != {KEY_SIZE}",
        "main.py": "not main_is_ours()",
    }
    renames = [(place, name) for name, place in places.items() if name in switched]
    backups = [f"{theirs[name]} and keep({name!r}, '{folder}/part')" for _, name in renames]
    if backups:
        outcome.backups += filter(None, remote.ask(f"[{', '.join(backups)}]"))
    step(6)
    remote.ask(
        f"[kind(old) and os.rename(old, new) for old, new in {renames!r}], "
        f"[remove(mark) for mark in marks() + {[ERROR_FILE, RESETS_FILE]!r}], "
        f"remove_builds({bundle.build!r})"
    )
    outcome.changed = bool(staged) or any(mark.endswith("/kept") for mark in marks)
    step(7)


def _make_room(
    outcome: Flashed, remote: Mpremote, files: dict[str, bytes], build: str, new_key: bool
) -> None:
    folders = sorted({str(up) for name in files for up in PurePosixPath(name).parents} - {"."})
    is_newcomer, _, (block, *_, free), missing, to_keep = remote.ask(
        f"is_newcomer(), remove_builds({build!r}), os.statvfs('.')[:5], "
        f"[name for name in {folders!r} if kind(name) != 'folder'], "
        f"[size('main.py'), size({HOOK_FILE!r})]"
    )
    sizes = [*map(len, files.values()), *to_keep]
    # In blocks, of which littlefs takes two for each folder.
    needed = sum(math.ceil(size / block) for size in sizes) + 2 * len(missing) + _SPARE_BLOCKS
    if needed > free:
        remote.reset()
        raise BoardError(
            f"has a full file system: the firmware needs {math.ceil(needed * block / 1024)} KB, "
            f"and {free * block // 1024} KB are free. Copy files off it with `mpremote fs cp`, "
            "remove them with `mpremote fs rm`, and flash again.",
            Reason.FLASH_FULL,
        )
    theirs = [*_WRITTEN_BY_FIRMWARE, *([KEY_FILE] if new_key else [])] if is_newcomer else []
    in_the_way, _ = remote.ask(
        f"[set_aside(name) for name in {_OUR_FILES!r} if kind(name) == 'folder'] + "
        f"[set_aside(name) for name in {missing + theirs!r} if kind(name) == 'file'], "
        f"[kind(name) or os.mkdir(name) for name in {missing!r}]"
    )
    outcome.backups += in_the_way


def _copy(remote: Mpremote, files: dict[str, bytes], done: Callable[[float], None]) -> None:
    """Copy the files, and check each by its hash."""
    names = list(files)
    with tempfile.TemporaryDirectory() as folder:  # Only this user can read it: the key is here.
        write_files(Path(folder), files)
        for first in range(0, len(names), _FILES_A_CONNECTION):
            part = {name: files[name] for name in names[first : first + _FILES_A_CONNECTION]}
            steps = [
                word
                for name in part
                for word in ("fs", "cp", "-f", str(Path(folder, name)), f":{name}", "+", *FEED)
            ]
            if remote.ask(_digests(part), after=steps) != [_sha(data) for data in part.values()]:
                raise BoardError(
                    "holds other bytes than were copied to it. Flash again.", Reason.DIGEST_DIFFERS
                )
            done(min(1, (first + _FILES_A_CONNECTION) / len(names)))


def _without_boot_script(outcome: Flashed, remote: Mpremote) -> bool:
    """Set boot.py aside, in case it kept the firmware from starting. Returns whether it existed."""
    if name := remote.ask("set_aside('boot.py')"):
        outcome.backups.append(name)
        outcome.changed = True
    return bool(name)


def _with_boot_script(outcome: Flashed, remote: Mpremote) -> bool:
    """Put boot.py back, since setting it aside did not make the firmware start."""
    remote.ask(f"kind('boot.py') or os.rename({outcome.backups.pop()!r}, 'boot.py')")
    return False


def _await_boot(boards: list[Board], build: str, more_ports: NewPorts, boot_s: float) -> None:
    """Check that each board boots `build`.

    They are opened as one fleet, since boards that reset together can swap their ports' names.
    """
    ports = [SerialPort(board.port) for board in boards]
    with SerialFleet(
        ports, WallClock(), more_ports, [board.id for board in boards], boot_s
    ) as fleet:
        for board, found in zip(boards, fleet.boards, strict=True):
            if found.identity and found.identity.build == build:
                board.id = found.id
                board.identity = found.identity
                board.name = found.name
                board.port = found.port
                board.recover()
            else:
                message = (
                    "took the firmware but did not boot it. Read why with `mpremote repl`. Suspect "
                    f"its {HOOK_FILE}, or a main.py that is frozen into its MicroPython."
                )
                board.fail(BoardError(message, Reason.FIRMWARE_RAISED).caused_by(found.failure))


def _digests(files: dict[str, bytes]) -> str:
    return f"[digest(name) for name in {list(files)!r}]"


def _sha(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
