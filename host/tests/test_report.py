import csv
import io
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright
from rich.console import Console

import ssf_swarm as ssf
from ssf_swarm.files.text import printable, spreadsheet_safe
from ssf_swarm.report.live import LiveView

NOTE = "<script>alert(1)</script><img src=x> [bold]=1+1 \x1b[2J $x^$ {{ 7*7 }}"


@pytest.fixture(scope="module")
def written(channel, tmp_path_factory):
    with ssf.connect("virtual:8", loss=0.2) as fleet:
        out = tmp_path_factory.mktemp("run")
        record = ssf.run(
            fleet, ssf.plan(channel), trials=10, out=out, note=NOTE, command="ssf run <b>"
        )
    return record, ssf.report(record)


@pytest.mark.parametrize("width", [1366, 375])
def test_the_page_opens_offline_and_fits(written, width):
    page_path, requests, complaints = written[1].page, [], []
    names = ("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=next(filter(None, map(shutil.which, names)))
        )
        page = browser.new_page(viewport={"width": width, "height": 800})
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(error))
        page.goto(page_path.as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 5
        text = page.inner_text("body")
        browser.close()
    assert [url for url in requests if not url.startswith("data:")] == [page_path.as_uri()]
    assert complaints == []
    for words in (printable(NOTE), "ssf run <b>", written[1].verdict.sentence, "simulated radio"):
        assert words in text


def test_figures_and_events_come_as_files(written):
    record = written[0]
    for name in ("convergence", "opinions", "times", "noise", "links"):
        assert "8 virtual boards" in (record.folder / "figures" / f"{name}.svg").read_text()
        assert (record.folder / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    rows = list(csv.DictReader(Path(record.folder, "events.csv").read_text().splitlines()))
    assert [int(row["count_11"]) for row in rows] == record.events["counts"][:, 3].tolist()
    assert {row["kind"] for row in rows} == {"virtual"}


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
            words in screen.getvalue() for words in ("[red]trials", "bbbbbb", "○ 0", "1 of 3")
        )
    else:
        assert screen.getvalue() == "[red]trials ...\ntrial 0, 0.5 s: 1 of 3 correct  10?\n"
