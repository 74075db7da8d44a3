"""The live page in a browser, and its server against clients that misbehave."""

import http.client
import json
import re
import socket
import subprocess
import time
import tracemalloc
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from helpers import SSF, started, wait_for
from pages import live_page

import ssf_swarm as ssf
from ssf_swarm.live import pace
from ssf_swarm.live.server import LivePage
from ssf_swarm.snapshot import Backdrop

pytestmark = pytest.mark.slow

NAME = "<img src=x>$a$"


def shown(page):
    tiles = "[...document.querySelectorAll('#boards li')]"
    return dict(page.evaluate(f"{tiles}.map(it => [it.dataset.board, it.dataset.opinion])"))


@pytest.fixture
def unpaced(monkeypatch):
    monkeypatch.setattr(pace, "_LONGEST_S", 0)


@pytest.mark.parametrize("width", [1920, 375])
def test_it_shows_each_change_within_a_second_and_blinks_a_robot(browser, width, unpaced):
    swarm, delays, lit = ssf.VirtualSwarm(6), [], []
    with ssf.connect(swarm) as fleet, LivePage() as server:
        ssf.set_name(fleet, swarm.boards[1].id, NAME)
        flip = [{"at_s": 6, "do": "flip"}]
        planned = ssf.plan(ssf.calibrate(fleet), seconds=12, disturbances=flip, m=150)
        with live_page(browser, server.address, width) as page:

            def watch(snapshot):
                server.show(snapshot)
                began = time.monotonic()
                wanted = {
                    id: "?" if it is None else str(it) for id, it in snapshot.opinions.items()
                }
                wait_for(lambda: shown(page) == wanted, 10)
                delays.append(time.monotonic() - began)
                if len(delays) == 2:
                    page.locator("#health button").nth(1).click()
                lit.append(swarm.boards[1].pins.get(254))

            record = ssf.run(fleet, planned, watch=watch, progress=server.progress)
            last = {record.plan.boards[e["board"]]: str(e["opinion"]) for e in record.events}
            assert shown(page) == last and "after flip at 6 s" in page.inner_text("#headline")
            assert "simulated, not hardware" in page.inner_text("#kind")
            assert NAME in page.inner_text("#health") and page.locator("img").count() == 0
    assert sorted(delays)[len(delays) // 2] < 1 and {0, 1} <= set(lit)


def test_stop_ends_the_command_as_ctrl_c_does(browser):
    Path("moving.toml").write_text("motors = [4, 5]\nmax_seconds = 5\nm = 200\ntrials = 50")
    command = [*SSF, "run", "moving.toml", "--boards", "virtual:4", "--web", "--out", "run", "-vv"]
    with open("said", "w") as said, started(command, stderr=said, stdout=subprocess.PIPE) as run:
        address = wait_for(lambda: re.search(r"http://\S+", Path("said").read_text()))[0]
        with live_page(browser, address, 1280) as page:
            page.wait_for_selector("#boards li", timeout=90_000)
            page.click("#stop")
            assert run.wait(60) == 130
            assert page.inner_text("#state") == "Stopped."
    record = ssf.load_record("run")
    assert record.ending == "interrupted"
    after = Path("said").read_text().rpartition(" timetable ")[2]
    assert all(re.search(rf"{id} > \d+ stop", after) for id in record.plan.boards)


def ask(server, method, path, host=None):
    link = http.client.HTTPConnection("127.0.0.1", server.server_port, timeout=10)
    link.request(method, path, headers={"Host": host} if host else {})
    return link.getresponse()


def test_it_wants_its_secret_and_its_own_host():
    with LivePage() as server:
        ours = urlsplit(server.address).path
        assert server.server_address[0] == "127.0.0.1" and ask(server, "GET", ours).status == 200
        refused = [
            ("GET", "/"),
            ("GET", "/events"),
            ("POST", "/stop"),
            ("POST", "/é".encode().hex()),
        ]
        refused += [
            ("POST", "/wrong/stop"),
            ("GET", f"{ours}stop"),
            ("POST", f"{ours}blink/abcdef"),
        ]
        refused += [("GET", ours, "example.org"), ("POST", f"{ours}stop", "127.0.0.1.example.org")]
        assert {ask(server, *request).status for request in refused} == {403}
        with pytest.raises(ssf.InputError, match="Choose another"):
            LivePage(server.server_port)


def test_a_page_that_is_open_closed_or_stalled_leaves_the_record_as_it_is(unpaced):
    def journal(name, watch=None):
        asked = ssf.Experiment(boards="virtual:5", trials=3, out=name)
        ssf.run_experiment(asked, watch=watch)
        return Path(name, "events.jsonl").read_bytes()

    with LivePage() as server:
        events = f"{urlsplit(server.address).path}events"
        closed, stream = journal("closed", server.show), ask(server, "GET", events)
        with socket.create_connection(server.server_address) as stalled:
            stalled.sendall(f"GET {events} HTTP/1.0\r\nHost: localhost\r\n\r\n".encode())
            assert journal("open", server.show) == closed == journal("plain")
        # A browser that connects late, or again, is told everything.
        stream.readline()
        assert json.loads(stream.readline()[6:]).keys() == {"backdrop", "swarm"}


def test_an_hour_of_128_boards_takes_no_more_memory_than_ten_minutes(unpaced):
    ids, backdrop = [f"{i:06x}" for i in range(128)], Backdrop("virtual", links=[[0.9] * 128] * 128)
    held = []
    with LivePage() as server:
        for look in range(7200):
            opinions = dict.fromkeys(ids, look % 2)
            server.show(ssf.Snapshot(look // 9, look / 2, 1, opinions, backdrop=backdrop))
            if look in (600, 6000):
                tracemalloc.start()
            elif look in (1199, 7199):
                held.append(tracemalloc.get_traced_memory()[0])
                tracemalloc.stop()
    assert held[1] < held[0] + 50_000  # One snapshot kept for each look would be 100 MB.
