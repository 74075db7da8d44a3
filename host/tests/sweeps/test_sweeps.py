import hashlib
import json
import os
import re
import signal
import subprocess
import sys
from itertools import permutations
from pathlib import Path
from unittest import mock

import psutil
import pytest
from helpers import (
    MAJORITY_FILE,
    ROOT,
    SSF,
    STAYS_WRONG,
    lines_in,
    ssf_command,
    ssf_json,
    started,
    wait_for,
    write,
)

import ssf_swarm as ssf
from ssf_swarm.reports import style
from ssf_swarm.sweeps.study import load_study
from ssf_swarm.sweeps.worker import CODE

pytestmark = pytest.mark.slow

SMALL = "[fixed]\nn = 30\ndelta = 0.1\n[grid]\nm = [20, 40]"
SWEEP = """
[fixed]
n = 400
delta = 0.1
trials = 150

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


@pytest.mark.figures("svg")
def test_a_script_needs_no_guard_and_the_current_folder_changes_nothing():
    Path("s.toml").write_text(SMALL)
    for name in ("numpy", "serial", "json", "typing", "typer", "random"):
        Path(f"{name}.py").write_text("raise SystemExit('shadowed')")
    Path("elsewhere").mkdir()
    code = "import ssf_swarm; print(len(ssf_swarm.sweep('s.toml', 'out', workers=2).rows))"
    Path("elsewhere/script.py").write_text(code)
    assert subprocess.check_output([sys.executable, "elsewhere/script.py"]) == b"2\n"
    assert subprocess.check_output([sys.executable, "-c", code]) == b"2\n"
    Path("matplotlibrc").write_text("text.usetex: True")
    assert len(json.loads(ssf_command("sweep s.toml --out out --json").stdout)["points"]) == 2
    assert "DejaVu" in Path("out/figure-1.svg").read_text()


def test_ctrl_c_as_the_workers_start_ends_quietly():
    Path("s.toml").write_text(SWEEP)
    command = [*SSF, "sweep", "s.toml", "--workers", "2"]
    with started(command, stderr=subprocess.PIPE, text=True) as sweeping:
        wait_for(lambda: len(psutil.Process(sweeping.pid).children()) == 2)
        os.killpg(sweeping.pid, signal.SIGINT)
        said = sweeping.stderr.read()  # Ends only when the workers have closed it too.
        assert sweeping.wait() == 130 and "Traceback" not in said and not Path("runs").exists()


def test_a_released_folder_resumes_and_says_whose_points_it_holds():
    Path("s.toml").write_text(SMALL)
    Path("out").mkdir()
    Path("out/sweep.json").write_text('{"format":1,"fixed":{"n":30,"delta":0.1},"grid":{"m":[20]}}')
    Path("out/points.jsonl").write_text(
        '{"key":"a684096fd1278e0","row":{"success_rate":0.125}}\n{"key":[],"row":3}\n'
    )
    with pytest.warns(ssf.SwarmWarning, match="1 runs in out were measured by other code"):
        old, new = ssf.sweep("s.toml", "out", workers=1).rows
    assert (old["success_rate"], old["code_id"], new["code_id"]) == (0.125, None, CODE)


@pytest.mark.parametrize("row", [{}, {"success_rate": -7}, {"success_rate": "high"}])
def test_a_point_that_no_worker_gave_is_measured_again(row):
    Path("s.toml").write_text(SMALL)
    whole = ssf.sweep("s.toml", "out", workers=1).rows
    first, second = Path("out/points.jsonl").read_text().splitlines()
    Path("out/points.jsonl").write_text(
        f"{json.dumps(json.loads(first) | {'row': row})}\n{second}\n"
    )
    again = ssf.sweep("s.toml", "out", workers=1)
    assert (again.resumed, again.rows) == (1, whole)


def test_a_points_result_does_not_depend_on_the_rest_of_the_grid():
    small = "[fixed]\nn = 30\ndelta = 0.1\n[grid]\nm = "
    Path("a.toml").write_text(small + "[20, 40]")
    Path("b.toml").write_text(small + "[80, 40, 20]")
    assert (
        ssf.sweep("a.toml", "a", workers=1).rows == ssf.sweep("b.toml", "b", workers=1).rows[:0:-1]
    )
    assert ssf.sweep("a.toml", "b").resumed == 2
    Path("c.toml").write_text(f"seed = 1\n{small}20")
    with pytest.raises(ssf.InputError, match="another sweep"):
        ssf.sweep("c.toml", "b")
    assert ssf.sweep("b.toml", "a", workers=1).resumed == 2


def test_a_quoted_number_is_that_number():
    Path("a.toml").write_text(SMALL)
    Path("b.toml").write_text(re.sub(r"[\d.]+", r'"\g<0>"', SMALL))
    assert ssf.sweep("a.toml", "a", workers=1).rows == ssf.sweep("b.toml", "b", workers=1).rows


@pytest.mark.figures("svg")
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


def test_a_protocol_file_is_known_by_its_text_and_found_beside_the_sweep():
    Path("lab").mkdir()
    Path("lab/mine.py").write_text(MAJORITY_FILE)
    Path("lab/s.toml").write_text(
        'cases = [{protocol = "voter"}, {protocol = "majority", m = 5}, '
        '{protocol = "mine.py", m = 5}]\n'
        '[fixed]\nn = 16\ndelta = 0.1\nstart = "wrong"\ntrials = 300'
    )
    voter, built_in, file = ssf.sweep("lab/s.toml", "out", workers=1).rows
    assert (voter["m"], file["protocol"], file["gap"]) == (1, "mine.py", 0.8)
    assert file["opinion_correct"] == pytest.approx(built_in["opinion_correct"], abs=0.04)  # 5 s.e.
    assert file["protocol_sha256"] == hashlib.sha256(MAJORITY_FILE.encode()).hexdigest()
    assert built_in["protocol_sha256"] is None

    Path("lab").rename("moved")
    assert ssf.sweep("moved/s.toml", "out").resumed == 3
    Path("moved/mine.py").write_text(MAJORITY_FILE.replace("int(lead > 0)", "1"))
    edited = ssf.sweep("moved/s.toml", "out")
    assert edited.resumed == 2 and edited.rows[2]["opinion_correct"] == 1


@pytest.mark.parametrize("key", ["trace", "scene.trace"])
def test_boards_take_a_trace_and_a_protocol_file_from_beside_the_sweep(key):
    def links(pdr):
        return "src,dst,pdr\n" + "".join(f"{a},{b},{pdr}\n" for a, b in permutations("abcd", 2))

    def sweep(folder, **options):
        return ssf.sweep(f"{folder}/s.toml", "out", workers=1, **options)

    Path("lab").mkdir()
    Path("lab/room.csv").write_text(links(0.9))
    Path("lab/s.toml").write_text(
        f'on = "virtual"\n[fixed]\nboards = "virtual:4"\ntrials = 1\n{key} = "room.csv"\n'
        'protocol = "mine.py"\nm = 9'
    )
    Path("lab/mine.py").write_text(MAJORITY_FILE)
    (row,) = sweep("lab").rows
    assert row["trace_sha256"] == hashlib.sha256(links(0.9).encode()).hexdigest()
    assert row["protocol_sha256"] and row["opinion_correct"] >= 0
    Path("lab").rename("moved")
    assert sweep("moved").resumed == 1
    Path("moved/room.csv").write_text(links(0.8))
    with pytest.raises(ssf.InputError, match="not the trace that the sweep began with"):
        sweep("moved", progress=lambda *_: Path("moved/room.csv").write_text(links(0.7)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[fixed]\nn = 9\ndelta = 0.1\nprotocol = 'majority'", "no planner for majority"),
        ("[fixed]\nn = 9\ndelta = 0.1\nm = 3\nprotocol = 'gone.py'", "gone.py"),
        ("measure = 'least_m'\n[fixed]\nn = 9\ndelta = 0.1\nprotocol = 'voter'", "has a fixed m"),
        ("[fixed]\nn = 9\ndelta = 0.1\n[grid]\ntrails = [1]", "Did you mean `trials`"),
        ("[fixed]\nn = 9\n[grid]\ndelta = [0.1, 0.3]", "below 1/4"),
        (f"[grid]\nn = {list(range(200))}\nh = {list(range(200))}", "limit is 1 to 10,000"),
        ("[fixed]\nn = 9\ndelta = 0.1\n[[figures]]\nx = 'n'\ny = 'sucess'", "success_rate"),
        ("on = 'virtual'\n[fixed]\nboards = 'auto'", "virtual:N"),
    ],
    ids=range(8),
)
def test_a_bad_sweep_is_refused_before_any_work(text, message):
    Path("s.toml").write_text(text)
    with pytest.raises(ssf.InputError, match=message):
        ssf.sweep("s.toml", "out")
    assert not Path("out").exists()


def test_the_shipped_sweeps_load():
    shipped = [*ROOT.glob("sweeps/*.toml"), ROOT / "examples" / "loss-sweep.toml"]
    assert len(shipped) >= 9 and all(len(load_study(path).points) >= 4 for path in shipped)


def drawn(spec):
    """The axes of a sweep's first figure."""
    with mock.patch("ssf_swarm.sweeps.report.figures.save", wraps=style.save) as save:
        ssf.plot_sweep(ssf.sweep(write("s.toml", spec), "out", workers=1))
    return save.call_args.args[0].axes[0]


