"""What the live page shows in Chromium, held against what the run then records."""

import re

import numpy as np
import pytest
from helpers import wait_for
from pages import live_page, overlapping, wait_for_text

import ssf_swarm as ssf
from ssf_swarm.experiment.connect import connect_by_air
from ssf_swarm.live import pace, server
from ssf_swarm.live.server import LivePage
from ssf_swarm.planning.api import plan_for
from ssf_swarm.progress import Task
from ssf_swarm.snapshot import Backdrop

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ssf_swarm.SwarmWarning")]

KEY = bytes(32)
PICTURE = """() => ({
  headline: headline.textContent, age: age.textContent, trouble: trouble.textContent,
  opinions: [...boards.children].map((tile) => tile.dataset.opinion),
  key: key.innerText, curves: curve.children.length})"""
CASES = {
    "a lost board": {"m": 60, "seconds": 12},
    "disturbances": {
        "m": 40,
        "seconds": 8,
        "disturbances": [{"at_s": 3, "do": "corrupt"}, {"at_s": 6, "do": "silence", "boards": [5]}],
    },
    "three opinions": {
        "protocol": "undecided3",
        "s1": 0,
        "start": (0.3, 0.4, 0.3),
        "seconds": 3,
        "trials": 2,
    },
    "a group": {
        "m": 60,
        "s1": 2,
        "trials": 2,
        "groups": {"liars": {"count": 1, "protocol": "zealot", "parameters": {"symbol": 2}}},
    },
}


@pytest.fixture(autouse=True)
def unpaced(monkeypatch):
    monkeypatch.setattr(pace, "_LONGEST_S", 0)
    monkeypatch.setattr(server, "_LEAST_GAP_S", 0)
    monkeypatch.setattr(server, "_LINGER_S", 0.1)


def show(live, page, snapshot):
    live.show(snapshot)
    wait_for_text(page, "#headline", f"{snapshot.time_s:.1f} s")
    return page.evaluate(PICTURE)


def held(record, trial, board, from_s, until_s):
    """The opinions that the record gives this board in that time."""
    events = record.events[(record.events["trial"] == trial) & (record.events["board"] == board)]
    opinions = [record.history.first[trial, board, 0], *events["opinion"]]
    first, last = np.searchsorted(events["time_s"], [from_s, until_s])
    return {"–" if it == 4 else str(it) for it in opinions[first : last + 1]}


