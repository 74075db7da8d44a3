"""More opinions, no sources, parameters, sensors, logged variables, and the user's mistakes."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import MAJORITY_FILE, ROOT, ssf_json
from scipy.stats import chisquare

import ssf_swarm as ssf
from ssf_node import extras
from ssf_swarm.fleet.control import commands, configuration
from ssf_swarm.fleet.deploy.hook import read_hook

pytestmark = pytest.mark.filterwarnings("ignore::ssf_swarm.SwarmWarning")

EXACT = json.loads(Path(__file__).with_name("sourceless_values.json").read_text())
NONE = ssf.Sources(0, 0)
INHIBITION = ROOT / "examples/protocols/cross_inhibition.py"
ON_BOARDS = {"protocol": str(INHIBITION), "m": 1, "s1": 0, "sensor": (0.2, 0.2, 0.6), "seconds": 2}
UNDECIDED_FILE = """
SYMBOLS = {symbols}
OPINIONS = {opinions}
class Agent:
    def __init__(self, random_bits):
        self.opinion = None
    def display(self):
        return OPINIONS if self.opinion is None else self.opinion
    def update(self, counts):
        met = counts.index(1)
        if met not in (OPINIONS, self.opinion):
            self.opinion = met if self.opinion is None else None
"""


@pytest.mark.parametrize("how", ["counts", "plain", pytest.param("file", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "case", EXACT["sourceless"], ids=lambda case: f"{case['rule']}-{case['n']}"
)
def test_simulate_matches_the_exact_values_and_not_those_of_other_noise(case, how):
    protocol, opinions, trials = case["rule"].removesuffix("-state"), len(case["start"]), 3000
    if how == "file":
        text = UNDECIDED_FILE.format(symbols=opinions + 1, opinions=opinions)
        protocol = ("mine.py", MAJORITY_FILE if protocol == "majority" else text)

    def error(delta):
        keys = {key: case[key] for key in ("start", "m", "windows")}
        engine = "plain" if how == "plain" else "fast"
        found = ssf.simulate(
            case["n"],
            delta=delta,
            sources=NONE,
            protocol=protocol,
            trials=trials,
            engine=engine,
            **keys,
        )
        exact = [*case["opinion_shares"], case["success_rate"]]
        return np.abs(np.subtract([*found.opinion_shares, found.success_rate], exact)).max()

    assert error(case["delta"]) < 4 * 0.5 / trials**0.5 < error(1.5 * case["delta"])


@pytest.mark.parametrize(
    "case", EXACT["large_n"], ids=lambda case: f"{case['rule']}-{case['delta']}"
)
def test_a_million_agents_settle_where_the_theory_says(case):
    protocol, m = ("majority", 3) if case["rule"] == "majority" else ("undecided", 1)
    keys = {"start": [0.75, 0.25], "windows": 500, "trials": 60}
    found = ssf.simulate(10**6, delta=case["delta"], sources=NONE, protocol=protocol, m=m, **keys)
    assert found.opinion_shares == pytest.approx(case["opinion_shares"], abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("boards", ["virtual:8", "virtual-ble:4"])
def test_cross_inhibition_on_boards(boards):
    words = f"run --boards {boards} --m 1 --s1 0 --sensor 0.2,0.2,0.6 --set explore=0.1 --seconds 2"
    said = ssf_json(words, "--start", "0.5,0.25,0", "--out", "run", "--protocol", INHIBITION)
    assert (said["verdict"], said["parameters"]) == ("consistent", {"explore": 0.1}), said["reason"]
    assert len(said["opinion_shares"]) == 4 and sum(said["opinion_shares"]) == pytest.approx(
        1, abs=1e-5
    )
    events, record = pd.read_csv("run/events.csv"), ssf.load_record("run")
    assert events["switches"].max() > 3 and events["opinion"].isna().any()
    assert (record.header.format, record.plan.correct, record.complete) == (4, 2, True)
    assert "Logged: switches" in Path("run/report.html").read_text()
    assert "--set=explore=0.1" in record.header.command


@pytest.mark.slow
def test_a_board_with_a_wrong_parameter_is_found(monkeypatch):
    swarm, init = ssf.VirtualSwarm(8), extras.Extras.__init__

    def planted(self, names, options, bits, senses):
        init(self, names, options, bits, senses)
        if bits == swarm.boards[3].random_bits:
            names["PARAMETERS"]["explore"] = 0.5

    monkeypatch.setattr(extras.Extras, "__init__", planted)
    monkeypatch.setattr(ssf.Experiment, "connect", lambda _: ssf.connect(swarm))
    verdict = ssf.compare(ssf.run_experiment(ssf.Experiment(**ON_BOARDS, code="direct")))
    assert (verdict.verdict, verdict.boards) == ("inconsistent", [swarm.boards[3].id])


@pytest.mark.slow
@pytest.mark.parametrize("start", [(0.25, 0.75), (0.2, 0.3, 0.4)])
def test_undecided_on_boards_is_disturbed_and_judged(start):
    steps = [{"at_s": 1, "do": "corrupt", "boards": [0, 1]}]
    asked = ssf.Experiment(
        boards="virtual:8", protocol="undecided", s1=0, start=start, seconds=2, disturbances=steps
    )
    record = ssf.run_experiment(asked)
    assert np.bincount(record.history.first[0, :, 0]).tolist()[:2] == [
        2,
        6 if len(start) == 2 else 2,
    ]
    assert ssf.compare(record).verdict == "consistent"


@pytest.mark.parametrize(
    ("code", "artificial"), [("split", "tight"), ("direct", "tight"), ("split", "none")]
)
def test_three_symbols_are_uniform_after_p(code, artificial):
    """All show one symbol, so a board's counts are a row of what the protocol sees."""
    shows = "SYMBOLS = 3\nPARAMETERS = {'it': 0}\n" + MAJORITY_FILE.partition("\n")[2].replace(
        "self.opinion if self.preference is None else self.preference", "PARAMETERS['it']"
    )
    inject = None if code == "split" else (0.7 * np.eye(4) + 0.3 * np.eye(4)[[1, 2, 3, 0]]).tolist()
    with ssf.connect("virtual:6", loss=0.3) as fleet:
        channel = ssf.calibrate(
            fleet, ssf.NodeOptions(code=code, inject=inject), trials=10**4, max_seconds=60
        )
        p_values = []
        for symbol in range(3):
            keys = {
                "m": 10**6,
                "seconds": 1,
                "artificial": artificial,
                "parameters": {"it": symbol},
            }
            planned = ssf.plan(channel, protocol=("shows.py", shows), **keys)
            ssf.upload(fleet, planned, start=True)
            fleet.each(lambda _: commands.set_state(0, 0, [0] * 4))
            fleet.wait(15)
            counts = np.sum(
                [it.counts for it in fleet.each(lambda _: commands.status()).values()], 0
            )
            assert counts[3] == 0
            p_values.append(chisquare(np.delete(counts[:3], symbol)).pvalue)
    assert (min(p_values) > 1e-3) == (artificial == "tight")


