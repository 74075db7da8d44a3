"""Installing the firmware, so that a board always holds one whole build.

A build is copied to a folder of its own and checked by hash. Renaming `main.py`, which names that
folder, is then the single step that switches to it. Settings are never touched.
"""

import hashlib
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import urlsplit

from ssf_node.node import KEY_FILE
from ssf_swarm.errors import BoardError, InputError, SwarmError, warn
from ssf_swarm.files.text import decode, read_bytes
from ssf_swarm.progress import Progress, quietly

from .base import Board, WallClock
from .bundle import BUILDS, Bundle, compile_module, firmware, write_files
from .key import ensure_key
from .ports import SerialPort
from .repl import FEED, INSTALL_MICROPYTHON, Remote, banner
from .wired import WiredFleet

HOOK_FILE = "ssf_hook.py"
MAX_HOOK_BYTES = 8000  # It is copied in one step, which must fit in the watchdog's 8 s.
_OLDEST_MICROPYTHON = (1, 24)  # Before it, restarting an ESP32's radio can corrupt the heap.
_FILES_A_CONNECTION = 6
_STEPS = 8

_HELPERS = """
import binascii, hashlib, sys
def exists(path):
    try:
        return bool(os.stat(path))
    except OSError:
        return False
def digest(path):
    feed()
    if exists(path):
        with open(path, 'rb') as file:
            sha = hashlib.sha256()
            while block := file.read(512):
                sha.update(block)
        return binascii.hexlify(sha.digest()).decode()
def remove(path):
    feed()
    if os.stat(path)[0] & 0x4000:
        for name in os.listdir(path):
            remove(path + '/' + name)
        os.rmdir(path)
    else:
        os.remove(path)
def switch(path):
    if exists(path + '.new'):
        os.rename(path + '.new', path)
def has_bluetooth():
    try:
        import bluetooth
    except ImportError:
        return False
    return True
def is_ours(builds):
    return digest('main.py') in [digest(builds + '/%s/main.txt' % b) for b in os.listdir(builds)]
def keep(path):
    if not (exists(path) and exists(path + '.new')):
        return None
    number = 1
    while digest('%s.%d.bak' % (path, number)) not in (None, digest(path)):
        number += 1
    with open(path, 'rb') as old, open(path + '.part', 'wb') as copy:
        while copy.write(old.read(512)):
            feed()
    os.rename(path + '.part', '%s.%d.bak' % (path, number))
    return '%s.%d.bak' % (path, number)
"""


@dataclass
class Flashed:
    board: Board
    changed: bool = False
    backups: list[str] = field(default_factory=list)
    """The names on the board under which the user's `main.py` or hook was kept."""

    def summary(self) -> dict[str, Any]:
        return self.board.summary() | {"changed": self.changed, "backups": self.backups}


def flash(
    boards: list[Board],
    *,
    hook: str | Path | None = None,
    progress: Progress = quietly,
) -> list[Flashed]:
    """Install the firmware, the swarm key and perhaps a user hook on all these boards at once.

    It does not ask: `devices` lists the boards for whoever should. A board that fails does not
    hold up the rest, and its `error` says why.
    """
    files = {} if hook is None else {HOOK_FILE: _checked_hook(Path(hook))}
    files[KEY_FILE] = ensure_key()
    bundle, cancelled = firmware(), threading.Event()
    for board in boards:
        if urlsplit(board.port).hostname not in (None, "localhost", "127.0.0.1", "::1"):
            warn(f"{board.port} is not encrypted, and the swarm key goes over it.")

    def one(board: Board) -> Flashed:
        outcome = Flashed(board)
        if board.excluded:
            return outcome
        try:
            _install(
                outcome,
                Remote(board.port, cancelled),
                bundle,
                files,
                lambda done: progress(board.port, done, _STEPS),
            )
        except BoardError as error:
            board.fail(str(error))
        progress(board.port, _STEPS, _STEPS)
        return outcome

    with ThreadPoolExecutor(max(1, len(boards))) as pool:
        try:
            return list(pool.map(one, boards))
        finally:
            cancelled.set()


