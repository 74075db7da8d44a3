"""Packs the firmware as files for a board: `main.py`, and modules in a folder named by their hash.

The modules are bytecode. Where mpy-cross is missing they are source, which a board compiles at
boot.
"""

import hashlib
import subprocess
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import ssf_node
from ssf_node import ota
from ssf_swarm.errors import SwarmError

BUILDS = "ssf"
HOOK_FILE = ota.HOOK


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
    main = packaged if packaged.exists() else package.parent / "main.py"
    return build_bundle(package, main.read_bytes())


def build_bundle(package: Path, main: bytes) -> Bundle:
    code: dict[str, bytes] = {}
    for source in sorted(package.rglob("*.py")):
        name = source.relative_to(package)
        compiled = compile_module(source)
        code[name.with_suffix(".mpy" if compiled else ".py").as_posix()] = (
            compiled or source.read_bytes()
        )
    build = hashlib.sha256(main + b"".join(code.values())).hexdigest()[:8]
    modules = {f"{BUILDS}/{build}/ssf_node/{name}": data for name, data in code.items()}
    main = main.replace(b'BUILD = "source"', f'BUILD = "{build}"'.encode())
    # main.txt is a copy of main.py. A later flash compares them to see if a user edited main.py.
    return Bundle(build, modules | {f"{BUILDS}/{build}/main.txt": main}, main)


def compile_module(source: Path) -> bytes | None:
    """Compile to portable bytecode. Returns None if mpy-cross is missing or cannot run."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "out.mpy")
        arguments = ("-o", str(output), "-s", source.name, str(source))
        try:
            import mpy_cross

            process = mpy_cross.run(*arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        except (ImportError, OSError, SystemExit):  # It exits if its binary is not there.
            return None
        complaint = process.communicate()[0].decode(errors="replace").strip()
        if process.returncode:
            raise SwarmError(f"mpy-cross cannot compile {source}: {complaint}")
        return output.read_bytes()


def write_files(folder: Path, files: dict[str, bytes]) -> None:
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
