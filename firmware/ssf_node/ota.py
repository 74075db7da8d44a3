"""Updates the firmware over the air. Loaded only during an update. See protocol_spec/update.md.

A build arrives in its own folder, gets one test boot, and stays only if the host then confirms it.
Each change makes or removes one file, so after any power cut `main.py` finds a complete build.

A command that visits many files is a generator, which yields None for each file and then its reply.
`update step` runs the generator in short slices, so that slow flash never starves the main loop.
"""

from binascii import hexlify
from hashlib import sha256

from .compat import TYPE_CHECKING, const, ticks_diff
from .framing import number
from .store import ERROR_FILE
from .transfer import PART, digest

if TYPE_CHECKING:
    from typing import Iterable, Iterator

    from .runner import Runner

    Work = Iterator[list[object] | None]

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
_STEP_MS = const(100)  # A step ends at the first file that is done after this time.
_TIDY_MS = const(600)  # The same limit for `tidy` without `step`, which a 0.1.0 host repeats.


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


def execute(node: "Runner", words: "list[str]") -> "list[object]":
    unfinished, node.update_work = node.update_work, None
    in_steps = words[0] == "step"
    words = words[in_steps:]
    work = unfinished[1] if unfinished and unfinished[0] == words else Ota(node).begin(words)
    limit_ms = _STEP_MS if in_steps else _TIDY_MS if words[0] == "tidy" else None
    hardware = node.hardware
    began = hardware.ticks_ms()
    if words[0] != "state":
        node.radio.pause()
    while (reply := next(work)) is None:
        if limit_ms and ticks_diff(hardware.ticks_ms(), began) >= limit_ms:
            node.update_work = words, work
            return ["more" if in_steps else 1]
    if words in (["run"], ["tidy", NONE]):  # A host's last command.
        hardware.collect()
    if in_steps:
        reply.insert(0, "done")
    return reply


class Ota:
    def __init__(self, node: "Runner") -> None:
        self._node = node
        self._hardware = node.hardware
        self._disk = node.hardware.disk()

    def begin(self, words: "list[str]") -> "Work":
        node, args = self._node, words[1:]
        usage = (words[0], len(args)) if words else None
        reply: "list[object]" = []
        if usage == ("seal", 1):
            return self._digest(args[0])
        if usage == ("tidy", 1):
            return self._tidy(args[0])
        if usage == ("keep", 1):
            return self._keep(args[0])
        if usage == ("try", 5):
            if number(args[0]) == node.boot and node.reboot_at is None:  # Or else it is a repeat.
                seconds = number(args[4], 1, MAX_TEST_BOOT_S)
                return self._order_test_boot(args[1], args[2], args[3], seconds)
        elif usage == ("state", 0):
            reply = self._state()
        elif usage == ("copy", 2):
            node.radio.pause()
            running = package(self._hardware.build)
            self._copy(running + "/" + args[1], package(args[0]) + "/" + args[1])
        elif usage == ("run", 0):
            node.start(0, self._hardware.ticks_ms(), 0)
        else:
            raise ValueError("unknown command")
        return iter([reply])

    def _state(self) -> "list[object]":
        hardware = self._hardware
        phase = SETTLED if self._disk.size(FAILED) < 0 else ROLLED_BACK
        # Blank out `#` (35) too: inside a control frame it would start a new frame.
        cause = bytes(c if 32 < c < 127 and c != 35 else 32 for c in hardware.load(FAILED)[:80])
        fields: "list[object]" = [self._node.boot, IN_TEST_BOOT if hardware.in_test_boot else phase]
        fields.extend(cause.decode().split())
        return fields

    def _digest(self, build: str) -> "Work":
        files = []
        for path in sorted(path for path in self._walk(package(build)) if path.endswith("py")):
            yield None
            files.append((path, digest(self._node, path)[1]))
        yield [build_digest(files) if files else NONE]

    def _tidy(self, coming: str) -> "Work":
        """Remove the builds that no boot can choose, except the one that is being sent."""
        spared = (coming, self._hardware.build, self._hardware.flashed)
        if coming == NONE:
            self._disk.remove(PART)
            self._disk.remove(_SCRATCH)
        for build in self._builds(spared):
            if self._disk.size(package(build) + KEPT) < 0:
                for path in self._walk("ssf/" + build):
                    yield None
                    self._disk.remove(path)
        yield [0]

    def _order_test_boot(self, build: str, expected: str, hook: str, seconds: int) -> "Work":
        node = self._node
        if build != self._hardware.build:  # The running build was checked before it first ran.
            for found in self._digest(build):
                if found is not None and (found != [expected] or expected == NONE):
                    raise ValueError("digest differs")
                yield None
        if hook != NONE and digest(node, NEXT_HOOK)[1:] != [hook]:
            raise ValueError("digest differs")
        yield None
        node.stop()
        self._disk.remove(ERROR_FILE)  # It was raised by the code that is being replaced.
        if hook == NONE:
            self._disk.remove(NEXT_HOOK)
        self._hardware.save(TEST_BOOT_ORDER, ("%s %d end" % (build, seconds)).encode())
        node.reboot_soon()
        yield []

    def _keep(self, build: str) -> "Work":
        """Confirm the build on test. The reply names the backup of the old hook, if one is made."""
        hardware, disk = self._hardware, self._disk
        backups: "list[object]" = []
        if hardware.in_test_boot and build == hardware.build:
            hardware.save(package(build) + KEPT, b"")
            for other in self._builds((build,)):
                disk.remove(package(other) + KEPT)
                yield None
            if disk.size(NEXT_HOOK) >= 0:
                if disk.size(HOOK) > 0:
                    yield None
                    backups.append(self._back_up(HOOK))
                    yield None
                disk.rename(NEXT_HOOK, HOOK)
            disk.remove(FAILED)
            hardware.in_test_boot = False
        yield backups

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

    def _builds(self, but: "tuple[str, ...]") -> "list[str]":
        """The builds in the folder `ssf`. Anything else there is the user's."""
        names = self._disk.names
        found = [name for name in names("ssf") if len(name) == 8 and name not in but]
        return [name for name in found if "ssf_node" in names("ssf/" + name)]

    def _walk(self, path: str) -> "Iterator[str]":
        """Every path below `path`, then `path` itself. A name that ends in "py" is a file."""
        if not path.endswith("py"):
            for name in sorted(self._disk.names(path)):
                yield from self._walk(path + "/" + name)
        yield path
