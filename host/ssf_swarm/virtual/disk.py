"""A virtual board's files. This class stands where the module `ssf_node.disk` does."""

from collections.abc import Iterator
from traceback import format_exception


class Disk:
    def __init__(self, files: dict[str, bytes]) -> None:
        self._files = files

    def size(self, name: str) -> int:
        return len(self._files[name]) if name in self._files else -1

    def blocks(self, name: str) -> Iterator[bytes]:
        yield self._files[name]

    def append(self, name: str, data: bytes) -> None:
        self._files[name] = self._files.get(name, b"") + data

    def rename(self, old: str, new: str) -> None:
        self._files[new] = self._files.pop(old)

    def traceback(self, error: BaseException) -> str:
        return "".join(format_exception(error))
