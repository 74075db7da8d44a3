"""Installing the firmware, so that a board always holds one whole build.

A build is copied to a folder of its own and checked by hash. Renaming `main.py`, which names that
folder, is then the single step that switches to it. Settings are never touched.
"""

import hashlib
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from ssf_node.node import KEY_FILE
from ssf_swarm.errors import BoardError, InputError, SwarmError
from ssf_swarm.files.text import decode, read_bytes
from ssf_swarm.progress import Progress, quietly

from .base import Board, WallClock
from .bundle import BUILDS, MAIN_MARK, Bundle, compile_module, firmware, write_files
from .key import ensure_key
from .ports import SerialPort
from .repl import FEED, INSTALL_MICROPYTHON, banner, mpremote, reset
from .wired import WiredFleet

HOOK_FILE = "ssf_hook.py"
MAX_HOOK_BYTES = 16_000
_OLDEST_MICROPYTHON = (1, 19)  # The first to load version 6 of the .mpy format.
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
def main_is_foreign(mark):
    if not exists('main.py'):
        return False
    with open('main.py', 'rb') as file:
        text = file.read(4096)
    return not (mark in text and b'BUILD = ' in text)
def keep_main():
    number = 1
    while exists('main.py.%d.bak' % number):
        if digest('main.py.%d.bak' % number) == digest('main.py'):
            return 'main.py.%d.bak' % number
        number += 1
    with open('main.py', 'rb') as old, open('main.py.part', 'wb') as copy:
        while copy.write(old.read(512)):
            feed()
    os.rename('main.py.part', 'main.py.%d.bak' % number)
    return 'main.py.%d.bak' % number
"""


@dataclass
class Flashed:
    board: Board
    changed: bool = False
    backup: str | None = None
    """The name on the board under which its own `main.py` was kept."""

    def summary(self) -> dict[str, Any]:
        return self.board.summary() | {"changed": self.changed, "backup": self.backup}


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
    bundle = firmware()

    def one(board: Board) -> Flashed:
        outcome = Flashed(board)
        if board.excluded:
            return outcome
        try:
            _install(outcome, bundle, files, lambda done: progress(board.port, done, _STEPS))
        except BoardError as error:
            board.fail(str(error))
        progress(board.port, _STEPS, _STEPS)
        return outcome

    with ThreadPoolExecutor(max(1, len(boards))) as pool:
        return list(pool.map(one, boards))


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
    outcome: Flashed, bundle: Bundle, extras: dict[str, bytes], step: Callable[[float], None]
) -> None:
    port = outcome.board.port
    step(0)
    if banner(port) is None:
        raise BoardError(f"does not answer as MicroPython. {INSTALL_MICROPYTHON}")
    switched = extras | {"main.py": bundle.main}  # Each by a rename, and main.py last.
    wanted = bundle.modules | switched
    facts = "sys.implementation.version[:2], has_bluetooth()"
    version, has_bluetooth, digests = _ask(port, f"{facts}, {_digests(wanted)}")
    if version < _OLDEST_MICROPYTHON or not has_bluetooth:
        reset(port)
        lack = "is older than 1.19" if has_bluetooth else "has no `bluetooth` module"
        raise BoardError(f"runs a MicroPython that {lack}. {INSTALL_MICROPYTHON}")
    step(1)
    stale = [
        name for name, found in zip(wanted, digests, strict=True) if found != _sha(wanted[name])
    ]
    if stale:
        staged = {name + ".new" * (name in switched): wanted[name] for name in stale}
        _copy(port, staged, lambda share: step(1 + 4 * share))
        if _ask(port, _digests(staged)) != [_sha(data) for data in staged.values()]:
            raise BoardError("holds other bytes than were copied to it. Flash again.")
        renames = "".join(f"switch({name!r})\n" for name in stale if name in switched)
        backup = f"keep_main() if main_is_foreign({MAIN_MARK!r}) else None"
        outcome.backup = _ask(port, "kept", first=f"kept = {backup}\n{renames}")
        outcome.changed = True
    step(6)
    # Only folders named as builds are: anything else in there is the user's.
    old = f"name != '{bundle.build}' and len(name) == 8 and exists('{BUILDS}/%s/ssf_node' % name)"
    _ask(port, f"[remove('{BUILDS}/' + name) for name in os.listdir('{BUILDS}') if {old}]")
    reset(port)
    step(7)
    with WiredFleet([SerialPort(port)], WallClock(), booting=True) as fleet:
        (booted,) = fleet.boards
    if not booted.identity or booted.identity.build != bundle.build:
        raise BoardError("took the firmware but did not boot it. Look at it with `mpremote repl`.")
    outcome.board.id, outcome.board.identity, outcome.board.error = booted.id, booted.identity, None


def _copy(port: str, files: dict[str, bytes], done: Callable[[float], None]) -> None:
    folders = sorted({str(up) for name in files for up in PurePosixPath(name).parents} - {"."})
    _ask(port, f"[exists(name) or os.mkdir(name) for name in {folders!r}]")
    names = list(files)
    with tempfile.TemporaryDirectory() as folder:  # Only this user can read it: the key is here.
        write_files(Path(folder), files)
        for first in range(0, len(names), _FILES_A_CONNECTION):
            steps = [
                word
                for name in names[first : first + _FILES_A_CONNECTION]
                for word in ("fs", "cp", "-f", str(Path(folder, name)), f":{name}", "+", *FEED)
            ]
            mpremote(port, *steps)
            done(min(1, (first + _FILES_A_CONNECTION) / len(names)))


def _ask(port: str, expression: str, first: str = "") -> Any:
    return mpremote(port, "exec", _HELPERS, "exec", f"{first}\nresult(({expression}))")


def _digests(files: dict[str, bytes]) -> str:
    return f"[digest(name) for name in {list(files)!r}]"


def _sha(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
