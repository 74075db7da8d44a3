"""What a worker does, here or on a cluster. A job and its answer are each one line of JSON.

A Dask scheduler imports this too, so the engines are imported only for a job.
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
from ssf_swarm.errors import InputError, SwarmError

News = SimpleQueue[dict[str, Any] | Warning | Exception]
"""From the workers to the sweep: answers, warnings, and the error that ends it."""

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
"""Names the code. Taken once, so that a worker that outlives an upgrade is seen to be stale."""


def answer(job: str) -> str:
    arguments = json.loads(job)
    try:
        from .measure import measure_point

        outcome: dict[str, Any] = {"row": measure_point(**arguments)}
    except ImportError as error:
        cause = f"a worker on {platform.node()} lacks {error.name or error}. Install it there."
        outcome = {"error": cause, "bad_input": False}
    except (SwarmError, MemoryError) as error:
        cause = str(error) if isinstance(error, SwarmError) else "out of memory. Ask for less."
        outcome = {"error": cause, "bad_input": isinstance(error, InputError)}
    return json.dumps({"key": arguments["key"], "code": CODE} | outcome)


def serve() -> None:
    """Answer the jobs on standard input. When it closes, as even `kill -9` does, end at once."""
    jobs: SimpleQueue[str] = SimpleQueue()
    asked, answers = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    # A protocol file may print. On Windows, imports can block while standard input is being read.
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