def _checked_hook(path: Path) -> bytes:
    source = decode(read_bytes(path, MAX_HOOK_BYTES), path).encode()
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder), {HOOK_FILE: source})
        try:
            compile_module(Path(folder, HOOK_FILE))
        except SwarmError as error:
            reason = " ".join(str(error).split("\n")[-2:]).strip()
            raise InputError(f"{path} is not valid MicroPython: {reason}") from None
    return source


def _install(
    outcome: Flashed,
    remote: Remote,
    bundle: Bundle,
    extras: dict[str, bytes],
    step: Callable[[float], None],
) -> None:
    port = outcome.board.port
    step(0)
    if banner(port) is None:
        raise BoardError(f"does not answer as MicroPython. {INSTALL_MICROPYTHON}")
    switched = extras | {"main.py": bundle.main}  # Each by a rename, and main.py last.
    wanted = bundle.modules | switched
    facts = "sys.implementation.version[:2], has_bluetooth()"
    version, has_bluetooth, digests = _ask(remote, f"{facts}, {_digests(wanted)}")
    if version < _OLDEST_MICROPYTHON or not has_bluetooth:
        remote.reset()
        lack = "is older than 1.24" if has_bluetooth else "has no `bluetooth` module"
        raise BoardError(f"runs a MicroPython that {lack}. {INSTALL_MICROPYTHON}")
    step(1)
    stale = [
        name for name, found in zip(wanted, digests, strict=True) if found != _sha(wanted[name])
    ]
    if stale:
        staged = {name + ".new" * (name in switched): wanted[name] for name in stale}
        _copy(remote, staged, lambda share: step(1 + 4 * share))
        if _ask(remote, _digests(staged)) != [_sha(data) for data in staged.values()]:
            raise BoardError("holds other bytes than were copied to it. Flash again.")
        backups = f"[keep({HOOK_FILE!r}), None if is_ours({BUILDS!r}) else keep('main.py')]"
        outcome.backups = list(filter(None, _ask(remote, backups)))
        _ask(remote, f"[switch(name) for name in {[name for name in stale if name in switched]}]")
        outcome.changed = True
    step(6)
    # Only folders named as builds are: anything else in there is the user's.
    old = f"name != '{bundle.build}' and len(name) == 8 and exists('{BUILDS}/%s/ssf_node' % name)"
    _ask(remote, f"[remove('{BUILDS}/' + name) for name in os.listdir('{BUILDS}') if {old}]")
    remote.reset()
    step(7)
    with WiredFleet([SerialPort(port)], WallClock(), booting=True) as fleet:
        (booted,) = fleet.boards
    if not booted.identity or booted.identity.build != bundle.build:
        raise BoardError("took the firmware but did not boot it. Look at it with `mpremote repl`.")
    outcome.board.id, outcome.board.identity, outcome.board.error = booted.id, booted.identity, None


def _copy(remote: Remote, files: dict[str, bytes], done: Callable[[float], None]) -> None:
    folders = sorted({str(up) for name in files for up in PurePosixPath(name).parents} - {"."})
    _ask(remote, f"[exists(name) or os.mkdir(name) for name in {folders!r}]")
    names = list(files)
    with tempfile.TemporaryDirectory() as folder:  # Only this user can read it: the key is here.
        write_files(Path(folder), files)
        for first in range(0, len(names), _FILES_A_CONNECTION):
            steps = [
                word
                for name in names[first : first + _FILES_A_CONNECTION]
                for word in ("fs", "cp", "-f", str(Path(folder, name)), f":{name}", "+", *FEED)
            ]
            remote.run(*steps)
            done(min(1, (first + _FILES_A_CONNECTION) / len(names)))


def _ask(remote: Remote, expression: str) -> Any:
    return remote.run("exec", _HELPERS, "exec", f"result(({expression}))")


def _digests(files: dict[str, bytes]) -> str:
    return f"[digest(name) for name in {list(files)!r}]"


def _sha(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