@pytest.mark.slow
def test_the_experiments_hook_gives_the_readings_and_is_kept():
    Path("hook.py").write_text(hook := "def read_sensor():\n    return 1\n")
    keys = ON_BOARDS | {"sensor": None, "correct": 1, "parameters": {"explore": 1.0}, "trials": 1}
    record = ssf.run_experiment(ssf.Experiment(**keys, boards="virtual:3", hook="hook.py"))
    assert (record.opinion_shares, record.header.hook) == ([0, 1, 0, 0], hook)
    assert "Give them as `sensor`" in ssf.compare(record).sentence


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"parameters": {"explor": 1}}, "Did you mean `explore`"),
        ({"parameters": {"explore": True}}, "must be a number"),
        ({"sensor": None}, "nothing says which opinion"),
        ({"sensor": (0.2, 0.2)}, "sum to 1"),
        ({"start": (0.5, 0.5)}, "3 opinions"),
        ({"correct": 3}, "from 0 to 2"),
        ({"protocol": "ssf", "sensor": None, "m": None}, "needs a source"),
        ({"protocol": "majority", "sensor": None, "start": (0.2, 0.3)}, "no undecided"),
    ],
    ids=str,
)
def test_a_mistake_is_refused_before_a_board_is_opened(keys, message):
    with pytest.raises(ssf.InputError, match=message):
        ssf.run_experiment(ssf.Experiment(**ON_BOARDS | keys, boards="./missing"))


@pytest.mark.parametrize("does", [lambda: 2, lambda: "1", lambda: exec("raise SystemExit")])
def test_a_hook_that_exits_or_returns_nonsense_is_dropped(does):
    with ssf.connect("virtual:2", hook=lambda _: SimpleNamespace(preference=does)) as fleet:
        row, _ = ssf.status(fleet)
    assert (row["ok"], row["hook_failed"], row["role"]) == (True, True, "non-source")


@pytest.mark.slow
def test_an_async_hook_is_refused_and_a_missing_import_is_told_with_its_line():
    Path("hook.py").write_text("async def preference():\n    return None\n")
    with pytest.raises(ssf.InputError, match=r"line 1.*async"):
        read_hook("hook.py")
    Path("hook.py").write_text("def read_sensor():\n def f():\n  yield 1\n return next(f())\n")
    assert read_hook("hook.py")
    Path("hook.py").write_text("\nimport vl53l0x\n")
    with ssf.connect("virtual:1") as fleet:
        assert (
            "ssf_hook.py, line 2: ImportError" in ssf.update(fleet, hook="hook.py")[0].board.error
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        (
            "self._random_bits(1) if lead == 0",
            "list({1: 0, 0: 0})[0] if lead == 0",
            "order of a dict",
        ),
        ("# or 4", "\nimport random\nrandom.seed(1)", "all boards draw the same"),
    ],
)
def test_a_file_that_would_differ_on_a_board_is_refused(right, wrong, message):
    with pytest.raises(ssf.InputError, match=message):
        ssf.simulate(9, delta=0.1, m=4, protocol=("mine.py", MAJORITY_FILE.replace(right, wrong)))


@pytest.mark.slow
def test_annotations_are_not_evaluated():
    guarded = "try:\n    from typing import List\nexcept ImportError:\n    pass\n"
    Path("mine.py").write_text(guarded + MAJORITY_FILE.replace("counts):", "counts: List[int]):"))
    record = ssf.run_experiment(
        ssf.Experiment(boards="virtual:3", protocol="mine.py", m=4, trials=1, seconds=1)
    )
    assert record.incidents == [] and len(record.events) > 3


def test_boards_of_an_earlier_release_are_named():
    old = SimpleNamespace(can=lambda ability: ability == "protocols")
    assert not configuration.is_able(old, ssf.Experiment(protocol="undecided").rules())
    assert configuration.is_able(old, ssf.Experiment(protocol="majority").rules())
