"""Both pages in a browser, and the replay against the journal that it was made from."""

import json
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT

import ssf_swarm as ssf
from ssf_swarm.files.text import printable
from ssf_swarm.reference.history import EVENT
from ssf_swarm.reports import replay
from ssf_swarm.reports.series import shares

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*m = 60"),
    pytest.mark.figures("svg"),
]

NOTE = "</script><script>alert(1)</script><img src=x> [bold]=1+1 \x1b[2J $x^$ {{ 7*7 }}"
LAPTOP, PHONE = 1366, 375
TILES = "#replay-boards li"


@contextmanager
def opened(browser, path, width=LAPTOP):
    """Whatever is done on the page, it asks for nothing, logs nothing and fits the screen."""
    requests, complaints = [], []
    page = browser.new_page(viewport={"width": width, "height": 800})
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(error))
    page.goto(path.as_uri())
    yield page
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert set(page.evaluate("[...document.images].map(i => i.naturalWidth > 0)")) == {True}
    page.close()
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert complaints == []


@pytest.fixture(scope="module")
def written(channel, tmp_path_factory):
    """With too small an m, so that opinions change often and some trials fail."""
    with ssf.connect("virtual:8", loss=0.2) as fleet:
        planned = ssf.plan(channel, ssf.Sources(ones=2, zeros=1), m=60)
        out = tmp_path_factory.mktemp("run")
        record = ssf.run(fleet, planned, trials=10, out=out, note=NOTE, command="ssf run <b>")
    return record, ssf.report(record)


@pytest.fixture(scope="module")
def side_by_side(written, tmp_path_factory):
    runs = [written[0].folder, ROOT / "host/tests/compat/format_1/record"]
    return ssf.report(runs, tmp_path_factory.mktemp("both"))


def journal(record, trial):
    entries = map(json.loads, (record.folder / "events.jsonl").read_text().splitlines())
    return [entry for entry in entries if entry.get("trial") == trial]


def recorded(entries, time_s):
    (states,) = (dict(entry["boards"]) for entry in entries if entry["type"] == "trial")
    changes = (entry for entry in entries if entry["type"] in ("update", "overwrite"))
    states |= {entry["board"]: entry for entry in changes if entry["time_s"] <= time_s}
    return {board: [str(s["opinion"]), str(s["weak"])] for board, s in states.items()}


def shown(page):
    text = "t => ['.name', '.opinion', '.weak'].map(part => t.querySelector(part).textContent)"
    tiles = page.eval_on_selector_all(TILES, f"tiles => tiles.map({text})")
    return {board: state for board, *state in tiles}


def now(page):
    return float(page.input_value("#replay-time"))


def seek(page, time_s):
    move = "(slider, to) => { slider.value = to; slider.dispatchEvent(new Event('input')); }"
    page.eval_on_selector("#replay-time", move, time_s)


@pytest.mark.parametrize("width", [LAPTOP, PHONE])
def test_the_page_of_a_run(browser, written, width):
    with opened(browser, written[1].page, width) as page:
        text = page.inner_text("body")
        sources = page.locator(f"{TILES}.source .name").all_inner_texts()
        assert page.locator("img").count() >= 5
    for words in (printable(NOTE), "ssf run <b>", written[1].verdict.sentence, "simulated radio"):
        assert words in text
    assert sources == list(written[0].plan.boards[:3])


@pytest.mark.parametrize("width", [LAPTOP, PHONE])
def test_the_page_of_several_runs(browser, side_by_side, width):
    with opened(browser, side_by_side.page, width) as page:
        results, differences = page.inner_text("#results"), page.inner_text("#differences")
        assert "Simulated radio, not hardware" in page.inner_text("body")
    assert "8 virtual boards" in results and "4 virtual boards" in results
    assert printable(NOTE) in differences and "2 for 1, 1 for 0" in differences
    assert "protocol" not in differences


@pytest.mark.parametrize(("width", "trial"), [(LAPTOP, 3), (PHONE, 9)])
def test_the_keyboard_moves_the_slider_through_the_record(browser, written, width, trial):
    entries, times, seen = journal(written[0], trial), [], set()
    with opened(browser, written[1].page, width) as page:
        page.select_option("#replay-trial", str(trial))
        page.focus("#replay-time")
        for key in ["End", "Home", "ArrowRight", *["PageUp"] * 9, "ArrowLeft"]:
            page.keyboard.press(key)
            times.append(now(page))
            states = shown(page)
            assert states == recorded(entries, times[-1])
            seen.add(str(states))
    assert times[1] == 0 and times[0] == max(times) and len(set(times)) == len(times)
    assert len(seen) > 2


