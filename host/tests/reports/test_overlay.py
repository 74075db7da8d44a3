"""Several runs in one figure."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, ssf_json

import ssf_swarm as ssf
from ssf_swarm.reports import overlay_figures
from ssf_swarm.reports.estimates import median
from ssf_swarm.reports.summary import digest

pytestmark = pytest.mark.figures("svg")

RELEASED = ROOT / "host/tests/compat/format_1/record"


@pytest.fixture(scope="module")
def sf(channel, tmp_path_factory):
    with ssf.connect("virtual:8", loss=0.2) as fleet:
        out = tmp_path_factory.mktemp("runs") / "$sf^$"
        return ssf.run(fleet, ssf.plan(channel, protocol="sf"), trials=2, out=out)


@pytest.mark.slow
@pytest.mark.figures("svg", "pdf")
def test_the_command_draws_runs_of_any_protocol_size_and_format(sf):
    result = ssf_json("report", sf.folder, RELEASED, "--out", "both")
    assert result["report"] == str(Path("both/report.html"))
    assert [(run["name"], run["protocol"], len(run["boards"])) for run in result["runs"]] == [
        ("$sf^$", "sf", 8),
        ("record", "ssf", 4),
    ]
    for name in ("convergence", "times"):
        svg = Path(f"both/figures/{name}.svg").read_text()
        assert "SF, 8 virtual boards ($sf^$)" in svg and "SSF, 4 virtual boards (record)" in svg
        assert 'width="244.8pt"' in svg  # 3.4 in
        pdf = Path(f"both/figures/{name}.pdf").read_bytes()
        assert pdf.startswith(b"%PDF") and b"/Type3" not in pdf


def test_curves_are_the_records_and_differ_without_colour(sf):
    records = [sf, ssf.load_record(RELEASED)] * 5
    runs = {str(i): digest(record) for i, record in enumerate(records)}
    figures = dict(overlay_figures.of_runs(runs))
    lines = figures["convergence"].axes[0].lines
    assert len({line.get_marker() for line in lines}) == 10
    for line, record in zip(lines, records, strict=True):
        times_s, share = line.get_data()
        assert share == pytest.approx(record.history.share_correct(times_s).mean(axis=0))
    for figure in figures.values():
        figure.draw_without_rendering()
        drawn = figure.get_tightbbox()
        assert min(drawn.min) >= 0 and (drawn.max <= figure.get_size_inches()).all()


@pytest.mark.slow
def test_a_new_page_replaces_an_earlier_one_and_its_figures():
    record = replace(ssf.load_record(RELEASED), folder=None)
    assert len({run["name"] for run in ssf.report([record] * 11, "all").runs}) == 11
    assert Path("all/figures/times-2.pdf").exists()
    Path("all/figures/mine.svg").write_text("mine")
    ssf.report([record], "all")
    assert {path.stem for path in Path("all/figures").iterdir()} == {"convergence", "times", "mine"}


def test_a_run_with_no_trials_is_shown_as_incomplete():
    (shutil.copytree(RELEASED, Path("cut")) / "events.jsonl").write_text("")
    page = ssf.report(["cut", RELEASED], "both").page.read_text()
    assert "cut is incomplete" in page and not re.search(r"\b(nan|inf) s", page)


@pytest.mark.parametrize(
    ("runs", "out", "words"),
    [
        ([], "new", "no runs"),
        (["a", "a"], None, "--out"),
        (["a", "missing"], "new", "no folder missing"),
        (["a", 7], "new", "not 7"),
        (["a", "a"], "a", "holds a run"),
        (["a", "a"], "a/run.json", "is a file"),
        (["a", "a"], "paper", "other figures"),
        (["a", "a"], "paper/figures", "another report"),
    ],
)
def test_a_refusal_writes_nothing(runs, out, words):
    shutil.copytree(RELEASED, "a")
    Path("paper/figures").mkdir(parents=True)
    Path("paper/figures/report.html").write_text("mine")
    before = set(Path().rglob("*"))
    with pytest.raises(ssf.InputError, match=words):
        ssf.report(runs, out)
    assert set(Path().rglob("*")) == before


def test_the_interval_of_the_median():
    # The sign test's tables: ranks 2 and 9 of 10, 40 and 61 of 100, and none below six values.
    for count, ends in ((6, (1, 6)), (10, (2, 9)), (100, (40, 61))):
        found = median(np.arange(count, 0.0, -1))
        assert (found.value, found.low, found.high) == ((count + 1) / 2, *ends)
    assert np.isnan(median(np.arange(5.0)).low)
    assert median(np.array([1, 2, 3, *[np.inf] * 4])).value == np.inf
