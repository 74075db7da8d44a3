import csv
import io
import json
import os
import shlex
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import pytest
import tomli_w

from ssf_swarm import Scene, cli
from ssf_swarm.fleet.deploy.bundle import write_files
from ssf_swarm.virtual.air import Air
from ssf_swarm.virtual.ble.stack import VirtualBLE

ROOT = Path(__file__).parents[2]
SSF = [sys.executable, "-m", "ssf_swarm"]

MAJORITY_FILE = """\
SYMBOLS = 2  # or 4


class Agent:
    def __init__(self, random_bits):  # random_bits(k) gives k fair bits
        self._random_bits = random_bits
        self.opinion = random_bits(1)

    def display(self):  # once a frame
        return self.opinion if self.preference is None else self.preference

    def update(self, counts):  # after each m samples: how many there were of each symbol, after P
        lead = counts[1] - counts[0]
        self.opinion = self._random_bits(1) if lead == 0 else int(lead > 0)
"""


# The settings of a run that takes a fraction of a second.
QUICK = {"code": "direct", "slot_ms": 45, "max_seconds": 1, "trials": 2}
# With these, all boards start wrong and stay wrong, unless a hook makes them sources.
STAYS_WRONG = QUICK | {"protocol": "majority", "m": 5, "s1": 0, "correct": 1, "start": "wrong"}
STAYS_WRONG["seconds"] = 1
PREFERS_1 = "def preference():\n    return 1\n"


def split_noise(q):
    e = q / (2 * (1 + q))
    return np.array([[(1 - 2 * e, e, e, 0)[sent ^ read] for read in range(4)] for sent in range(4)])


def ssf_command(line, *more, status=0):
    done = subprocess.run(
        [*SSF, *line.split(), *map(str, more)],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=400,
    )
    return _checked(done, status)


def ssf_here(line, *more, status=0):
    """As `ssf_command`, in this process, which is a second quicker."""
    argv = ["ssf", *shlex.split(line), *map(str, more)]
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.multiple(sys, argv=argv, stdin=io.StringIO(), stdout=out, stderr=err),
        pytest.raises(SystemExit) as ended,
    ):
        cli.main()
    done = subprocess.CompletedProcess(argv, ended.value.code, out.getvalue(), err.getvalue())
    return _checked(done, status)


def _checked(done, status):
    assert status in (None, done.returncode), done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def write(name, content):
    """Write text, or a dict as TOML, and return the name."""
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(content if isinstance(content, str) else tomli_w.dumps(content))
    return name


def table(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def cut_short(run):
    """Leave a run's journal as if its host had been killed after the first trial."""
    lines = (journal := Path(run, "events.jsonl")).read_text().splitlines(True)
    ended = next(at for at, line in enumerate(lines) if '"trial_end"' in line)
    journal.write_text("".join(lines[: ended + 1]))


def ssf_json(line, *more, status=0):
    return json.loads(ssf_here(line, *more, "--json", status=status).stdout)


@contextmanager
def started(command, **options):
    """A process in a group of its own, which is gone when the block ends."""
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
    with subprocess.Popen(list(map(str, command)), start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            kill_group(process)


def kill_group(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def wait_for(condition, seconds=90):
    until = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < until, f"waited {seconds} s for {condition.__code__}"
        time.sleep(0.01)
    return result


def lines_in(path, containing=""):
    return sum(containing in line for line in path.read_text().splitlines()) if path.exists() else 0


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listening(port):
    return any(c.laddr.port == port and c.status == "LISTEN" for c in psutil.net_connections("tcp"))


def files_on(board):
    """A board goes on removing files after its host is killed, so some may vanish meanwhile."""
    held = {}
    for folder, _, names in os.walk(board.folder):
        for path in (Path(folder, name) for name in names):
            with suppress(FileNotFoundError):
                held[str(path.relative_to(board.folder))] = path.read_bytes()
    return held


def install(swarm, board, files, cause="power"):
    with swarm.air.timeline.lock:
        write_files(board.folder, files)
        board.reboot(cause)


def radios(*profiles, **scene):
    air = Air(Scene(**scene), len(profiles), 0)
    made = [VirtualBLE(air, profile, bytes([i] * 6)) for i, profile in enumerate(profiles)]
    for radio in made:
        radio.active(True)
    return air.timeline, *made