def test_the_buttons_visit_every_change_and_play_to_the_end(browser, written):
    entries = journal(written[0], 0)
    moments = sorted({entry["time_s"] for entry in entries if entry["type"] == "update"})
    changes = [t for t in moments if recorded(entries, t) != recorded(entries, t - 1e-6)]
    with opened(browser, written[1].page) as page:
        page.select_option("#replay-trial", "0")
        for time_s in changes:
            page.press("#replay-later", "Enter")
            assert (now(page), shown(page)) == (time_s, recorded(entries, time_s))
        page.press("#replay-earlier", "Enter")
        assert now(page) == changes[-2]
        end_s = float(page.get_attribute("#replay-time", "max"))
        seek(page, end_s - 0.2)
        page.press("#replay-play", "Enter")
        page.wait_for_selector("#replay-play:text-is('Play')")
        assert (now(page), shown(page)) == (pytest.approx(end_s), recorded(entries, end_s))


@pytest.fixture(scope="module")
def disturbed(channel, tmp_path_factory):
    script = [
        {"at_s": 3, "do": "corrupt"},
        {"at_s": 8, "do": "flip"},
        {"at_s": 8, "do": "silence", "boards": [6, 7]},
        {"at_s": 14, "do": "resume"},
        {"at_s": 14, "do": "prefer", "boards": [5], "value": 0},
    ]
    with ssf.connect("virtual:8", loss=0.2) as fleet:
        planned = ssf.plan(channel, m=60, seconds=19, disturbances=script)
        record = ssf.run(fleet, planned, trials=3, out=tmp_path_factory.mktemp("disturbed"))
    # What only some runs have, as a record from someone else might word it.
    trace = {"name": "<i>lab.k7", "speed": 2, "note": NOTE}
    header = {"trace": trace, "warnings": ["<b>a warning"]}
    header["plan"] = planned.model_copy(update={"ignored": ["abcdef"]})
    trials = [replace(trial, update_gap_s=0.25) for trial in record.trials]
    record = replace(record, header=record.header.model_copy(update=header), trials=trials)
    return record, ssf.report(record)


@pytest.mark.parametrize("width", [LAPTOP, PHONE])
def test_the_replay_goes_through_disturbances(browser, disturbed, width):
    record, boards = disturbed[0], disturbed[0].plan.boards
    entries = journal(record, 1)
    with opened(browser, disturbed[1].page, width) as page:
        page.select_option("#replay-trial", "1")
        for time_s, correct, sources, silent in (
            (2.9, 1, [0], []),
            (3.1, 1, [0], []),
            (8, 0, [0], [6, 7]),
            (13.9, 0, [0], [6, 7]),
            (15, 0, [0, 5], []),
        ):
            seek(page, time_s)
            states = recorded(entries, time_s)
            assert shown(page) == states
            for mark, places in (("source", sources), ("silent", silent)):
                marked = page.locator(f"{TILES}.{mark} .name").all_text_contents()
                assert marked == [boards[place] for place in places]
            held = [states[board][0] for i, board in enumerate(boards) if i not in silent]
            right = held.count(str(correct))
            assert f"{right} of {len(held)} opinions" in page.inner_text("#replay-status")
            drawn = shares(record.plan, record.history, np.array([time_s]), "opinion")
            assert drawn[1, 0] == pytest.approx(right / len(held))


def test_the_page_tells_all_that_the_record_knows(browser, disturbed):
    record, report = disturbed
    with opened(browser, report.page) as page:
        parts = ("trace", "strangers", "bounded", "channel", "time", "plans")
        text = {part: page.inner_text(f"#{part}") for part in parts}
        rows = [row.split("\t") for row in page.locator("#recoveries tr").all_inner_texts()[1:]]
        assert "<b>a warning" in page.inner_text("body")
    assert "<i>lab.k7" in text["trace"] and printable(NOTE) in text["trace"]
    assert "abcdef" in text["strangers"] and "0.25 s" in text["bounded"]
    assert text["channel"] == report.verdict.channel and "0–2\t60" in text["plans"]
    assert f"{record.times.trials:.0f} s in trials" in text["time"]
    recovered = {f"{d['at_s']:g} s": f"{d['recovered']} of 3" for d in record.disturbances()}
    assert {row[0]: row[2] for row in rows} == recovered
    assert rows[0][3] == f"{np.median(record.recoveries()[:, 0]):.2f} s"
    for name in ("convergence", "times", "recovery"):
        assert "flip + silence" in (record.folder / "figures" / f"{name}.svg").read_text()


