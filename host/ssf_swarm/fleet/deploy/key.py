"""The swarm key on the host: one file that only its owner can read. It is written nowhere else."""

import os
import secrets
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

from ssf_node.auth import KEY_SIZE
from ssf_swarm.errors import InputError

_HEADING = "ssf-swarm key 1"


def key_path() -> Path:
    if named := os.environ.get("SSF_KEY_FILE"):
        return Path(named)
    config = os.environ.get("XDG_CONFIG_HOME") or os.environ.get("APPDATA")
    return Path(config or Path.home() / ".config") / "ssf-swarm" / "swarm.key"


def load_key() -> bytes:
    path = key_path()
    if not path.exists():
        raise InputError(
            f"there is no swarm key at {path}. Run `ssf flash` by cable first, "
            "or copy the key from the host that did."
        )
    if os.name == "posix" and stat.S_IMODE(path.stat().st_mode) & 0o077:
        raise InputError(f"other users can read the swarm key. Run: chmod 600 {path}")
    heading, _, text = path.read_text("ascii", errors="replace").partition("\n")
    try:
        key = bytes.fromhex(text)
    except ValueError:
        key = b""
    if heading.strip() != _HEADING or len(key) != KEY_SIZE:
        raise InputError(f"{path} is not a swarm key. Restore it, or remove it and flash again.")
    return key


def ensure_key() -> bytes:
    """Load the swarm key, first creating a random one if there is none."""
    path = key_path()
    if not path.exists():
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        # A temporary file is private from the start. A hard link then publishes it atomically, and
        # cannot replace a key that another process has just made.
        with tempfile.NamedTemporaryFile("w", dir=path.parent) as file:
            file.write(f"{_HEADING}\n{secrets.token_hex(KEY_SIZE)}\n")
            file.flush()
            os.fsync(file.fileno())
            with suppress(FileExistsError):
                os.link(file.name, path)
    return load_key()
