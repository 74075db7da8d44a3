import csv
import io
import re
import shutil
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from helpers import ROOT
from rich.console import Console

import ssf_swarm as ssf
from ssf_swarm.files.text import printable, spreadsheet_safe
from ssf_swarm.live.terminal import LiveView
from ssf_swarm.reports import channel_figures, figures
from ssf_swarm.reports.html import number, ranges
from ssf_swarm.verdict.measures import WEAK

pytestmark = [pytest.mark.slow, pytest.mark.figures("svg")]


@pytest.fixture(scope="module")
def written(channel, tmp_path_factory):
    with ssf.connect("virtual:8", loss=0.2) as fleet:
        planned = ssf.plan(channel, ssf.Sources(ones=2, zeros=1))
        record = ssf.run(fleet, planned, trials=10, out=tmp_path_factory.mktemp("run"))
    return record, ssf.report(record)


@pytest.mark.figures("svg", "pdf")
def test_figures_and_events_come_as_files(written):
    record = written[0]
    for name in ("convergence", "opinions", "times", "noise", "links", "links-over-time"):
        assert "8 virtual boards" in (record.folder / "figures" / f"{name}.svg").read_text()
        assert (record.folder / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    rows = list(csv.DictReader(Path(record.folder, "events.csv").read_text().splitlines()))
    assert [int(row["count_11"]) for row in rows] == record.events["counts"][:, 3].tolist()
    assert {row["kind"] for row in rows} == {"virtual"}


def test_figure_and_table_count_the_same_weak_opinions(written):
    record, report = written
    # Every non-source is right from its first update on, and every source is wrong.
    events, sources = record.history.events.copy(), 3
    events["weak"] = events["board"] >= sources
    planted = replace(record, history=replace(record.history, events=events))
    (check,) = (check for check in ssf.compare(planted).checks if check.name == WEAK)
    weak_axes = figures.convergence(planted, report.verdict.reference).axes[0]
    (mean,) = (line for line in weak_axes.lines if line.get_label().startswith("boards"))
    assert check.observed == mean.get_ydata()[-1] == 1


def test_nothing_is_minus_zero(written):
    assert [number(x) for x in (-0.0, -1e-9, -0.00004, -0.0002)] == ["0", "0", "0", "-0.0002"]
    record, report = written
    texts = [report.page.read_text()]
    texts += [
        text.get_text() for axes in channel_figures.matrices(record).axes for text in axes.texts
    ]
    assert not re.findall(r"(?:^|[ >(])[-−]0(?:\.0*)?(?![.\d])", "\n".join(texts), re.MULTILINE)


def test_links_over_time_are_the_counts_of_each_trial(written):
    record = written[0]
    stretches = dict(record.stretches)
    heard = np.ones((8, 8, 1), int)
    heard[5, 2] = 0  # In one trial, board 5 does not hear board 2.
    stretches[7] = [s.model_copy(update={"halves": s.halves * heard}) for s in stretches[7]]
    spread, links = channel_figures.links_over_time(replace(record, stretches=stretches)).axes[:2]
    steps = {patch.get_label(): patch.get_data() for patch in spread.patches}
    during = steps["worst"].edges[:-1] // 1 == 7
    dead = links.collections[0].get_array() == 0
    assert np.argwhere(dead).tolist() == [[2 * 7 + 4, column] for column in np.flatnonzero(during)]
    assert during.any() and ((steps["worst"].values == 0) == during).all()
    assert steps["mean"].values == pytest.approx(0.8**2, abs=0.04)


def test_a_protocol_file_is_run_for_the_reference_only_if_trusted(channel):
    shutil.copy(ROOT / "examples/protocols/stubborn.py", "mine.py")
    with ssf.connect("virtual:8", loss=0.2) as fleet:
        planned = ssf.plan(channel, protocol="mine.py", m=40, seconds=1)
        ssf.run(fleet, planned, out="run")
    assert (
        "The reference ran the same file"
        in ssf.report(ssf.load_record("run", trust=True)).page.read_text()
    )
    with mock.patch("ssf_swarm.protocols.file.Program", side_effect=AssertionError):
        page = ssf.report("run").page.read_text()
        ssf.report(["run"], "overlay")
    assert all(words in page for words in ("did not run it", "--trust", planned.protocol_sha256))


def test_trials_are_listed_as_ranges():
    assert ranges([0, 1, 2, 5, 7, 8]) == "0–2, 5, 7–8"


def test_typed_text_stays_text():
    assert printable("a\x1b[2J\x9b\u202eé\n") == "a\\x1b[2J\\x9b\\u202eé\n"
    assert [spreadsheet_safe(cell) for cell in ("=1", " @a", "-x", "ok", -1)] == [
        "'=1",
        "' @a",
        "'-x",
        "ok",
        -1,
    ]


@pytest.mark.parametrize("terminal", [True, False])
def test_the_live_view(terminal):
    console = Console(file=(screen := io.StringIO()), force_terminal=terminal, width=80)
    with LiveView(console) as view:
        view.progress("[red]trials", 1, 2)
        for time_s in (0.5, 1.0):
            view.show(ssf.Snapshot(0, time_s, 1, {"aaaaaa": 1, "bbbbbb": 0, "cccccc": None}))
    if terminal:
        assert all(
            words in screen.getvalue() for words in ("[red]trials", "bbbbbb", "○ 0", "1 of 2")
        )
    else:
        assert (
            screen.getvalue()
            == "[red]trials ...\ntrial 0, 0.5 s: 1 of 2 correct, 1 not heard yet  10?\n"
        )


@pytest.mark.parametrize("terminal", [True, False])
def test_the_live_view_marks_a_disturbance_and_counts_only_boards_on_the_air(terminal):
    console = Console(file=(screen := io.StringIO()), force_terminal=terminal, width=80)
    opinions = {"aaaaaa": 1, "bbbbbb": 0, "cccccc": 1}
    with LiveView(console) as view:
        view.show(ssf.Snapshot(0, 2.5, 1, opinions))
        view.show(ssf.Snapshot(0, 3.5, 1, opinions, "silence at 3 s", ("cccccc",)))
    assert "after silence at 3 s: 1 of 2 correct, 1 off the air" in screen.getvalue()
    assert screen.getvalue().count("off") >= 1 + terminal
