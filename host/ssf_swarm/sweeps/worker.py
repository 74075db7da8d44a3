"""The worker side of a sweep, local or on a cluster. A job and its answer are each a JSON line.

A Dask scheduler imports this module too, so the simulators are imported only when a job runs.
"""

import hashlib
import json
import os
import platform
import sys
import threading
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import ssf_node
from ssf_swarm.errors import BoardError, InputError, SwarmError
from ssf_swarm.garbage import collect_seldom

News = SimpleQueue[dict[str, Any] | Warning | Exception]
"""The queue from the workers to the sweep: answers, warnings, and any error that ends it."""

RESUME = "Finished points are kept: run again with the same --out to resume."


def _digest() -> str:
    digest = hashlib.sha256()
    for package in (Path(__file__).parents[1], Path(ssf_node.__file__).parent):
        files = {path.relative_to(package).as_posix(): path for path in package.rglob("*.py")}
        for name in sorted(files):
            # Editors leave files such as `.#grid.py`, and git on Windows changes line ends.
            if all(part.isidentifier() for part in name.removesuffix(".py").split("/")):
                source = files[name].read_bytes().replace(b"\r\n", b"\n")
                digest.update(f"{name} {len(source)} ".encode() + source)
    return digest.hexdigest()[:12]


CODE = f"{ssf_node.VERSION}+{_digest()}"
"""The version and a hash of the source.

It is computed at import, so a worker that was started before an upgrade still reports its old code.
"""


def answer(job: str) -> str:
    arguments = json.loads(job)
    try:
        from .measure import measure_point

        outcome: dict[str, Any] = measure_point(**arguments)
    except ImportError as error:
        cause = f"a worker on {platform.node()} lacks {error.name or error}. Install it there."
        outcome = {"error": cause, "bad_input": False}
    except BoardError as error:  # Only this run fails, and the sweep goes on.
        outcome = {"failure": str(error)}
    except (SwarmError, MemoryError) as error:
        cause = str(error) if isinstance(error, SwarmError) else "out of memory. Ask for less."
        outcome = {"error": cause, "bad_input": isinstance(error, InputError)}
    return json.dumps({"key": arguments["key"], "code": CODE} | outcome)


def serve() -> None:
    """Answer jobs from standard input. Exit at once when it closes, as when the parent dies."""
    collect_seldom()
    jobs: SimpleQueue[str] = SimpleQueue()
    asked = os.fdopen(os.dup(0))
    answers = os.fdopen(os.dup(1), "w")
    # Keep both pipes off descriptors 0 and 1: a protocol file may print among the answers, and on
    # Windows an import can block while standard input is being read.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)

    def listen() -> None:
        for job in asked:
            jobs.put(job)
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    try:
        while True:
            print(answer(jobs.get()), file=answers, flush=True)
    except BrokenPipeError:
        sys.exit()
