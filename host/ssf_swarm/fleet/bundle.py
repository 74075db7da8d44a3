"""The firmware as files for a board: compiled modules in a folder named by their hash."""

import hashlib
import subprocess
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import mpy_cross

import ssf_node
from ssf_swarm.errors import SwarmError

BUILDS = "ssf"


@dataclass(frozen=True)
class Bundle:
    build: str
    modules: dict[str, bytes]  # by path on the board
    main: bytes

    @property
    def files(self) -> dict[str, bytes]:
        return self.modules | {"main.py": self.main}


@cache
def firmware() -> Bundle:
    package = Path(ssf_node.__file__).parent
    packaged = Path(__file__).with_name("main.py.txt")
    main = (packaged if packaged.exists() else package.parent / "main.py").read_bytes()
    compiled = {
        source.relative_to(package).with_suffix("").as_posix(): compile_module(source)
        for source in sorted(package.rglob("*.py"))
    }
    build = hashlib.sha256(main + b"".join(compiled.values())).hexdigest()[:8]
    modules = {f"{BUILDS}/{build}/ssf_node/{name}.mpy": code for name, code in compiled.items()}
    main = main.replace(b'BUILD = "source"', f'BUILD = "{build}"'.encode())
    # The copy is how a later flash tells an untouched main.py from one that a user has edited.
    return Bundle(build, modules | {f"{BUILDS}/{build}/main.txt": main}, main)


def compile_module(source: Path) -> bytes:
    """Bytecode only, which loads on any chip."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "out.mpy")
        arguments = ("-o", str(output), "-s", source.name, str(source))
        process = mpy_cross.run(*arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        complaint = process.communicate()[0].decode(errors="replace").strip()
        if process.returncode:
            raise SwarmError(f"mpy-cross cannot compile {source}: {complaint}")
        return output.read_bytes()


def write_files(folder: Path, files: dict[str, bytes]) -> None:
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
