"""A virtual board's files, in memory. `MemoryDisk` takes the place of the module `ssf_node.disk`.

Each call is charged the time of the look-ups, reads and writes that the real function makes.
"""

from collections.abc import Callable, Iterator
from traceback import format_exception

from ssf_swarm.virtual.costs import Costs


class MemoryDisk:
    def __init__(
        self,
        files: dict[str, bytes],
        costs: Costs,
        pay: Callable[[float], None],
        before_write: Callable[[], None],
    ) -> None:
        self._files = files
        self._costs = costs
        self._pay = pay
        self._before_write = before_write

    def size(self, name: str) -> int:
        self._pay(self._costs.look_up(name))
        return len(self._files[name]) if name in self._files else -1

    def read(self, name: str) -> bytes:
        if (size := self.size(name)) < 0:
            raise OSError(2)
        self._pay(size * self._costs.read_byte)
        return self._files[name]

    def blocks(self, name: str) -> Iterator[bytes]:
        """Yield the file whole, and charge for hashing it: the firmware reads blocks to hash."""
        data = self.read(name)
        self._pay(len(data) * self._costs.hash_byte)
        yield data

    def write(self, name: str, data: bytes) -> None:
        self._change(name, self._costs.write(len(data)))
        self._files[name] = data

    def append(self, name: str, data: bytes) -> None:
        self._change(name, self._costs.write(len(data)))
        self._files[name] = self._files.get(name, b"") + data

    def names(self, folder: str) -> list[str]:
        self._pay(self._costs.look_up(folder))
        inside = [name[len(folder) + 1 :] for name in self._files if name.startswith(f"{folder}/")]
        return list(dict.fromkeys(name.partition("/")[0] for name in inside))

    def copy(self, old: str, new: str) -> None:
        self.write(new, self.read(old))

    def remove(self, name: str) -> None:
        if self.size(name) >= 0:
            self._change(name, self._costs.look_up(name))
            del self._files[name]

    def rename(self, old: str, new: str) -> None:
        folders = [new[:at] for at, letter in enumerate(new) if letter == "/"]
        self._change(new, sum(map(self._costs.look_up, [old, *folders])))
        self._files[new] = self._files.pop(old)

    def traceback(self, error: BaseException) -> str:
        return "".join(format_exception(error))

    def _change(self, name: str, seconds: float) -> None:
        self._before_write()
        self._pay(seconds + self._costs.look_up(name) + self._costs.folder_change)
