import signal
import sys
from pathlib import Path

import psutil
import pytest
from distributed import Client
from helpers import (
    ROOT,
    SSF,
    free_port,
    kill_group,
    lines_in,
    listening,
    ssf_json,
    started,
    wait_for,
)

import ssf_swarm as ssf
from ssf_swarm.sweep.grid import load_sweep

SWEEP = """
[fixed]
n = 400
delta = 0.1
trials = 500

[grid]
start = ["wrong", "random"]
m = [500, 1000, 2000, 3000, 4000, 5000, 6000, 8000]
"""


def test_one_csv_however_the_work_is_spread_or_cut_short():
    Path("s.toml").write_text(SWEEP)
    alone = ssf.sweep("s.toml", "one", workers=1)
    expected = alone.table.read_bytes()
    assert len({row["weak_correct"] for row in alone.rows}) == 16
    assert len(ssf_json("sweep s.toml --out two --workers 2")["points"]) == 16
    assert Path("two/results.csv").read_bytes() == expected

    with started([*SSF, *["sweep", "s.toml", "--out", "killed", "--workers", "2"]]) as sweeping:
        wait_for(lambda: lines_in(Path("killed/points.jsonl")) >= 3)
        workers = psutil.Process(sweeping.pid).children()
        sweeping.send_signal(signal.SIGKILL)
        wait_for(lambda: not any(w.is_running() and w.status() != "zombie" for w in workers), 20)
    with Path("killed/points.jsonl").open("a") as journal:
        journal.write('{"key": "torn')
    resumed = ssf.sweep("s.toml", "killed", workers=1)
    assert 3 <= resumed.resumed < 16 and resumed.table.read_bytes() == expected

    address = f"tcp://127.0.0.1:{(port := free_port())}"
    dask = [sys.executable, "-m", "dask"]
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = [
        *dask,
        "worker",
        address,
        *local,
        "--no-nanny",
        "--nthreads",
        "1",
        "--local-directory",
        ".",
    ]
    with (
        started([*dask, "scheduler", "--port", port, *local]),
        started(worker) as doomed,
        started(worker),
    ):
        wait_for(lambda: listening(port))
        with Client(address) as client:
            client.wait_for_workers(2, timeout=90)

        def progress(task, done, total):
            if done == 4:
                kill_group(doomed)

        clustered = ssf.sweep("s.toml", "dask", scheduler=address, progress=progress)
    assert doomed.returncode == -signal.SIGKILL and clustered.table.read_bytes() == expected


def test_a_points_result_does_not_depend_on_the_rest_of_the_grid():
    small = "[fixed]\nn = 30\ndelta = 0.1\n[grid]\nm = "
    Path("a.toml").write_text(small + "[20, 40]")
    Path("b.toml").write_text(small + "[80, 40, 20]")
    assert (
        ssf.sweep("a.toml", "a", workers=1).rows == ssf.sweep("b.toml", "b", workers=1).rows[:0:-1]
    )
    with pytest.raises(ssf.InputError, match="another sweep"):
        ssf.sweep("a.toml", "b")
    assert ssf.sweep("b.toml", "a", workers=1).resumed == 2


def test_the_search_finds_the_planners_m_and_the_slope_of_the_bias():
    Path("s.toml").write_text(
        'measure = "least_m"\n[fixed]\nprotocol = "sf"\nn = 200\ndelta = 0.2\ntrials = 1500\n'
        "[grid]\ns1 = [1, 2, 3]"
    )
    found = ssf.sweep("s.toml", "out", workers=1)
    assert found.rows[0]["m"] == pytest.approx(
        ssf.predict(200, 0.2, protocol="sf", target=0.9).m, rel=0.2
    )
    assert ssf.plot_sweep(found)[0]["slope"] == pytest.approx(-2, abs=0.25)
    assert Path("out/figure-1.svg").exists()


def test_a_sweep_on_virtual_boards_keeps_typed_text_as_text():
    Path("s.toml").write_text(
        'on = "virtual"\ntitle = "$\\\\oops$"\n'
        '[fixed]\nboards = "virtual:4"\ntrials = 2\nnote = "=1+1"\n'
        "[grid]\nloss = [0.1, 0.3]"
    )
    found = ssf.sweep("s.toml", "out", workers=1)
    assert [(row["kind"], row["converged"]) for row in found.rows] == [("virtual", 2)] * 2
    assert found.rows[0]["m"] < found.rows[1]["m"] and ",'=1+1," in found.table.read_text()
    assert ssf.plot_sweep(found) == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[fixed]\nn = 9\ndelta = 0.1\n[grid]\ntrails = [1]", "Did you mean `trials`"),
        ("[fixed]\nn = 9\n[grid]\ndelta = [0.1, 0.3]", "below 1/4"),
        (f"[grid]\nn = {list(range(200))}\nh = {list(range(200))}", "limit is 1 to 10,000"),
        ("[fixed]\nn = 9\ndelta = 0.1\n[[figures]]\nx = 'n'\ny = 'sucess'", "success_rate"),
        ("on = 'virtual'\n[fixed]\nboards = 'auto'", "virtual:N"),
    ],
    ids=range(5),
)
def test_a_bad_sweep_is_refused_before_any_work(text, message):
    Path("s.toml").write_text(text)
    with pytest.raises(ssf.InputError, match=message):
        ssf.sweep("s.toml", "out")
    assert not Path("out").exists()


def test_the_shipped_sweeps_load():
    shipped = [*ROOT.glob("sweeps/*.toml"), ROOT / "examples" / "loss-sweep.toml"]
    assert len(shipped) == 9 and all(len(load_sweep(path)[2]) >= 4 for path in shipped)
