"""Mixed swarms on virtual boards: who is scored, the plan, the verdict, the tables and `drive`."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import verdict_study as study
from helpers import MAJORITY_FILE, QUICK, ROOT, cut_short, ssf_here, ssf_json, table, write
from old_firmware import boot_first_release

import ssf_swarm as ssf
from ssf_node.modes import RUNNING
from ssf_swarm.experiment.connect import connect_by_air
from ssf_swarm.fleet.deploy.key import ensure_key

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("small_build")]
CONTRARIAN = MAJORITY_FILE.replace("lead > 0", "lead < 0")
ODD = {"odd": {"count": 1, "protocol": "contrarian.py"}}
WITH_A_FILE = QUICK | {"protocol": "majority", "m": 3, "seconds": 1.0, "groups": ODD}


def liars(count, symbol=2):
    return {"liars": {"count": count, "protocol": "zealot", "parameters": {"symbol": symbol}}}


@pytest.mark.parametrize(("boards", "more"), [("virtual:8", {}), ("virtual-ble:6", {"h": 3})])
def test_liars_are_planned_for_and_not_scored(boards, more):
    flip = [{"at_s": 1.0, "do": "corrupt"}]
    settings = {"s1": 2, "correct": 1, "groups": liars(1), "disturbances": flip, "seconds": 12.0}
    write("run.toml", QUICK | {"boards": boards, "loss": 0.1, "start": "wrong"} | settings | more)
    said = ssf_json("run run.toml --out run --no-report")
    assert [it["group"] for it in said["boards"]][-2:] == [None, "liars"]
    assert (said["converged"], said["opinion_correct"], said["causes"]) == (2, 1, [])
    liar = f"id:{said['boards'][-1]['id']}"
    rows = table("run/events.csv")
    assert {(it["group"], it["opinion"]) for it in rows if it["board"] == liar} == {("liars", "0")}
    assert {it["group"] for it in rows if it["board"] != liar} == {""}


def test_the_plan_says_when_no_m_can_win(channel):
    alone = ssf.plan(channel, ssf.Sources(2))
    assert ssf.plan(channel, ssf.Sources(2), groups=liars(1)).m > 1.5 * alone.m
    for asked in ({"groups": liars(2)}, {"correct": 0}):
        with pytest.warns(ssf.SwarmWarning, match="No m can win"):
            assert (
                ssf.plan(channel, ssf.Sources(2), **asked).p_converged < 0.7
            )  # A tie: near a half.


def test_the_reference_forecasts_a_group_that_has_no_formula(channel):
    liar = Path(ROOT, "examples/protocols/sources_only.py").read_text()
    groups = {"a": {"count": 2, "protocol": str(write("reversed.py", liar.replace("> 0", "< 0")))}}
    with pytest.warns(ssf.SwarmWarning, match=r"groups\.a"):
        assert ssf.plan(channel, groups=groups, m=60).p_converged < 0.1


def disturbed(**step):
    steps = [{"at_s": 1} | step]
    return {"groups": liars(3, 0), "correct": 1, "seconds": 2, "disturbances": steps}


def test_named_boards_are_not_made_sources(channel):
    first, second, *_ = channel.boards
    group = {"boards": [first], "scored": False}
    plan = ssf.plan(channel, protocol="voter", groups={"a": group, "b": {"count": 1}})
    assert plan.preferences[:2] == [None, 1] and plan.group_of(channel.boards[-1]).name == "b"
    for asked, said in (
        ({"groups": {"a": group, "b": group}}, "again in"),
        (disturbed(do="prefer", value=1, boards=[7]), "zealots never change"),
        (disturbed(do="silence", boards=[0, 1, 2, 3, 4]), "no scored board"),
        ({"groups": {"a": group}, "sources": {first: 1}}, "is a source"),
        ({"groups": {"a": {"boards": [second, "nobody"]}}}, "not one of the boards"),
    ):
        with pytest.raises(ssf.InputError, match=said):
            ssf.plan(channel, protocol="voter", **asked)


@pytest.mark.parametrize("name", study.MIXTURES)
def test_the_verdict_names_only_a_board_with_the_wrong_protocol(name):
    assert study.judged(study.mixed(study.healthy, name), seed=1)["consistent"] == 1
    assert study.judged(study.mixed(study.misses_its_group, name), seed=0)["named rightly"] == 1


@pytest.mark.figures("svg")
def test_a_groups_file_is_kept_and_needs_trust():
    write("contrarian.py", CONTRARIAN)
    write("run.toml", WITH_A_FILE | {"boards": "virtual:4", "trials": 3})
    ssf_here("run run.toml --out run")
    assert "odd: 1 × contrarian.py" in Path("run/report.html").read_text()
    Path("contrarian.py").unlink()
    assert "--trust" in ssf.compare(ssf.load_record("run")).sentence
    assert "--trust" in ssf_here("run run --out again", status=2).stderr
    ssf_here("run run --out again --trust --no-report")
    assert table("again/events.csv") == table("run/events.csv")
    cut_short("run")
    assert "--trust" in ssf_here("run --resume run", status=2).stderr
    ssf_here("run --resume run --trust --no-report")
    assert ssf.load_record("run").complete


@pytest.mark.parametrize("on", ["virtual", "boards"])
def test_a_sweep_varies_a_group_and_knows_its_file_by_content(on):
    write("contrarian.py", CONTRARIAN)
    fixed = WITH_A_FILE | {"n": 4, "groups": {"odd": {"protocol": "contrarian.py"}}}
    spec = {"on": on, "fixed": fixed, "grid": {"groups.odd.count": [0, 2]}}
    where = {"boards": "virtual:4"} if on == "boards" else {"workers": 1}
    rows = ssf.sweep(write("s.toml", spec), "out", **where).rows
    plans = [ssf.load_record(Path("out", row["runs"])).plan for row in rows]
    assert [row["groups.odd.count"] for row in rows] == [0, 2]
    assert [[it.boards for it in plan.groups] for plan in plans] == [[], [[2, 3]]]
    shutil.copytree("out", "sent")
    write("contrarian.py", MAJORITY_FILE)
    assert ssf.sweep("sent", "sent", trust=True, **where).resumed == 2
    with pytest.warns(ssf.SwarmWarning, match="drop 2 finished runs"):
        assert ssf.sweep("s.toml", "out", **where).resumed == 0


def test_an_old_board_that_cannot_be_a_zealot_is_named(monkeypatch):
    boot_first_release(monkeypatch, 1)
    with ssf.connect("virtual:4", loss=0) as fleet:
        plan = ssf.plan(ssf.calibrate(fleet, max_seconds=1), groups=liars(1, symbol=3))
        with pytest.raises(ssf.BoardError, match=f"{plan.boards[-1]}.*zealot"):
            ssf.upload(fleet, plan)


def test_a_swarm_of_several_hops_is_told_that_ssf_relays_no_tag():
    links = [f"{a},{b},{0.9 * (abs(a - b) == 1)}" for a in range(5) for b in range(5) if a != b]
    write("corridor.csv", "\n".join(["src,dst,pdr", *links]))
    with ssf.connect("virtual:5", scene=ssf.Scene(trace="corridor.csv")) as fleet:
        channel = ssf.calibrate(fleet, max_seconds=3)
    with pytest.warns(ssf.SwarmWarning, match="needs every board to hear a source"):
        ssf.plan(channel)


def test_robots_stand_still_once_they_agree():
    ssf_here(
        f"run {ROOT}/examples/stand-still.toml --trials 1 --max-seconds 4 --out run --no-report"
    )
    (consensus_s,) = ssf.load_record("run").history.seconds
    rows = table("run/positions.csv")
    times_s = np.array([float(it["time_s"]) for it in rows]).reshape(-1, 8)[:, 0]
    xy = np.array([[float(it["x_m"]), float(it["y_m"])] for it in rows]).reshape(-1, 8, 2)
    assert np.ptp(xy[times_s < consensus_s], axis=0).any()
    assert (times_s > consensus_s + 0.2).sum() > 2
    assert not np.ptp(xy[times_s > consensus_s + 0.2], axis=0).any()


class Turning:
    """A hook that turns left, until it is given another answer."""

    answer = (True, False)

    def drive(self, opinion):
        return self.answer


def motors(swarm):
    return swarm.air.room.motors.astype(int).tolist()


@pytest.mark.parametrize("by_air", [False, True])
def test_driven_motors_run_only_in_a_run_and_stop_at_ctrl_c(by_air):
    swarm = ssf.VirtualSwarm(4, ssf.Scene(loss=0.1), hook=lambda _: Turning(), key=ensure_key())
    seen = []

    def interrupt(snapshot):
        if snapshot.time_s > 1 and not seen:
            seen.extend([motors(swarm), swarm.clock.now()])
            raise KeyboardInterrupt

    with connect_by_air(swarm, ensure_key()) if by_air else ssf.connect(swarm) as fleet:
        channel = ssf.calibrate(fleet, ssf.NodeOptions(motors=(4, 5)), max_seconds=1)
        plan = ssf.plan(channel, protocol="voter", seconds=100)
        assert motors(swarm) == [[0, 0]] * 4
        with pytest.raises(KeyboardInterrupt):
            ssf.run(fleet, plan, watch=interrupt)
        assert seen[0] == [[1, 0]] * 4 and motors(swarm) == [[0, 0]] * 4
        assert swarm.clock.now() - seen[1] < 10  # As docs/robots.md promises.
        swarm.boards[0].reboot()
        fleet.wait(6)
        assert swarm.boards[0].node.mode == RUNNING and motors(swarm)[0] == [0, 0]


def test_a_wrong_answer_drops_the_hook_and_stops_the_motors():
    hooks = [Turning(), Turning()]
    swarm = ssf.VirtualSwarm(2, ssf.Scene(loss=0), hook=hooks.__getitem__)
    with ssf.connect(swarm) as fleet:
        channel = ssf.calibrate(fleet, ssf.NodeOptions(motors=(4, 5)), max_seconds=1)
        ssf.upload(fleet, ssf.plan(channel, protocol="voter"), start=True)
        hooks[0].answer = "left"
        hooks[1].answer = None
        fleet.wait(1)
        assert "drive() returned 'left'" in ssf.status(fleet)[0]["last_exception"]
        assert [any(pair) for pair in motors(swarm)] == [False, True]


def test_upload_says_which_boards_are_in_a_group():
    flags = "--group g.count=1 --group g.protocol=zealot --group g.parameters.symbol=0"
    said = ssf_json(f"upload --boards virtual:3 --protocol voter --max-seconds 1 {flags}")
    assert [it["group"] for it in said["boards"]] == [None, None, "g"]
