"""Pages lead with what went wrong, and a sweep's pages lead to its runs and back."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from helpers import ssf_here

import ssf_swarm as ssf
from ssf_swarm.reports.trouble import outcomes
from ssf_swarm.sweeps.grid import Figure
from ssf_swarm.sweeps.report.lines import panels

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ssf_swarm.SwarmWarning")]

SWEEP = """
on = "boards"
[fixed]
trials = 2
code = "direct"
[grid]
n = [3, 4]
"""


@pytest.fixture
def page(browser):
    yield (page := browser.new_page(viewport={"width": 1280, "height": 720}))
    page.close()


@pytest.fixture(scope="module")
def with_a_mute_board(tmp_path_factory):
    swarm = ssf.VirtualSwarm(6, ssf.Scene(loss=0.1))
    with ssf.connect(swarm) as fleet:
        plan = ssf.plan(ssf.calibrate(fleet))
        swarm.boards[4].ble.mute = True
        out = tmp_path_factory.mktemp("mute")
        return ssf.run(fleet, plan, trials=10, start="wrong", out=out), swarm.boards[4].id


def test_boards_in_trouble_are_named_at_the_top_with_what_to_do(page, with_a_mute_board):
    record, mute = with_a_mute_board
    noisy = record.plan.boards[1]
    record = replace(record, health=record.health | {noisy: {"radio_errors": 100}})
    page.goto(ssf.report(record, "out").page.absolute().as_uri())
    said = page.inner_text("#troubles")
    assert mute in said and f"{noisy}: Its radio had errors: 100" in said and "`ssf doctor`" in said
    assert page.locator("#troubles").bounding_box()["y"] < 400
    assert "None failed" not in page.locator("summary").all_inner_texts()
    state = page.locator("#health + div .failed td:nth-child(2)").first.bounding_box()
    assert state["x"] + state["width"] < 1280


def test_an_inconsistent_run_is_marked_among_others(page, with_a_mute_board):
    healthy = ssf.run_experiment(ssf.Experiment(boards="virtual:3", trials=1, out="healthy"))
    written = ssf.report([with_a_mute_board[0], healthy], "both")
    page.goto(written.page.absolute().as_uri())
    assert [run["verdict"] for run in written.runs] == ["inconsistent", "inconclusive"]
    assert page.locator(".box.inconsistent").count() == 1


def test_a_trial_that_was_all_correct_too_late_says_so(page):
    asked = ssf.Experiment(boards="virtual:8", loss=0.3, m=20, seconds=6, start="wrong", out="run")
    record = ssf.run_experiment(asked)
    history = record.history
    late = (~history.converged & (history.opinion_correct == 1)).tolist()
    assert any(late) and ["only after window 3" in it for it in outcomes(record)] == late
    page.goto(ssf.report(record).page.absolute().as_uri())
    assert page.inner_text("#replay-trial").count("only after window 3") == sum(late)


@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_sweep_links_to_each_runs_verdict_checks_and_trials_and_back(page, elsewhere):
    Path("s.toml").write_text(SWEEP)
    ssf_here("sweep s.toml --boards virtual:4 --out out")
    if elsewhere:
        before = {it: it.read_bytes() for it in Path("out").rglob("*") if it.is_file()}
        ssf_here("report out --out other")
        assert before == {it: it.read_bytes() for it in Path("out").rglob("*") if it.is_file()}
        shutil.rmtree("out")
    page.goto(start := Path("other" if elsewhere else "out", "report.html").absolute().as_uri())
    page.locator("#points a").last.click()
    assert "on 4 virtual boards" in page.inner_text("h1") and page.is_visible(".inconclusive")
    assert page.locator("#trials tr").count() == 3 and "Checks" in page.inner_text("body")
    page.click("#back")
    assert page.url == start


def test_a_sweep_on_virtual_boards_counts_down_the_users_own_wait(monkeypatch):
    Path("s.toml").write_text(SWEEP)
    tasks, wall = [], iter(range(0, 10**6, 1000))
    monkeypatch.setattr("ssf_swarm.sweeps.on_fleet.run.monotonic", lambda: next(wall))
    ssf.sweep("s.toml", "out", boards="virtual:4", progress=lambda task, *_: tasks.append(task))
    assert {task for task in tasks if getattr(task, "left_s", 0)} == {"points"}
    assert [task.left_s for task in tasks if task == "points"] == pytest.approx([0, 1000, 0], 0.1)


def test_many_lines_become_panels_and_every_point_is_in_one():
    rows = [{"a": a, "b": b, "n": n} for a in "xy" for b in range(7) for n in (64, 16)]
    parts = panels(Figure(x="n", y="m"), ["a", "b", "n"], rows)
    assert [(title, len(lines)) for title, lines in parts] == [
        (f"a = {a}", count) for a in "xy" for count in (5, 2)
    ]
    assert all([it["n"] for it in line] == [16, 64] for _, own in parts for line in own.values())
