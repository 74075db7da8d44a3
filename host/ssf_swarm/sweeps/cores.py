"""Runs a sweep's points in worker processes on this machine.

Workers are started with `subprocess`, because `multiprocessing` would run the caller's main module
again in each one. loky's pool does not, but its workers outlive a killed sweep, and print
tracebacks at a Ctrl-C that comes as they start.
"""

import json
import os
import subprocess
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from threading import Thread

from ssf_swarm._lazy import search_path
from ssf_swarm.errors import SwarmError

from .worker import RESUME, News

_START = (
    "import sys; sys.path[:] = sys.argv[1:]; from ssf_swarm.sweeps.worker import serve; serve()"
)


@contextmanager
def on_cores(jobs: list[str], workers: int, news: News) -> Iterator[None]:
    """Run the jobs in subprocesses until the `with` block ends. Answers arrive on `news`."""
    waiting = deque(jobs)
    with ExitStack() as stack:
        for _ in range(workers):
            process = _start()
            feeder = Thread(target=_feed, args=(process, waiting, news), daemon=True)
            feeder.start()
            stack.callback(feeder.join)
            stack.callback(process.kill)
        yield


def usable_cores() -> int:
    """The cores that this process may use. A batch system or container may withhold some."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _start() -> "subprocess.Popen[str]":
    # In its own process group, a worker never gets the terminal's Ctrl-C, even while starting.
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _START, *search_path()],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env={"OPENBLAS_NUM_THREADS": "1", **os.environ},
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def _feed(process: "subprocess.Popen[str]", waiting: deque[str], news: News) -> None:
    assert process.stdin and process.stdout
    with suppress(OSError), process:
        while True:
            try:
                job = waiting.popleft()
            except IndexError:
                return
            print(job, file=process.stdin, flush=True)
            # Skip what Python's start-up files printed before the worker redirected stdout.
            line = next((line for line in process.stdout if line.startswith('{"key"')), "")
            if not line.endswith("\n"):
                break
            news.put(json.loads(line))
    cause = f"a worker died with status {process.wait()}"
    if process.returncode == -9:  # SIGKILL, which the out-of-memory killer sends.
        cause = "a worker was killed, perhaps for want of memory: try fewer --workers"
    news.put(SwarmError(f"{cause}. {RESUME}"))