def test_recoveries_stand_side_by_side(browser, disturbed, written, tmp_path):
    both = ssf.report([disturbed[0], written[0]], tmp_path / "both")
    with opened(browser, both.page, PHONE) as page:
        assert page.locator("#recoveries tr").count() == 1 + 3
        assert "corrupt (all) at 3 s" in page.inner_text("#differences")
    assert "8 virtual boards" in (tmp_path / "both/figures/recovery.svg").read_text()


def test_robots_stand_where_the_record_has_them(browser, tmp_path):
    scene = {"size_m": (4, 4), "speed_m_s": 0.4}
    experiment = ssf.load_experiment(
        boards="virtual:4", motors=[4, 5], scene=scene, m=150, trials=1, out=str(tmp_path / "run")
    )
    record = ssf.run_experiment(experiment)
    places = [entry for entry in journal(record, 0) if entry["type"] == "positions"]
    assert places[0]["xy"] != places[-2]["xy"]
    with opened(browser, ssf.report(record).page, PHONE) as page:
        for before, after in (places[:2], places[-2:]):
            seek(page, (before["time_s"] + after["time_s"]) / 2)
            boxes = [tile.bounding_box() for tile in page.locator(TILES).all()]
            pixels = np.array([[box["x"], -box["y"]] for box in boxes])
            pixels, metres = (xy - xy.mean(axis=0) for xy in (pixels, np.array(before["xy"])))
            assert pixels == pytest.approx(metres * pixels.std() / metres.std(), abs=1)


def restless(record, trials, updates):
    """Every board draws a new state at each update. The odd trials end with all correct."""
    rng, boards, history = np.random.default_rng(0), len(record.plan.boards), record.history
    events = np.zeros((trials, boards, updates), EVENT)
    events["trial"], events["board"], _ = np.indices(events.shape)
    events["time_s"] = np.sort(rng.uniform(0, history.duration_s, events.shape)).round(3)
    events["opinion"], events["weak"] = rng.integers(0, 2, (2, *events.shape))
    events["opinion"][:, :, -1] = (np.arange(trials) % 2)[:, None]
    first, present = np.zeros((trials, boards, 2), np.int8), np.ones((trials, boards), bool)
    history = type(history)(history.protocol, 1, history.duration_s, events.ravel(), first, present)
    return replace(record, history=history)


@pytest.mark.parametrize(("trials", "updates"), [(2000, 4), (300, 1000)])
def test_the_replay_is_bounded_and_keeps_failures_first(written, trials, updates):
    played = replay.replay(restless(written[0], trials, updates))
    assert len(json.dumps(played.trials, separators=(",", ":"))) < 5_001_000
    assert 2 < len(played.trials) <= 200
    assert played.numbers(converged=True) == [1]
    assert played.numbers(converged=False) == list(range(0, 2 * len(played.trials) - 2, 2))


def test_a_trial_with_too_many_changes_is_exact_at_each_step(written, monkeypatch):
    monkeypatch.setattr(replay, "MOST_CHANGES", 400)
    record = restless(written[0], 1, 500)
    (trial,) = replay.replay(record).trials
    assert sum(len(board["times_s"]) for board in trial["boards"]) <= 400
    steps_s = (trial["step_s"] * np.arange(1, 50)).round(3)
    for board, events in zip(trial["boards"], record.history.events.reshape(8, -1), strict=True):
        states = np.append(0, events["opinion"] + 5 * events["weak"])
        played = np.array(list(board["states"]), int)
        expected = states[np.searchsorted(events["time_s"], steps_s, "right")]
        assert (played[np.searchsorted(board["times_s"], steps_s, "right")] == expected).all()


def test_after_back_the_replay_plays_the_trial_that_it_names(browser, written):
    page = browser.new_page()
    page.goto(written[1].page.as_uri())
    page.select_option("#replay-trial", index=3)
    page.goto("about:blank")
    page.go_back()
    assert page.evaluate("[trials.indexOf(trial), choice.selectedIndex]") == [3, 3]
    page.close()
