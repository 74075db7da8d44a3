"""A virtual board's files, in memory, with the interface of the module `ssf_node.disk`."""

from collections.abc import Callable, Iterator
from traceback import format_exception


class MemoryDisk:
    def __init__(self, files: dict[str, bytes], before_write: Callable[[], None]) -> None:
        self._files, self._before_write = files, before_write

    def size(self, name: str) -> int:
        return len(self._files[name]) if name in self._files else -1

    def blocks(self, name: str) -> Iterator[bytes]:
        yield self._files[name]

    def append(self, name: str, data: bytes) -> None:
        self._before_write()
        self._files[name] = self._files.get(name, b"") + data

    def names(self, folder: str) -> list[str]:
        inside = [name[len(folder) + 1 :] for name in self._files if name.startswith(f"{folder}/")]
        return list(dict.fromkeys(name.partition("/")[0] for name in inside))

    def copy(self, old: str, new: str) -> None:
        if old not in self._files:
            raise OSError(2)
        self._before_write()
        self._files[new] = self._files[old]

    def remove(self, name: str) -> None:
        self._before_write()
        self._files.pop(name, None)

    def rename(self, old: str, new: str) -> None:
        self._before_write()
        self._files[new] = self._files.pop(old)

    def traceback(self, error: BaseException) -> str:
        return "".join(format_exception(error))
