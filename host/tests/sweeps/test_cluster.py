"""Sweeps on a real Dask scheduler and workers, on loopback, as they go wrong."""

import gc
import os
import shutil
import signal
import socket
import sys
import warnings
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from helpers import (
    MAJORITY_FILE,
    ROOT,
    free_port,
    kill_group,
    lines_in,
    listening,
    started,
    wait_for,
)

import ssf_swarm as ssf
from ssf_swarm.sweeps import cluster

pytestmark = pytest.mark.slow

SWEEP = f"""
[fixed]
n = 20
trials = 10
delta = 0.1

[grid]
start = ["random", "worst"]
m = {list(range(100, 3100, 100))}
"""
LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
AS_INSTALLED = "pass"
WITHOUT_PACKAGE = """
class Absent:
    def find_spec(name, *_):
        if name == "ssf_swarm":
            raise ModuleNotFoundError(name=name)
sys.meta_path.insert(0, Absent)
"""


def dask(*words, first=AS_INSTALLED):
    code = f"import sys\n{first}\nfrom dask.__main__ import main\nmain()"
    return started([sys.executable, "-c", code, *words, *LOCAL])


def worker(address, first=AS_INSTALLED, *more):
    """Listens on its own `port`, so that messages can be checked for its name."""
    port = free_port()
    flags = f"--no-nanny --nthreads 1 --local-directory . --worker-port {port}"
    return dask("worker", address, *flags.split(), *more, first=first), f"tcp://127.0.0.1:{port}"


@contextmanager
def scheduler(first=AS_INSTALLED):
    port = free_port()
    with dask("scheduler", "--port", port, first=first) as process:
        wait_for(lambda: listening(port))
        yield process, f"tcp://127.0.0.1:{port}"


def after(points, action):
    """A progress callback that acts once, when that many points are done."""
    return lambda task, done, total: action() if done == points else None


@pytest.fixture
def expected():
    Path("s.toml").write_text(SWEEP)
    return ssf.sweep("s.toml", "alone", workers=1).table.read_bytes()


@pytest.mark.filterwarnings("ignore:the cluster at .* has no workers yet")
def test_one_sweep_through_every_fault_gives_the_same_csv(expected, monkeypatch, caplog):
    def sweep(**options):
        return ssf.sweep("s.toml", "out", scheduler=address, **options)

    def kept():
        return lines_in(Path("out/points.jsonl"))

    def ctrl_c():
        raise KeyboardInterrupt

    shutil.copytree(ROOT / "host" / "ssf_swarm", "edited/ssf_swarm")
    with Path("edited/ssf_swarm/reference/fast.py").open("a") as source:
        source.write("# Another line.\n")
    with scheduler() as (head, address), ExitStack() as stack:
        stop_at_a_warning = warnings.catch_warnings(action="error", category=ssf.SwarmWarning)
        with stop_at_a_warning, pytest.raises(ssf.SwarmWarning, match="no workers yet"):
            sweep()
        for first, fault in [
            (WITHOUT_PACKAGE, "lacks ssf-swarm"),
            ("sys.path.insert(0, 'edited')", rf"has other code \({ssf.__version__}\+"),
        ]:
            starting, name = worker(address, first)
            with starting, pytest.raises(ssf.SwarmError, match=f"worker {name} {fault}"):
                sweep()
        assert not Path("out").exists()

        starting, name = worker(address)
        only = stack.enter_context(starting)
        with pytest.warns(ssf.SwarmWarning) as said, pytest.raises(KeyboardInterrupt):
            sweep(progress=after(2, ctrl_c))
        assert "running on the cluster go on" in str(said[-1].message) and kept() >= 2

        # The file is gone before any point is handed out, so its text must have travelled.
        (file := Path("mine.py")).write_text(MAJORITY_FILE)
        Path("f.toml").write_text('[fixed]\nn = 9\ndelta = 0.1\nm = 3\nprotocol = "mine.py"')
        here = ssf.sweep("f.toml", "here")
        there = ssf.sweep("f.toml", "there", scheduler=address, progress=after(0, file.unlink))
        assert there.rows == here.rows and there.rows[0]["protocol_sha256"]

        with monkeypatch.context() as patch, pytest.warns(ssf.SwarmWarning, match="0 remain"):
            patch.setattr(cluster, "_SILENCE_S", 1)
            with pytest.raises(ssf.SwarmError, match=f"last worker, {name}, was lost.*same --out"):
                sweep(progress=after(kept() + 1, lambda: kill_group(only)))

        # The worker's place is taken in mid-sweep, and then the scheduler goes.
        doomed = stack.enter_context(worker(address)[0])

        def replace_then_kill(task, done, total, before=kept()):  # noqa: B008
            if done == before + 1:
                kill_group(doomed)
                stack.enter_context(worker(address)[0])
            if done == before + 5:
                kill_group(head)

        monkeypatch.setattr(cluster, "_SILENCE_S", 90)
        lost = pytest.raises(ssf.SwarmError, match=f"scheduler at {address} was lost.*same --out")
        with pytest.warns(ssf.SwarmWarning), lost:
            sweep(progress=replace_then_kill)
    gc.collect()
    assert not [record for record in caplog.records if record.exc_info]
    assert 8 <= (before := kept()) < 60
    resumed = ssf.sweep("s.toml", "out", workers=1)
    assert resumed.resumed == before and resumed.table.read_bytes() == expected
    assert sweep().table.read_bytes() == expected  # Finished, so the scheduler is not needed.


@pytest.mark.filterwarnings("error::ssf_swarm.SwarmWarning", "ignore:the cluster at .* no workers")
def test_a_worker_short_of_memory_or_of_a_dependency_is_told_of(monkeypatch):
    Path("s.toml").write_text(SWEEP)
    with scheduler() as (_, address):
        starting, name = worker(address, "sys.modules['scipy.special'] = None")
        with starting, pytest.raises(ssf.SwarmError, match=r"a worker on .* lacks scipy"):
            ssf.sweep("s.toml", "out", scheduler=address)
    with scheduler() as (_, address):
        starting, name = worker(address, AS_INSTALLED, "--memory-limit", "10MB")
        monkeypatch.setattr(cluster, "_PAUSED_S", 0)
        with starting, pytest.raises(ssf.SwarmWarning, match=f"{name} has paused for want of mem"):
            ssf.sweep("s.toml", "out", scheduler=address)


def test_a_scheduler_without_the_package_or_frozen_is_named(monkeypatch):
    Path("s.toml").write_text(SWEEP)
    with scheduler(WITHOUT_PACKAGE) as (process, address):
        with pytest.raises(ssf.SwarmError, match=f"scheduler at {address} lacks ssf-swarm"):
            ssf.sweep("s.toml", "out", scheduler=address)
        monkeypatch.setattr(cluster, "_REPLY_S", 0.5)
        os.kill(process.pid, signal.SIGSTOP)
        with pytest.raises(ssf.SwarmError, match="no Dask scheduler answers"):
            ssf.sweep("s.toml", "out", scheduler=address)


@pytest.mark.parametrize(
    "address",
    [
        *("", "tcp://127.0.0.1:abc", "127.0.0.1", "127.0.0.1:99999"),
        *("http://{}", "tls://{}", "tcp://{}/"),
    ],
)
def test_a_mistyped_address_is_one_line_and_no_connection(address):
    Path("s.toml").write_text(SWEEP)
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = address.format(f"127.0.0.1:{server.getsockname()[1]}")
        with pytest.raises(ssf.InputError, match=r"cannot read --scheduler|needs certificates"):
            ssf.sweep("s.toml", "out", scheduler=address)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
    assert not Path("out").exists()
