"""The files that settings name. Each is known by its content, and results keep a copy of it.

A copy is `inputs/HASH/NAME` in the folder of a run or a sweep.
"""

import filecmp
import hashlib
import re
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from pydantic import Field

from ssf_swarm.errors import InputError
from ssf_swarm.files.matrix import matrix_from, read_matrix
from ssf_swarm.files.output import replacing, writing
from ssf_swarm.files.schema import Stored
from ssf_swarm.files.text import MAX_INPUT_BYTES, read_bytes

INPUTS = "inputs"
MAX_COPIED_BYTES = 2_000_000  # A larger trace is only named, with its hash.


def homes_of(run: Path) -> list[Path]:
    """A run's folder, and that of its sweep if it has one. The last holds the copies."""
    run = run.resolve()
    sweep = run.parent.parent
    return [run, sweep] if (sweep / "sweep.json").exists() else [run]


class InputFile(Stored):
    """A file as it was when it was read."""

    path: str
    sha256: str = Field(pattern="^[0-9a-f]{64}$")
    text: str | None = None
    """The text of a file of code. Other files are read again from `path` when they are needed."""

    @classmethod
    def of_code(cls, path: str | Path, text: str) -> Self:
        return cls(path=str(path), sha256=hashlib.sha256(text.encode()).hexdigest(), text=text)

    @classmethod
    def of_data(cls, path: Path, limit: int = MAX_INPUT_BYTES) -> Self:
        return cls(path=str(path), sha256=hashlib.sha256(read_bytes(path, limit)).hexdigest())

    def at(self, path: str | Path) -> Self:
        return self.model_copy(update={"path": str(path)})

    def place_in(self, folder: Path) -> Path:
        """Where a folder of results keeps its copy."""
        name = Path(self.path).name
        return folder / INPUTS / self.sha256[:16] / ("folder" if name in ("", "..") else name)

    def copy_to(self, folder: Path) -> None:
        """Keep a copy in a folder of results, unless the file is large. A trace may be a folder."""
        source = Path(self.path).expanduser()
        copy = self.place_in(folder)
        if self.text is not None:
            with replacing(copy) as scratch:
                scratch.write_bytes(self.text.encode())
            return
        copies = {source: copy}
        if source.is_dir():
            copies = {it: copy / it.name for it in source.glob("*.json*")}
        elif source.name in ("run.json", "calibration.json", "events.jsonl"):
            copies = {it: copy.with_name(it.name) for it in source.parent.glob("*.json*")}
        with writing(copy):
            if sum(it.stat().st_size for it in copies) <= MAX_COPIED_BYTES:
                for original, place in copies.items():
                    if place.exists() and filecmp.cmp(original, place, shallow=False):
                        continue
                    with replacing(place) as scratch:
                        shutil.copyfile(original, scratch)


@dataclass(frozen=True)
class FileKind:
    """How a setting names a file, and how that file is read."""

    read: Callable[[Path], InputFile]
    is_path: Callable[[str], bool] = bool
    """Whether a value of the setting is a path, and not a word such as `ssf` or `none`."""
    content: Callable[[Any], Any] | None = None
    """For a matrix: its rows, from a path or as typed. They take the place of the value."""

    is_code: bool = False
    """Whether it is run. A copy that came with a folder of results then needs --trust."""

    def is_unchanged(self, file: InputFile) -> bool:
        try:
            return self.read(Path(file.path)).sha256 == file.sha256
        except InputError:
            return False


def _matrix_rows(value: Any) -> Any:
    return (read_matrix(value) if isinstance(value, Path) else matrix_from(value)).tolist()


def _is_no_number(text: str) -> bool:
    return not re.fullmatch(r"-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text)


MATRIX = FileKind(InputFile.of_data, _is_no_number, _matrix_rows)
