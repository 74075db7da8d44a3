"""The cost of starting: `ssf --help` against an interpreter that only imports numpy."""

import os
import resource
import subprocess
import sys
from collections.abc import Iterator

from measuring import Result

_HELP = "import sys; from ssf_swarm.cli import main; sys.argv[1:] = ['--help']; main()"


def _seconds(code: str) -> float:
    """With one thread, since numpy's idle pool would add to the baseline for every core."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, env=environment)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def startup() -> Iterator[Result]:
    ours, numpy = zip(*((_seconds(_HELP), _seconds("import numpy")) for _ in range(9)), strict=True)
    yield "ssf --help / import numpy", min(ours) / min(numpy), "at most", 2
