"""Traces: what is read from each kind of file, and what simulated boards then hear."""

import gzip
import itertools
import json
import random
import tracemalloc
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT

import ssf_swarm as ssf
from ssf_swarm.errors import InputError, SwarmWarning
from ssf_swarm.virtual.air import Air
from ssf_swarm.virtual.scene import Scene
from ssf_swarm.virtual.swarm import VirtualSwarm
from ssf_swarm.virtual.trace import describe, open_replay
from ssf_swarm.virtual.trace.changes import underlying_delivery
from ssf_swarm.virtual.trace.drift import write_drifting
from ssf_swarm.virtual.trace.lines import MAX_BYTES

EXAMPLE = ROOT / "examples" / "drifting.csv"
K7 = '{"location": "desk"}\ndatetime,src,dst,channel,mean_rssi,pdr\n'
PAIR = "src,dst,pdr\na,b,0.9\nb,a,0.25\n"


@pytest.fixture
def saved(tmp_path):
    names = itertools.count()

    def save(content):
        path = tmp_path / f"trace{next(names)}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return save


def played(trace, count, *times_s, **keys):
    """Delivery by time, sender and receiver."""
    replay = open_replay(Scene(trace=str(trace), **keys), count)
    return np.array([(replay.advance(time_s), replay.delivery.copy())[1] for time_s in times_s])


def date(seconds, separator="T"):
    return (datetime(2020, 1, 1) + timedelta(seconds=seconds)).isoformat(separator)


def k7(*rows):
    return K7 + "".join(f"{date(t)},{src},{dst},{ch},-70,{pdr}\n" for t, src, dst, ch, pdr in rows)


@pytest.mark.parametrize(
    "content",
    [
        PAIR,
        gzip.compress(PAIR.encode(), mtime=0),
        PAIR.encode("utf-16"),
        PAIR.replace("\n", "\r").encode("utf-8-sig"),
        "Büro, pdr from src to dst\n\nSRC;Dst;PDR;\na;b;0,9;\n;;;\nb;a;0,25;\n".encode("cp1252"),
        'pdr, note, dst, src\n"0,9", "x, y", b, a\n# moved\n25 %,,a,b\n1,,a,a',
        "sender\treceiver\tPDR (%)\na\tb\t90\nb\ta\t25\n",
        "src  dst  pdr\n  a    b   90\n  b    a   25\n",
        PAIR + PAIR,
    ],
)
def test_a_csv_is_read_however_it_was_saved(saved, content):
    assert played(saved(content), 2, 0).tolist() == [[[0, 0.9], [0.25, 0]]]


def test_ids_stay_text_and_follow_the_order_asked_for(saved):
    trace = saved("src,dst,pdr\n007,7,0.1\n7,12e345,0.2\n")
    [links] = played(trace, 3, 0, trace_nodes=["12e345", 7, "007"])
    assert links.tolist() == [[0, 0, 0], [0.2, 0, 0], [0, 0.1, 0]]


def test_links_hold_between_rows_and_past_the_end_at_any_speed(saved):
    trace = saved("time_s,src,dst,pdr\n1100,a,b,0.2\n1000,a,b,0.8\n1050,b,a,0.5\n")
    links = played(trace, 2, 0, 9.9, 10, 1e9, trace_speed=10)
    assert links[:, 0, 1].tolist() == [0.8, 0.8, 0.2, 0.2]
    assert links[:, 1, 0].tolist() == [0.5] * 4


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PAIR + "\na,c,high\n", "line 5: pdr 'high' is not a number"),
        (PAIR + "a,c,nan\n", "line 4: pdr 'nan'"),
        (PAIR + "a,c,\n", "line 4: pdr is empty"),
        (PAIR + "a,c,90\n", "line 4: pdr 90 is outside 0 to 1"),
        (PAIR + "a,c,-0.1\n", "line 4: pdr -0.1 is outside"),
        ("time_s,src,dst,pdr\n0,a,b,1\n#REF!,b,a,1\n", "line 3: .*#REF!"),
        (PAIR + "#N/A,a,1\n", "line 4: src '#N/A' is a spreadsheet's error"),
        (PAIR + ",c,0.5\n", "line 4: src is empty"),
        (PAIR + "a,c\n", "line 4: 2 cells under 3"),
        (PAIR + "a,c,0,5\n", "line 4: 4 cells under 3"),
        (PAIR + "a,b,0.5\n", "line 4: line 2 gives this link another pdr"),
        ('src,dst,pdr,note\na,b,1,"open\nb,a,1,\n', "line 2: .* quotes"),
        ("src;dst;pdr;time_s\na;b;0,5;1.000\n", "line 2: .* thousands separator"),
        ("src,dst,pdr,PDR\na,b,1,1\n", "two columns mean `pdr`"),
        ("src,dst,pdr\n", "no rows"),
        ("src,dst,1-pdr\na,b,0.1\n", "names the columns"),
        ("{}\ndatetime,src,dst,rssi,pdr,sent\n2018-01-11 16:32:22,1,0,0.9,1\n", "line 3: 5 cells"),
        ("a,b,0.9\n", "names the columns src, dst, pdr"),
        ("", "names the columns"),
        (b"PK\x03\x04", "Export the links as CSV"),
        (gzip.compress(PAIR.encode(), mtime=0)[:-9], "damaged gzip"),
        ('{"location"\n' + PAIR, "line 1: a k7 file begins"),
        (K7 + "11/01/2018,0,1,11,-70,1\n", "line 3: datetime '11/01/2018' is not a date"),
        (k7((0, 0, 1, "x", 1)), "line 3: channel 'x'"),
        (k7((0, 0, "", 11, 1)), "holds no link"),
    ],
)
def test_a_bad_file_is_refused_with_the_place(saved, content, message):
    with pytest.raises(InputError, match=message):
        describe(Scene(trace=saved(content)), 2)


