"""Runs inside a `micropython` board: a folder of the host as a root file system of limited size.

Space is counted as littlefs uses it: whole blocks for a file, and two blocks for a folder.
"""

import host_link
import pace
import uio
import uos
import utime

# Bound at import: a program may replace these built-ins, which would not affect a real file system.
from builtins import len, max, str  # noqa: UP029  # isort: skip

_BLOCK = 4096
_ENOSPC = 28


def _blocks(size: int) -> int:
    return (size + _BLOCK - 1) // _BLOCK


def _pay_for(path: str, changes: int = 0) -> None:
    parts = path.strip("/").count("/") + 1
    pace.pay(parts * pace.COSTS["path_part"] + changes * pace.COSTS["folder_change"])


class LimitedDisk:
    def __init__(self, folder: str, size: int, cut: str) -> None:
        """`cut` is a count and a text, as in `ProcessBoard.power_cuts`."""
        count, self._cut_at = cut.split(" ", 1)
        self._until_cut = int(count)
        self._files = uos.VfsPosix(folder)
        self._size = size // _BLOCK

    def __getattr__(self, name: str) -> object:
        return getattr(self._files, name)

    def stat(self, path: str) -> "tuple[int, ...]":
        _pay_for(path)
        return self._files.stat(path)

    def ilistdir(self, path: str) -> object:
        _pay_for(path)
        return self._files.ilistdir(path)

    def statvfs(self, path: str) -> "tuple[int, ...]":
        free = max(0, self._size - self._used("/"))
        return _BLOCK, _BLOCK, self._size, free, free, 0, 0, 0, 0, 255

    def mkdir(self, path: str) -> None:
        self.claim(2)
        self.change("mkdir", path)
        self._files.mkdir(path)

    def rmdir(self, path: str) -> None:
        self.change("rmdir", path)
        self._files.rmdir(path)

    def remove(self, path: str) -> None:
        self.change("remove", path)
        self._files.remove(path)

    def rename(self, old: str, new: str) -> None:
        _pay_for(old)
        self.change("rename", new)
        self._files.rename(old, new)

    def open(self, path: str, mode: str) -> object:
        if "r" in mode and "+" not in mode:
            pace.pay(self.stat(path)[6] * pace.COSTS["read_byte"])
            return self._files.open(path, mode)
        self.change("open", path)
        return _Growing(self, self._files.open(path, mode), path)

    def change(self, how: str, path: str) -> None:
        """Call before every change to the disk, to inject a power cut if one is due."""
        if how != "write":
            _pay_for(path, 1)
        if self._cut_at in how + " " + path.lstrip("/"):
            self._until_cut -= 1
            if self._until_cut == 0:
                host_link.tell("power_cut")
                utime.sleep(60)  # Until this process is ended.

    def claim(self, blocks: int) -> None:
        if blocks > 0 and blocks > self.statvfs("/")[3]:
            raise OSError(_ENOSPC)

    def _used(self, folder: str) -> int:
        used = 2
        for entry in self._files.ilistdir(folder):
            path = folder + entry[0]
            is_folder = entry[1] == 0x4000
            used += self._used(path + "/") if is_folder else _blocks(self._files.stat(path)[6])
        return used


class _Growing(uio.IOBase):
    """A file that is open for writing."""

    def __init__(self, disk: LimitedDisk, file: object, path: str) -> None:
        self._disk = disk
        self._file = file
        self._path = path
        self._size = disk._files.stat(path)[6]
        self._erased = 0

    def __getattr__(self, name: str) -> object:
        return getattr(self._file, name)

    def __enter__(self) -> "_Growing":
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    def write(self, data: "bytes | str") -> int:
        size = self._size + len(data.encode() if type(data) is str else data)
        self._disk.claim(_blocks(size) - _blocks(self._size))
        self._disk.change("write", self._path)
        erases = _blocks(size) - max(self._erased, self._size // _BLOCK)
        self._erased = _blocks(size)
        pace.pay(erases * pace.COSTS["erase_block"] + len(data) * pace.COSTS["write_byte"])
        self._size = size
        return self._file.write(data)