def test_each_case_gets_a_line_in_the_order_of_x():
    cases = [{"protocol": "voter"}, {"protocol": "majority", "m": 9}]
    axes = drawn(
        {"cases": cases, "fixed": {"delta": 0.1, "trials": 5}, "grid": {"n": [16, 64, 32]}}
    )
    lines, names = axes.get_legend_handles_labels()
    assert names == ["protocol = voter", "protocol = majority"]
    assert [list(line.get_xdata()) for line in lines] == [[16, 32, 64]] * 2


def test_a_line_on_which_nothing_converged_is_marked():
    spec = {"on": "virtual", "fixed": STAYS_WRONG | {"seconds": 0.5}, "grid": {"n": [3, 4]}}
    axes = drawn(spec | {"figures": [{"x": "n", "y": "seconds_median"}]})
    assert [list(it.get_xdata()) for it in axes.lines if it.get_marker() == "x"] == [[3, 4]]
    assert "none converged" in [text.get_text() for text in axes.figure.legends[0].texts]


def test_the_page_of_a_sweep_that_was_cut_off_says_so_and_elsewhere_only_reads():
    def cut(task, done, total):
        if done == 3:
            raise KeyboardInterrupt

    fixed = STAYS_WRONG | {"seconds": 0.5}
    write("s.toml", {"on": "virtual", "repeats": 2, "fixed": fixed, "grid": {"n": [3, 4]}})
    with pytest.raises(KeyboardInterrupt):
        ssf.sweep("s.toml", "out", workers=1, progress=cut)
    before = sorted(Path("out").rglob("*"))
    ssf.plot_sweep(ssf.load_sweep_result("out"), "elsewhere")
    assert "Only 3 of 4 runs are done" in Path("elsewhere/report.html").read_text()
    assert sorted(Path("out").rglob("*")) == before