@pytest.mark.parametrize(
    ("keys", "count", "message"),
    [
        ({"loss": 0.1}, 2, "`loss` and `trace`"),
        ({"trace": None, "trace_speed": 2}, 2, "`trace_speed` needs a trace"),
        ({"trace": "no-such-trace"}, 2, "cannot read"),
        ({"trace": str(EXAMPLE), "trace_channels": [11]}, 2, "has no channels"),
        ({}, 3, "2 nodes, too few for 3 boards"),
        ({"trace_nodes": [0]}, 2, "1 nodes for 2 boards"),
        ({"trace_nodes": [0, "0"]}, 2, "twice"),
        ({"trace_nodes": [0, 5]}, 2, "no node '5'"),
        ({"trace_channels": [12]}, 2, r"no channel 12.*\[11\]"),
        ({"trace_channels": []}, 2, "one or more channels"),
    ],
)
def test_keys_that_do_not_fit_the_trace_are_refused(saved, keys, count, message):
    with pytest.raises(InputError, match=message):
        VirtualSwarm(count, Scene(**{"trace": saved(k7((0, 0, 1, 11, 1)))} | keys))


def test_a_gzip_bomb_is_refused_without_being_held(saved):
    bomb = saved(gzip.compress(b"0" * (MAX_BYTES // 10)) * 2000)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="50,000,000 bytes after decompression"):
            describe(Scene(trace=bomb), 2)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 1.5 * MAX_BYTES  # Reading a file reserves room for the limit.


def test_a_changed_file_is_read_again(saved):
    trace = saved(PAIR)
    before = describe(Scene(trace=trace), 2)
    Path(trace).write_text(PAIR.replace("0.9", "0.95"))
    assert describe(Scene(trace=trace), 2)["sha256"] != before["sha256"]
    assert played(trace, 2, 0)[0, 0, 1] == 0.95


def test_a_k7_row_may_cover_several_channels_or_name_no_link(saved):
    rows = (0, 0, 1, "[11;15]", 0.9), (0, 0, 1, "[26]", 0.3), (0, 1, 0, "", 0.4), (0, 1, "", 11, 1)
    trace = saved(k7(*rows, (0, 0, 1, 12, 0.1)))
    assert played(trace, 2, 0).tolist() == [[[0, 0.7], [0.4, 0]]]
    assert played(trace, 2, 0, trace_channels=[12]).tolist() == [[[0, 0.1], [0.4, 0]]]
    about = describe(Scene(trace=trace), 2)
    assert about["channels"] == [11, 15, 26]
    assert "not BLE" in about["note"] and "line 6" in about["note"]


@pytest.mark.parametrize("first_line", ["", '"{""location"": ""desk""}",,,,,\n'])
def test_a_k7_file_is_known_by_its_columns_once_a_spreadsheet_has_saved_it(saved, first_line):
    rows = k7((0, 0, 1, 11, 0.9), (0, 0, 1, 15, 0.5)).partition("\n")[2]
    assert played(saved(first_line + rows), 2, 0)[0, 0, 1] == 0.7


@pytest.mark.parametrize("seed", range(30))
def test_any_k7_file_plays_the_mean_of_each_channels_latest_burst(saved, seed):
    rng = random.Random(seed)
    n, channels = rng.randint(2, 5), rng.sample([11, 15, 26], rng.randint(1, 3))
    ids = [rng.choice([str(node), f"05-43-32-ff-0{node}"]) for node in range(n)]
    spelling, separator = rng.choice(["{}", "[{}]"]), rng.choice("T ")
    # Bursts are far apart with rows some seconds late, or follow each other closely.
    step_s, late_s = rng.choice([(100, 10), (1, 0)])
    bursts, rows = {}, []
    for turn, (_, channel, src) in enumerate(itertools.product(range(3), channels, range(n))):
        pdrs = [rng.choice([0, rng.randint(1, 100) / 100]) * (dst != src) for dst in range(n)]
        pdrs[src - 1] = rng.randint(1, 100) / 100
        bursts.setdefault((src, channel), []).append((turn * step_s, pdrs))
        for dst in np.flatnonzero(pdrs):
            when = date(turn * step_s + rng.randint(0, late_s), separator)
            rows.append(f"{when},{ids[src]},{ids[dst]},{spelling.format(channel)},,{pdrs[dst]}\n")
    rng.shuffle(rows)
    text = (K7 + "".join(rows)).encode()
    trace = saved(gzip.compress(text) if seed % 2 else text)

    def latest(src, channel, time_s):
        own = bursts[src, channel]
        return next((pdrs for at_s, pdrs in reversed(own) if at_s <= time_s), own[0][1])

    times_s = (np.arange(turn + 3) + 0.5) * step_s
    expected = [[[latest(src, c, t) for c in channels] for src in range(n)] for t in times_s]
    found = played(trace, n, *times_s, trace_nodes=ids)
    assert found == pytest.approx(np.mean(expected, axis=2), abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_default_nodes_hear_each_other_both_ways_throughout(saved, seed):
    rng = random.Random(seed)
    clique = sorted(rng.sample(range(30), 7))
    rows = ["time_s,src,dst,pdr"]
    for a, b in itertools.combinations(range(30), 2):
        # Outside the weak clique, links are perfect, but most fail one way for a while.
        pdr = 0.3 if a in clique and b in clique else 1
        rows += [f"0,{a},{b},{pdr}", f"0,{b},{a},{pdr}"]
        if pdr == 1 and rng.random() < 0.75:
            rows += [f"50,{b},{a},0", f"60,{b},{a},1"]
    assert describe(Scene(trace=saved("\n".join(rows))), 7)["nodes"] == list(map(str, clique))


class Counter:
    heard = received = irq_s = irqs_end_at = 0
    is_listening = None

    def listener(self, event, data):
        self.received += 1

    def on_activity(self):
        self.heard = 0


def test_the_air_follows_the_trace_under_the_scenes_links_and_scale(saved):
    trace = saved("time_s,src,dst,pdr\n0,0,1,0.9\n0,0,2,1\n5,0,1,0.7\n")
    air = Air(Scene(trace=trace, links=[{"receivers": [2], "loss": 0.25}]), 3, seed=0)
    air.radios += [Counter() for _ in range(3)]

    def shares():  # Of 4,000 packets, so 0.03 is about four standard errors.
        for radio in air.radios:
            radio.received = 0
        for _ in range(4000):
            air.transmit(0, b"", 0, b"")
        return [radio.received / 4000 for radio in air.radios]

    assert shares() == pytest.approx([0, 0.9, 0.75], abs=0.03)
    air.timeline.sleep(5)
    assert shares() == pytest.approx([0, 0.7, 0.75], abs=0.03)
    air.scale_loss(2)
    assert shares() == pytest.approx([0, 0.4, 0.5], abs=0.03)


def test_a_swarm_names_its_trace():
    scene = Scene(trace=str(EXAMPLE))
    assert VirtualSwarm(8, scene).trace == describe(scene, 8)
    assert describe(scene, 8)["name"] == "drifting.csv"
    assert VirtualSwarm(2).trace is None


@pytest.mark.parametrize("code", ["split", "direct"])
def test_a_calibration_gives_back_the_delivery_that_it_measured(tmp_path, code):
    scene = Scene(loss=0.1, links=[{"senders": [0], "receivers": [2], "loss": 0.5}])
    with ssf.connect(VirtualSwarm(3, scene)) as fleet:
        channel = ssf.calibrate(fleet, ssf.NodeOptions(code=code, slot_ms=45))
    channel.save(tmp_path)
    assert describe(Scene(trace=str(tmp_path)), 3)["nodes"] == channel.boards
    truth = np.array([[0, 0.9, 0.5], [0.9, 0, 0.9], [0.9, 0.9, 0]])
    error = np.sqrt(truth * (1 - truth) / channel.offered.max())
    assert (abs(played(tmp_path, 3, 0)[0] - truth) <= 4 * error).all()


def write_run(folder, stretches, **changes):
    """Two boards that calibrated for 10 s at a delivery of 0.8. Stretches are (halves, counted)."""
    counts = np.zeros((2, 2, 4, 4), int)
    counts[..., 0, 0] = [[0, 960], [960, 0]]
    calibration = {
        "kind": "hardware",
        "boards": ["bbbbbb", "aaaaaa"],
        "options": {"code": "split"},
        "seconds": 10,
        "frame_s": 0.01,
        "counts": counts.tolist(),
        "whole": [[0, 640], [640, 0]],
        "offered": [[0, 1000], [1000, 0]],
    }
    header = json.loads((ROOT / "host/tests/compat/format_2/record/run.json").read_text())
    header["plan"] = ssf.plan(ssf.Calibration(**calibration), m=9).model_dump(mode="json")
    (folder / "run.json").write_text(json.dumps(header))
    entries = [
        {
            "type": "links",
            "trial": number,
            "at_s": 5 * number,
            "from_s": 0,
            "seconds": 5,
            "read": [[25] * 4] * 2,
            "shown": [[25] * 4] * 2,
            "halves": [[[0] * 3, [64, 16, 16]], [halves, [0] * 3]],
            "counted": counted,
        }
        | changes
        for number, (halves, counted) in enumerate(stretches)
    ]
    (folder / "events.jsonl").write_text("".join(json.dumps(entry) + "\n" for entry in entries))


def test_a_run_plays_its_calibration_and_then_its_trials(tmp_path):
    usual, faded = ([64, 16, 16], [True, True]), ([16, 24, 24], [True, True])
    write_run(tmp_path, [usual, ([0, 0, 0], [True, False]), usual, faded, faded])
    links = played(tmp_path, 2, 0, 16, 24.9, 25, 99)
    assert links[:, 0, 1].tolist() == [0.8, 0.8, 0.8, 0.4, 0.4]
    assert links[:, 1, 0].tolist() == [0.8] * 5


def test_a_long_run_is_pooled_and_a_torn_last_line_is_left_out(tmp_path):
    write_run(tmp_path, [([64, 16, 16], [True] * 2)] * 800 + [([16, 24, 24], [True] * 2)] * 401)
    with (tmp_path / "events.jsonl").open("a") as file:
        file.write('{"type": "links", "at')
    with pytest.warns(SwarmWarning, match="line 1202"):
        assert played(tmp_path, 2, 4009, 4010)[:, 0, 1].tolist() == [0.8, 0.4]


def test_a_folder_that_is_no_record_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"holds no calibration\.json"):
        describe(Scene(trace=str(tmp_path)), 2)
    write_run(tmp_path, [([1, 1, 1], [True] * 2)], shown=[[1] * 4])
    with pytest.raises(InputError, match="line 1: the counts are not those of 2 boards"):
        describe(Scene(trace=str(tmp_path)), 2)


@pytest.mark.parametrize("change", ["none", "one link dips", "loss grows everywhere"])
def test_chance_is_not_replayed_as_drift_and_drift_is(change):
    rng = np.random.default_rng(0)
    truth = np.tile(rng.uniform(0.7, 0.95, 56), (60, 1))
    if change == "one link dips":
        truth[30:32, 0] = 0.2
    elif change == "loss grows everywhere":
        truth[30:] = 1 - 1.3 * (1 - truth[30:])
    sent = np.full(truth.shape, 60)
    counted = rng.binomial(sent, truth)
    found = underlying_delivery(counted.astype(float), sent.astype(float))
    assert (counted / sent - truth).std() > 0.04
    assert (found - truth).std() < 0.015 and abs(found - truth).max() < 0.12
    assert found[30:].mean() == pytest.approx(truth[30:].mean(), abs=0.005)
    assert (np.ptp(found, axis=0).max() == 0) == (change == "none")


def test_a_made_up_trace_drifts_as_much_as_it_says_and_repeats_with_its_seed(tmp_path):
    one, again, other = (write_drifting(tmp_path / f"{n}.csv", 12, seed=n // 2) for n in range(3))
    assert Path(one).read_text() == Path(again).read_text() != Path(other).read_text()
    links = played(one, 12, *range(0, 600, 5))[:, ~np.eye(12, dtype=bool)]
    assert links.mean() == pytest.approx(0.87, abs=0.02)
    assert links.std(axis=0).mean() == pytest.approx(0.032, abs=0.006)
    still = write_drifting(tmp_path / "still.csv", 3, swing=0)
    assert np.ptp(played(still, 3, 0, 300, 600), axis=0).max() == 0
