"""What the parts of the benchmark share."""

import atexit
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

Result = tuple[str, float, str, float]  # what, measured, "at least" or "at most", target

ROOT = Path(__file__).parents[1]
FIRST_RELEASE = "4247bdf"
SECOND_RELEASE = "2b900e3"
THIRD_RELEASE = "6360e81"


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    def once() -> float:
        began = time.process_time()
        work()
        return time.process_time() - began

    return min(once() for _ in range(repeats))


@cache
def released(commit: str = FIRST_RELEASE) -> Path:
    """That commit's `host` and `firmware`, unpacked from git into a temporary folder."""
    command = ["git", "archive", commit, "host", "firmware"]
    packed = subprocess.run(command, cwd=ROOT, capture_output=True, check=False)
    if packed.returncode:
        sys.exit(f"this part needs commit {commit} as its baseline: use a whole git clone.")
    folder = Path(tempfile.mkdtemp(prefix="ssf-released-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder


def environment(tree: Path) -> dict[str, str]:
    """That of a Python which is to import the packages of `ROOT` or `released()`."""
    folders = (tree / "host", tree / "firmware", ROOT / "tools")
    settings = {"PYTHONPATH": os.pathsep.join(map(str, folders)), "OPENBLAS_NUM_THREADS": "1"}
    return os.environ | settings


def in_tree(tree: Path, code: str, *arguments: object) -> Any:
    """Run `code` on that tree's packages, and return the JSON that it prints."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=environment(tree)))
