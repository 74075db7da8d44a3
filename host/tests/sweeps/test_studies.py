"""Sweeps on a fleet and resumed runs, through kills, a full disk and a lost board."""

import json
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import MAJORITY_FILE, ssf_here, ssf_json

import ssf_swarm as ssf
from ssf_node.modes import IDLE
from ssf_swarm.experiment.connect import connect_by_air
from ssf_swarm.files.output import Journal
from ssf_swarm.fleet.ble.connection import Connection
from ssf_swarm.sweeps.columns import Outcome, sample_of
from ssf_swarm.sweeps.intervals import ESTIMATED, estimated, moments
from ssf_swarm.sweeps.result import load_sweep_result
from ssf_swarm.trials import batch_loop

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ssf_swarm.SwarmWarning")]

KEY = bytes(32)
STUDY = """
title = "<b>$x^$"
on = "boards"
repeats = 2
[fixed]
trials = 3
code = "direct"
start = "wrong"
note = "=1+1"
[grid]
n = [3, 4]
inject = 0.02
[[figures]]
x = "n"
y = "seconds_median"
"""


def study(fleet, text=STUDY, **options):
    Path("s.toml").write_text(text)
    return ssf.sweep("s.toml", "out", boards=fleet, **options)


class Killed(BaseException):
    pass


def killed_again_and_again(swarm, by_air, job, every, monkeypatch):
    """As by `kill -9`: a line is torn, and nothing is stopped, fetched or written after it."""
    append, kills, left = Journal.append, 0, [every]

    def dying(journal, entry):
        left[0] -= 1
        if left[0] == 0:
            journal._file.write(json.dumps(entry).encode()[:20])
        if left[0] <= 0:
            raise Killed
        append(journal, entry)

    monkeypatch.setattr(Journal, "append", dying)
    monkeypatch.setattr("ssf_swarm.fleet.stop.stop_all", lambda fleet: None)
    monkeypatch.setattr(batch_loop.BatchLoop, "fetch_finished", lambda loop: None)
    while True:
        left[0] = every + kills if kills < 10 else 10**9
        with connect_by_air(swarm, KEY) if by_air else ssf.connect(swarm) as fleet:
            try:
                return job(fleet), kills
            except Killed:
                kills += 1


def ended_once(folder):
    lines = Path(folder, "events.jsonl").read_text().splitlines()
    ends = Counter(json.loads(line)["trial"] for line in lines if '"type":"trial_end"' in line)
    record = ssf.load_record(folder)
    return record.complete and ends == dict.fromkeys(range(record.header.trials), 1)


@pytest.mark.parametrize("by_air", [False, True])
def test_a_run_that_is_killed_ten_times_ends_with_every_trial_once(by_air, monkeypatch):
    def job(fleet):
        if Path("run/run.json").exists():
            return ssf.resume(fleet, "run")
        return ssf.run(fleet, ssf.plan(ssf.calibrate(fleet)), trials=60, start="wrong", out="run")

    swarm = ssf.VirtualSwarm(4, ssf.Scene(loss=0.1), key=KEY)
    record, kills = killed_again_and_again(swarm, by_air, job, 70, monkeypatch)
    assert kills == 10 and ended_once("run") and record.gaps and record.converged >= 57
    assert np.all(np.diff([trial.at_s for trial in record.trials]) > 0)
    verdict = ssf.compare(record)
    assert (verdict.verdict, verdict.channel) == ("consistent", "steady")


@pytest.mark.parametrize("by_air", [False, True])
def test_a_sweep_that_is_killed_ten_times_ends_with_every_trial_once(by_air, monkeypatch):
    swarm = ssf.VirtualSwarm(5, ssf.Scene(loss=0.1), key=KEY)
    found, kills = killed_again_and_again(swarm, by_air, study, 14, monkeypatch)
    assert kills == 10 and [row["trials"] for row in found.rows] == [6, 6]
    assert [ended_once(run) for run in Path("out/runs").iterdir()] == [True] * 4