@pytest.mark.parametrize("by_air", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_it_is_as_true_and_as_fresh_as_it_says(browser, case, by_air):
    swarm, pictures = ssf.VirtualSwarm(6, key=KEY), []
    asked = ssf.Experiment(**{"start": "wrong", "trials": 1} | CASES[case])
    fleet = connect_by_air(swarm, KEY) if by_air else ssf.connect(swarm)
    with fleet, LivePage() as live, live_page(browser, live.address) as page:
        plan = plan_for(ssf.calibrate(fleet, max_seconds=3), asked)
        victim = next(board for board in swarm.boards if board.id == plan.boards[3])

        def watch(snapshot):
            pictures.append((snapshot, show(live, page, snapshot)))
            if case == "a lost board" and len(pictures) == 3:
                victim.power_off()

        record = ssf.run(fleet, plan, trials=asked.trials, start=asked.start, watch=watch)

    for snapshot, picture in pictures:
        said_s = float(re.search(r"([\d.]+) s old", picture["age"])[1])
        assert by_air or said_s == 1 or snapshot.lost
        for board, opinion in enumerate(picture["opinions"]):
            if opinion not in "?✕" and record.history.present[snapshot.trial, board]:
                # The next picture comes half a second later, which the stated age includes.
                from_s = snapshot.time_s + 0.5 - said_s - 0.25
                assert opinion in held(record, snapshot.trial, board, from_s, snapshot.time_s + 0.3)
    _, last = pictures[-1]
    counted = re.search(r"of (\d+) correct(?:, (\d+) not heard yet)?", last["headline"]).groups(0)
    assert sum(map(int, counted)) == record.history.epochs[-1].judged[-1].sum()
    assert sum("?" not in picture["opinions"] for _, picture in pictures) >= len(pictures) / 4
    if case == "a lost board":
        assert (
            "1 lost" in last["headline"] and victim.id in last["trouble"] and "lost" in last["key"]
        )
    elif case == "disturbances":
        assert "1 off the air" in last["headline"] and "off the air" in last["key"]
    elif case == "three opinions":
        assert last["curves"] >= 3
    else:
        assert "in a group" in last["key"] and "lost" not in last["key"]


@pytest.mark.parametrize("by_air", [False, True])
def test_blink_says_why_not(browser, by_air):
    swarm = ssf.VirtualSwarm(3, ssf.Scene(profile="esp32"), key=KEY)
    fleet = connect_by_air(swarm, KEY) if by_air else ssf.connect(swarm)
    with fleet, LivePage() as live, live_page(browser, live.address) as page:

        def watch(snapshot):
            show(live, page, snapshot)
            if not page.inner_text("#answer"):
                page.click("#boards li")
                wait_for(lambda: any(live.to_blink.values()))

        ssf.run(fleet, ssf.plan(ssf.calibrate(fleet), m=20, seconds=2), watch=watch)
        assert ("out of the trial" if by_air else "has no LED") in page.inner_text("#answer")


@pytest.mark.parametrize(
    ("error", "only_watches", "state", "words"),
    [
        (None, False, "Finished.", "Report: here"),
        (ssf.BoardError("too few boards are left."), False, "Failed.", "too few boards"),
        (KeyboardInterrupt(), False, "Stopped.", "Report: here"),
        (KeyboardInterrupt(), True, "No longer watching.", "The robots go on"),
    ],
)
def test_it_ends_with_the_result_or_the_reason(browser, error, only_watches, state, words):
    live = LivePage(only_watches=only_watches).__enter__()
    with live_page(browser, live.address) as page:
        assert page.inner_text("#stop") == ("Stop watching" if only_watches else "Stop")
        live.progress(Task("points", 456, doing="n = 8"), 2, 9)
        live.progress(Task("trials", 456), 1, 9)
        wait_for_text(page, "#headline", "Run 3 of 9: n = 8")
        live.result = ["Report: here"]
        live.__exit__(error and type(error), error, None)
        wait_for_text(page, "#state", state)
        assert words in page.inner_text("#result") and "to go" not in page.inner_text("body")


def test_it_says_when_the_command_is_gone(browser):
    with LivePage() as live:
        page = browser.new_page()
        page.route("**/events", lambda route: route.abort())
        page.goto(live.address)
        wait_for_text(page, "#result", "was killed")
        page.close()


@pytest.mark.parametrize("width", [1920, 1280, 375])
@pytest.mark.parametrize("count", [16, 100])
def test_no_robot_hides_another_and_a_long_name_hides_no_health(browser, count, width):
    ids, rng = [f"{at:06x}" for at in range(count)], np.random.default_rng(0)
    places = dict(zip(ids, map(tuple, 4 * rng.random((count, 2)) ** 2), strict=True))
    backdrop = Backdrop("virtual", {ids[0]: "the robot with the long name on the left"})
    health = dict.fromkeys(ids, "ok") | {ids[-1]: "does not answer."}
    snapshot = ssf.Snapshot(
        0, 1, 1, dict.fromkeys(ids, 1), positions=places, health=health, backdrop=backdrop
    )
    with LivePage() as live, live_page(browser, live.address, width) as page:
        show(live, page, snapshot)
        assert overlapping(page, "#boards li") == 0
        assert ids[-1] in page.locator("#health tr").first.inner_text()
        assert page.locator("#health td").last.bounding_box()["x"] < width - 20
        assert "100%" in page.inner_text(".chart")
