"""The checks of this computer."""

import platform
from importlib.metadata import PackageNotFoundError, version

from ssf_swarm.errors import InputError
from ssf_swarm.fleet.deploy.key import key_path, load_key

from .results import Finding, finding

_PACKAGES = ("ssf-swarm", "bleak", "pyserial", "mpremote", "mpy-cross", "esptool", "numpy", "scipy")


def versions() -> dict[str, str | None]:
    system = {"python": platform.python_version(), "system": platform.platform()}
    return system | {name: _version(name) for name in _PACKAGES}


def check_host() -> list[Finding]:
    found = versions()
    lacking = [name for name in ("bleak", "pyserial", "mpremote") if found[name] is None]
    fact = f"ssf-swarm {found['ssf-swarm']} on Python {found['python']}, {found['system']}."
    if found["mpy-cross"] is None:
        fact += " Without mpy-cross, boards get source files and start slowly."
    problem = f"It lacks {lacking[0]}: install ssf-swarm again." if lacking else None
    return [finding("host", None, "ok", fact, problem), _check_key()]


def _check_key() -> Finding:
    if not key_path().exists():
        return Finding("key", None, True, "There is no swarm key yet. `ssf flash` makes one.")
    try:
        load_key()
    except InputError as error:
        return Finding("key", None, False, str(error))
    return Finding("key", None, True, "The swarm key can be read.")


def _version(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None
