"""Changing builds without a cable. Loaded for one command at a time. See protocol_spec/update.md.

A build arrives in a folder of its own, runs once on trial, and counts only when it is kept. Each
step makes or removes one file, so a power cut anywhere leaves `main.py` a whole build to boot.
"""

from binascii import hexlify
from hashlib import sha256

from .compat import TYPE_CHECKING, const
from .framing import number
from .store import ERROR_FILE
from .transfer import PART, digest

if TYPE_CHECKING:
    from typing import Iterable, Iterator

    from .runner import Runner

HOOK = "ssf_hook.py"
NEXT_HOOK = "ssf/next/ssf_hook.py"
TEST_BOOT_ORDER = "ssf/trial"
FAILED = "ssf/failed"
KEPT = "/kept"
NONE = "-"
MAX_TEST_BOOT_S = const(3600)

SETTLED = const(0)
IN_TEST_BOOT = const(1)
ROLLED_BACK = const(2)

_SCRATCH = "ssf/part"
_REMOVALS = const(6)  # in one command, since each can take 100 ms of flash


def package(build: str) -> str:
    if not 0 < len(build) <= 8 or not all(c.isalpha() or c.isdigit() for c in build):
        raise ValueError("name not allowed")
    return "ssf/" + build + "/ssf_node"


def build_digest(files: "Iterable[tuple[str, object]]") -> str:
    """One digest for the names and digests of a build's files, in order."""
    hashed = sha256()
    for name, own in files:
        hashed.update(("%s %s\n" % (name, own)).encode())
    return hexlify(hashed.digest()).decode()


class Ota:
    def __init__(self, node: "Runner") -> None:
        self._node = node
        self._hardware = node.hardware
        self._disk = node.hardware.disk()

    def execute(self, step: str, args: "list[str]") -> "list[object] | None":
        node, hardware, usage = self._node, self._hardware, (step, len(args))
        if usage == ("state", 0):
            return self._state()
        if usage == ("seal", 1):
            return [self._build_digest(args[0])]
        node.radio.pause()
        if usage == ("tidy", 1):
            return [self._tidy(args[0])]
        if usage == ("keep", 1):
            return self._keep(args[0])
        if usage == ("copy", 2):
            self._copy(package(hardware.build) + "/" + args[1], package(args[0]) + "/" + args[1])
        elif usage == ("try", 5):
            if number(args[0]) == node.boot and node.reboot_at is None:  # Or else it is a repeat.
                self._order_test_boot(
                    args[1], args[2], args[3], number(args[4], 1, MAX_TEST_BOOT_S)
                )
        elif usage == ("run", 0):
            node.start(0, hardware.ticks_ms(), 0)
        else:
            raise ValueError("unknown command")
        return None

    def _state(self) -> "list[object]":
        hardware = self._hardware
        phase = SETTLED if self._disk.size(FAILED) < 0 else ROLLED_BACK
        # `#` would open a frame within the frame.
        cause = bytes(c if 32 < c < 127 and c != 35 else 32 for c in hardware.load(FAILED)[:80])
        fields: "list[object]" = [self._node.boot, IN_TEST_BOOT if hardware.in_test_boot else phase]
        fields.extend(cause.decode().split())
        return fields

    def _build_digest(self, build: str) -> str:
        modules = sorted(path for path in self._walk(package(build)) if path.endswith("py"))
        return (
            build_digest((path, digest(self._node, path)[1]) for path in modules)
            if modules
            else NONE
        )

    def _tidy(self, coming: str) -> int:
        """Remove some of what no boot can choose. Returns 1 if there may be more."""
        spared, removed = (coming, self._hardware.build, self._hardware.flashed), 0
        if coming == NONE:
            self._disk.remove(PART)
            self._disk.remove(_SCRATCH)
        for build in self._builds():
            if build not in spared and self._disk.size(package(build) + KEPT) < 0:
                for path in self._walk("ssf/" + build):
                    if removed == _REMOVALS:
                        return 1
                    self._disk.remove(path)
                    removed += 1
        return 0

    def _order_test_boot(self, build: str, expected: str, hook: str, seconds: int) -> None:
        node = self._node
        whole = self._build_digest(build) == expected != NONE
        if not whole or (hook != NONE and digest(node, NEXT_HOOK)[1:] != [hook]):
            raise ValueError("digest differs")
        node.stop()
        self._disk.remove(ERROR_FILE)  # It was raised by the code that is being replaced.
        if hook == NONE:
            self._disk.remove(NEXT_HOOK)
        self._hardware.save(TEST_BOOT_ORDER, ("%s %d end" % (build, seconds)).encode())
        node.reboot_soon()

    def _keep(self, build: str) -> "list[object]":
        """Returns the name under which the old hook was kept, if there was one."""
        hardware, disk = self._hardware, self._disk
        backups: "list[object]" = []
        if hardware.in_test_boot and build == hardware.build:
            hardware.save(package(build) + KEPT, b"")
            for other in self._builds():
                if other != build:
                    disk.remove(package(other) + KEPT)
            if disk.size(NEXT_HOOK) >= 0:
                if disk.size(HOOK) > 0:
                    backups.append(self._back_up(HOOK))
                disk.rename(NEXT_HOOK, HOOK)
            disk.remove(FAILED)
            hardware.in_test_boot = False
        return backups

    def _back_up(self, name: str) -> str:
        own, count = digest(self._node, name), 1
        while digest(self._node, backup := "%s.%d.bak" % (name, count)) not in ([], own):
            count += 1
        self._copy(name, backup)
        return backup

    def _copy(self, old: str, new: str) -> None:
        if ".." in old:
            raise ValueError("name not allowed")
        self._disk.copy(old, _SCRATCH)
        self._disk.rename(_SCRATCH, new)

    def _builds(self) -> "list[str]":
        """Anything else in that folder is the user's."""
        names = self._disk.names
        found = [name for name in names("ssf") if len(name) == 8]
        return [name for name in found if "ssf_node" in names("ssf/" + name)]

    def _walk(self, path: str) -> "Iterator[str]":
        """A folder comes after what it holds."""
        for name in sorted(self._disk.names(path)):
            yield from self._walk(path + "/" + name)
        yield path
