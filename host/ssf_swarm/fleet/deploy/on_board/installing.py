"""Helpers that `ssf flash` calls on the board. mpremote runs this file at each connection."""

import sys

# With an empty path, an import finds the built-in module, whatever files the user has.
users_path = sys.path[:]
sys.path.clear()
import os  # noqa: E402

BUILDS = "ssf"


def kind(path: str) -> "str | None":
    try:
        return "folder" if os.stat(path)[0] & 0x4000 else "file"
    except OSError:
        return None


# On the Unix port, which has /dev/null, "/" is not the board's root, and the library folders
# outside that root must stay on the path.
if not kind("/dev/null") and os.statvfs("/")[0]:
    os.chdir("/")
root = os.getcwd().rstrip("/") + "/"
sys.path.extend([path for path in users_path if path[:1] == "/" and not path.startswith(root)])
for name in ("binascii", "bluetooth", "hashlib", "machine", "os", "time"):
    sys.modules.pop(name, None)

import binascii  # noqa: E402
import hashlib  # noqa: E402
import time  # noqa: E402

import machine  # noqa: E402


def feed() -> None:
    """Feed the watchdog, or start it: if flashing is cut off, the board reboots what it had."""
    if hasattr(machine, "WDT"):
        machine.WDT(timeout=8000).feed()
    print(".", end="")  # A sign of life for the host.


def result(value: object) -> None:
    print("ssf-result:" + repr(value))


def has_bluetooth() -> bool:
    try:
        return bool(__import__("bluetooth"))
    except ImportError:
        return False


def board_id() -> "str | None":
    try:
        ble = __import__("bluetooth").BLE()
        ble.active(True)
        return binascii.hexlify(ble.config("mac")[1][3:]).decode()
    except (ImportError, OSError):
        return None


def reset() -> None:
    time.sleep_ms(200)
    machine.reset()


def size(path: str) -> int:
    return os.stat(path)[6] if kind(path) == "file" else 0


def digest(path: str) -> "str | None":
    feed()
    if kind(path) != "file":
        return None
    sha = hashlib.sha256()
    with open(path, "rb") as file:
        while block := file.read(512):
            sha.update(block)
    return binascii.hexlify(sha.digest()).decode()


def remove(path: str) -> None:
    feed()
    if kind(path) == "folder":
        # ssf_node goes last, so `builds` still lists a half-removed build.
        for name in sorted(os.listdir(path)):
            remove(path + "/" + name)
        os.rmdir(path)
    elif kind(path):
        os.remove(path)


def builds() -> "list[str]":
    """The names of the builds in the folder BUILDS. Anything else there is the user's."""
    names = os.listdir(BUILDS) if kind(BUILDS) == "folder" else []
    hashes = [name for name in names if len(name) == 8 and not name.strip("0123456789abcdef")]
    return [name for name in hashes if kind(BUILDS + "/" + name + "/ssf_node")]


def is_newcomer() -> bool:
    """Whether the board has no build and no settings, so that every file on it is the user's."""
    data = b""
    if kind("ssf_settings") == "file":
        with open("ssf_settings", "rb") as file:
            data = file.read(4096)
    sealed = len(data) > 4 and binascii.crc32(data[:-4]) == int.from_bytes(data[-4:], "little")
    return not sealed and not builds()


def marks() -> "list[str]":
    """Marker files left by updates by air. `kept` and `trial` override the build in main.py."""
    paths = [name + "/ssf_node/kept" for name in builds()] + ["trial", "failed"]
    return [BUILDS + "/" + path for path in paths if builds() and kind(BUILDS + "/" + path)]


def remove_builds(but: str) -> None:
    """Remove every build except `but`, the one that main.py names, and any marked `kept`."""
    main = b""
    if kind("main.py") == "file":
        with open("main.py", "rb") as file:
            main = file.read(2048)
    for name in builds():
        folder = BUILDS + "/" + name
        if name != but and name.encode() not in main and not kind(folder + "/ssf_node/kept"):
            remove(folder)


def main_is_ours() -> bool:
    return digest("main.py") in [digest(BUILDS + "/" + name + "/main.txt") for name in builds()]


def backup_name(path: str) -> str:
    number = 1
    while kind(name := "%s.%d.bak" % (path, number)):
        if kind(path) == "file" and digest(name) == digest(path):
            break
        number += 1
    return name


def set_aside(path: str) -> "str | None":
    if not kind(path):
        return None
    name = backup_name(path)
    os.rename(path, name)
    return name


def keep(path: str, scratch: str) -> "str | None":
    """Copy a file to a backup name. The original stays until a rename replaces it in one step."""
    if not kind(path):
        return None
    with open(path, "rb") as old, open(scratch, "wb") as copy:
        while copy.write(old.read(512)):
            feed()
    name = backup_name(path)
    os.rename(scratch, name)
    return name


feed()