def test_the_command_resumes_a_run_that_has_moved_and_repeats_it_with_trust():
    Path("mine.py").write_text(MAJORITY_FILE)
    ssf_here("run --boards virtual:3 --protocol mine.py --m 9 --seconds 2 --trials 4 --out a")
    lines = Path("a/events.jsonl").read_text().splitlines(True)
    Path("a/events.jsonl").write_text("".join(lines[: len(lines) // 2]))
    Path("mine.py").unlink()
    for words in ("a --resume", "a"):
        assert "--trust" in ssf_here("run", *words.split(), status=2).stderr
    assert "Leave out --trials" in ssf_here("run a --resume --trials 9", status=2).stderr
    said = ssf_json("run a --resume --trust")
    assert (said["trials"], said["complete"], len(said["gaps"])) == (4, True, 1)
    assert ssf.load_experiment("a", trust=True).protocol.endswith("mine.py")
    with ssf.connect("virtual:2") as fleet, pytest.raises(ssf.InputError, match="not the boards"):
        Path("a/events.jsonl").write_text("")
        fleet.boards.pop()
        ssf.resume(fleet, "a", trust=True)


@pytest.mark.parametrize("count", [5, 4])
def test_a_board_that_is_unplugged_in_the_second_point_is_named(count):
    swarm, dead = ssf.VirtualSwarm(count, ssf.Scene(loss=0.1)), []

    def watch(snapshot):
        idle = [board for board in swarm.boards if board.id not in snapshot.opinions]
        assert all(board.node is None or board.node.mode == IDLE for board in idle)
        if Path("out/results.csv").exists() and not dead:
            dead.extend(it for it in swarm.boards if it.id == list(snapshot.opinions)[-1])
            dead[0].port.unplug()

    with ssf.connect(swarm) as fleet:
        rows = study(fleet, watch=watch).rows
    assert dead[0].id in Path("out/results.csv").read_text()
    failures = [row["failure"] for row in rows if row["failure"]]
    assert rows[0]["trials"] == 6 and len(failures) == (count == 4)
    assert all(dead[0].id in failure for failure in failures)


@pytest.mark.figures("svg")
def test_the_tables_and_the_page(browser):
    told = []
    found = study("virtual:6", progress=lambda task, *_: told.append(task))
    assert sum(bool(getattr(task, "news", "")) for task in told) == 4
    results, trials = pd.read_csv("out/results.csv"), pd.read_csv("out/trials.csv")
    assert list(results["n"]) == [3, 4] and set(results["interval"]) == {"repeats"}
    for name in ESTIMATED:
        assert results.eval(f"{name}_low <= {name} <= {name}_high and {name}_reference > 0").all()
    assert len(trials) == 12 and set(trials["note"]) == {"'=1+1"} == set(results["note"])
    records = [ssf.load_record(Path("out", it)) for it in found.rows[0]["runs"].split()]
    assert records[0].plan.boards != records[1].plan.boards
    assert records[0].plan.calibration.options.inject == ssf.uniform_noise(0.02).tolist()
    assert len(ssf_json("report out")["points"]) == 2
    page, seen = browser.new_page(), []
    page.on("request", lambda request: seen.append(request.url))
    page.on("console", lambda message: seen.append(message.text))
    page.goto(Path("out/report.html").absolute().as_uri())
    assert page.inner_text("h1") == "<b>$x^$" and "not hardware" in page.content()
    page.click("#points a")
    assert "ssf report" in page.inner_text("#brief")
    assert all(each.startswith(("data:", Path.cwd().as_uri())) for each in seen)


def test_an_interrupted_and_edited_sweep_keeps_and_uses_what_was_finished():
    def interrupt(task, done, total):
        if done == 2:
            raise KeyboardInterrupt

    text = "[fixed]\nn = 30\ndelta = 0.1\n[grid]\nm = "
    with pytest.raises(KeyboardInterrupt):
        study(None, text + "[20, 40, 80, 160]", workers=1, progress=interrupt)
    assert list(pd.read_csv("out/results.csv")["m"]) == [20, 40]
    found = study(None, text + "[20, 40]")
    assert found.resumed == 2 and found.rows[0]["success_rate_high"] > found.rows[0]["success_rate"]


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_sweep_holds_one_slot_that_suits_all_its_points(seed):
    text = STUDY.replace("n = [3, 4]", "n = 3\nadvertising_interval_ms = [20, 50]")
    with ssf.connect("virtual:3") as fleet:
        rows = study(fleet, f"seed = {seed}\n{text}".replace("repeats = 2", "")).rows
    assert [row["slot_ms"] for row in rows] == [75, 75]
    assert ssf.load_experiment(Path("out", rows[0]["runs"])).slot_ms == 75


def test_by_air_one_connection_ends_a_point_and_begins_the_next(monkeypatch):
    visited, handshake = [], Connection.handshake
    monkeypatch.setattr(Connection, "handshake", lambda *it: visited.append(1) or handshake(*it))
    text = STUDY.replace("n = [3, 4]", "m = [20, 30, 40]").replace("repeats = 2", "")
    with ssf.connect("virtual-ble:4") as fleet:
        began = fleet.session.began
        rows = study(fleet, text.replace("trials = 3", "trials = 3\nslot_ms = 45")).rows
        took_s = fleet.clock.now() - began
    # To meet, to start and to fetch the calibration, to start each point, and to fetch the last.
    assert len(visited) == 4 * (1 + 2 + 3 + 1)
    records = [ssf.load_record(Path("out", row["runs"])) for row in rows]
    assert all(it.complete and it.history.present.all() for it in records)
    assert [set(it.events["counts"].sum(axis=1)) for it in records] == [{20}, {30}, {40}]
    parts_s = [it.times.calibrating + it.times.trials + it.times.control for it in records]
    assert sum(parts_s) == pytest.approx(took_s, abs=0.01)


def test_by_air_meeting_the_boards_and_ending_a_repeat_begin_a_calibration(monkeypatch):
    visited, handshake = [], Connection.handshake
    monkeypatch.setattr(Connection, "handshake", lambda *it: visited.append(1) or handshake(*it))
    text = STUDY.replace("n = [3, 4]", "m = [20, 30]")
    rows = study("virtual-ble:4", text.replace("trials = 3", "trials = 3\nslot_ms = 45")).rows
    # In each repeat: to start and to fetch the calibration, and to start each point.
    assert len(visited) == 4 * (2 * (2 + 2) + 1)
    assert [row["trials"] for row in rows] == [6, 6]
    assert [ended_once(run) for run in Path("out/runs").iterdir()] == [True] * 4


def test_dotted_keys_and_n_on_virtual_boards():
    text = 'on = "virtual"\n[fixed]\nn = 3\ntrials = 1\nscene.layout = 2\n[grid]\n'
    for key in ('"scene.range_m"', "scene.range_m"):
        rows = study(None, f"{text}{key} = [4, 8]", workers=1).rows
        scenes = [
            ssf.load_record(Path("out", row["runs"])).header.experiment["scene"] for row in rows
        ]
        assert scenes == [{"layout": 2, "range_m": 4}, {"layout": 2}] and rows[0]["n"] == 3
        shutil.rmtree("out")


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ("n = [1]", "`n` is"),
        ("loss = [0.1]", "one fleet"),
        ("inject = [0.3]", "1/4"),
        ("s1 = [9]\nn = 4", "9"),
    ],
)
def test_a_bad_point_is_refused_before_a_board_is_opened(grid, message):
    with pytest.raises(ssf.InputError, match=message):
        study("./missing", f'on = "boards"\n[grid]\n{grid}')


@pytest.mark.parametrize("over_repeats", [True, False])
def test_intervals_cover_the_long_run_value_only_if_they_allow_for_the_runs(over_repeats):
    """Runs differ by 15% in their median, and so by more than their 20 trials show."""
    rng, covered = np.random.default_rng(0), Counter()

    def one_run():
        good = rng.random(20) < 0.97
        seconds, shares = np.exp(rng.normal(rng.normal(0, 0.15), 0.1, 20))[good], 0.5 + good / 2
        return Outcome(
            trials=20,
            success_rate=good.mean(),
            opinion_correct=shares.mean(),
            times=sample_of(seconds),
            frames=sample_of(10 * seconds),
            opinion_moments=moments(shares),
        )

    for _ in range(200):
        row = estimated([one_run() for _ in range(3 if over_repeats else 1)])
        for name, value in zip(ESTIMATED, (0.97, 0.985, 1, 10), strict=True):
            covered[name] += row[f"{name}_low"] <= value <= row[f"{name}_high"]
    assert (min(covered.values()) >= 180) == over_repeats, covered


def test_a_repeat_with_no_trials_does_not_hide_the_results_of_another():
    empty, whole = Outcome(kind="virtual", trials=0), Outcome(trials=10, success_rate=1.0)
    assert estimated([empty, whole])["converged"] == 10


def test_a_lost_boards_id_is_read_back_as_text():
    Path("s.toml").write_text("[fixed]\ndelta = 0.1\ntrials = 2\nm = 9\nn = 8\n")
    ssf.sweep("s.toml", "out")
    Path("out/results.csv").write_text("kind,n,lost\nvirtual,8,12e345\n")
    assert load_sweep_result("out").rows == [{"kind": "virtual", "n": 8, "lost": "12e345"}]


def test_a_table_that_a_spreadsheet_has_saved_is_read_right_or_refused():
    Path("s.toml").write_text("[fixed]\ndelta = 0.1\ntrials = 2\nm = 9\n[grid]\nn = [8, 16]\n")
    ssf.sweep("s.toml", "out")
    text = (table := Path("out/results.csv")).read_text()
    table.write_text(text + ",,,\n24\n")
    assert [row["n"] for row in ssf.load_sweep_result("out").rows] == [8, 16]
    table.write_text(text.replace(",", ";"))
    with pytest.raises(ssf.InputError, match="a spreadsheet may have saved it"):
        ssf.load_sweep_result("out")
