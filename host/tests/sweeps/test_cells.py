"""Every cell of a sweep's tables, against a computation from the journals of its runs."""

import hashlib
import json
import random
import statistics
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from helpers import QUICK, table, write
from scipy import stats

import ssf_swarm as ssf
from ssf_node import settings
from ssf_swarm.sweeps import columns

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::ssf_swarm.SwarmWarning"),
    pytest.mark.usefixtures("small_build"),
]

FILE = """
SYMBOLS = 2
PARAMETERS = {"a": 0, "b": 0}
LOGGED = ("ones",)

class Agent:
    def __init__(self, random_bits):
        self.bits, self.opinion, self.ones = random_bits, 0, 0

    def display(self):
        return self.opinion if self.preference is None else self.preference

    def update(self, counts):
        self.ones += counts[1]
        self.opinion = int(counts[1] + PARAMETERS["a"] * self.bits(1) > counts[0] - PARAMETERS["b"])
"""
HOOKS = {
    "quiet.py": "def battery_mv():\n    return 3700\n",
    "frail.py": "calls = 0\ndef on_update(opinion, weak):\n    global calls\n    calls += 1\n"
    "    assert calls < 25\n",
}


def sha(text):
    return hashlib.sha256(text.encode()).hexdigest()


def drawn_sweep(on, seed):
    rng = random.Random(f"{on} {seed}")
    fixed = {
        "protocol": "mine.py",
        "m": 3,
        "start": "wrong",
        "parameters": {"a": rng.choice([1, 2])},
    }
    cases = [{"parameters": {"b": 1}}, {"artificial": "none"}]
    if on == "reference":
        fixed |= {"delta": 0.1, "trials": 15, "windows": 8}
        grid = {"n": rng.sample([4, 6, 9], 2)}
    else:
        fixed |= QUICK | {"trials": 3, "seconds": rng.choice([1.0, 1.5])}
        cases[seed % 2]["hook"] = list(HOOKS)[seed // 2 % 2]
        steps = [{"at_s": 0.6, "do": "corrupt", "boards": [1]}, {"at_s": 0.3, "do": "flip"}]
        rng.choice(cases)["disturbances"] = steps[: rng.randint(1, 2)]
        fixed["n"] = 3
        grid = rng.choice([{"per": ["auto", "link"]}, {"s1": [1, 2]}, {"m": [3, 5]}])
        fixed = {key: it for key, it in fixed.items() if key not in grid}
    return {
        "on": on,
        "seed": seed,
        "repeats": rng.choice([2, 3]),
        "fixed": fixed,
        "cases": cases,
        "grid": grid,
    }


def trials_in(run):
    """Each trial's results, from the journal alone. Those of an uncounted trial are empty."""
    header = json.loads(Path(run, "run.json").read_text())
    entries = [json.loads(line) for line in Path(run, "events.jsonl").read_text().splitlines()]
    steps = header["plan"]["disturbances"]
    found = []
    for begun in (it for it in entries if it["type"] == "trial"):
        own = [it for it in entries if it.get("trial") == begun["trial"]]
        if any(it["type"] == "incident" and it["what"] in ("hook", "fault") for it in own):
            found.append({})
            continue
        changes = [it for it in own if it["type"] in ("update", "overwrite")]
        held = {id: it["opinion"] for id, it in begun["boards"].items()}
        logged, correct, since, settled = {}, 1, 0.0, []
        bounds = [0.0, *(it["at_s"] for it in steps), float("inf")]
        for number, (start, end) in enumerate(pairwise(bounds)):
            correct ^= number > 0 and steps[number - 1]["do"] == "flip"
            last = dict.fromkeys(held, start)
            for event in changes:
                board, time_s = event["board"], event["time_s"]
                if start <= time_s < end:
                    if (event["opinion"] == correct) != (held[board] == correct) or event.get(
                        "wavered"
                    ):
                        last[board] = time_s
                    held[board] = event["opinion"]
                    logged[board] = event.get("logged", [logged.get(board)])[0]
            agreed = set(held.values()) == {correct}
            settled.append(max(last.values()) - start if agreed else None)
            if settled[-1] != 0 or since is None:
                since = start + settled[-1] if agreed else None
        length_s = begun["duration_s"] - bounds[-2]
        result = {
            "converged": settled[-1] is not None and settled[-1] <= 0.75 * length_s,
            "seconds": since,
            "opinion_correct": statistics.mean(it == correct for it in held.values()),
            "share_1": statistics.mean(held.values()),
            "share_0": 1 - statistics.mean(held.values()),
            "share_undecided": 0,
            "logged.ones": statistics.mean(logged.values()),
        }
        names = (f"recovery_s_{number}_{it['do']}" for number, it in enumerate(steps))
        found.append(result | dict(zip(names, settled[1:], strict=True)))
    return header, found


def median(values):
    values = [it for it in values if it is not None]
    return statistics.median(values) if values else None


def check(row, expected):
    for name, value in expected.items():
        if isinstance(value, int | float):
            assert float(row[name]) == pytest.approx(float(value), abs=6e-4), name
        else:
            assert row[name] == ("" if value is None else str(value)), name


def labels_of(spec, case, value):
    """A point's settings, with tables merged and defaults filled in."""
    point = {"artificial": "tight"} | spec["fixed"] | case | {next(iter(spec["grid"])): value}
    parameters = spec["fixed"]["parameters"] | case.get("parameters", {})
    point |= {"parameters": parameters, "parameters.a": parameters["a"]}
    point |= {"parameters.b": parameters.get("b", 0), "asked.trials": point.pop("trials")}
    return point if spec["on"] == "reference" else {"hook": "none", "disturbances": []} | point


def check_intervals(row, name, by_run, least):
    """An interval holds Student's over the runs, and the exact one over the trials if given."""
    if row[name] == "":
        assert row[f"{name}_low"] == row[f"{name}_high"] == ""
        return
    values = [it for it in by_run if it is not None]
    if len(values) > 1:
        reach = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
        low, high = float(row[name]) - reach, float(row[name]) + reach
        if least:
            low, high = min(low, least.low), max(high, least.high)
            check(row, {f"{name}_low": max(0, low), f"{name}_high": min(1, high)})
        assert float(row[f"{name}_low"]) <= max(0, low) + 1e-2
        assert float(row[f"{name}_high"]) >= min(1, high) - 1e-2


def mean_h(runs, by_run):
    """Samples over frames, from the journals. Each run is weighted by its counted trials."""
    values = []
    for run in runs:
        entries = map(json.loads, Path(run, "events.jsonl").read_text().splitlines())
        links = [it for it in entries if it["type"] == "links"]
        read, shown = (np.sum([it[key] for it in links]) for key in ("read", "shown"))
        values.append(round(read / shown, 2))
    weights = [sum(map(bool, run)) for run in by_run]
    return np.average(values, weights=weights if any(weights) else None)


def check_boards(spec, row, labels, all_trials):
    runs = [Path("out", it) for it in row["runs"].split()]
    headers, by_run = zip(*map(trials_in, runs), strict=True)
    counted = [it for trials in by_run for it in trials if it]
    wins = sum(it["converged"] for it in counted)
    hook = HOOKS.get(labels["hook"])
    verdicts = [ssf.compare(ssf.load_record(run, trust=True)) for run in runs]
    expected = {"per": "board", "kind": "virtual", "lost": None, "failure": None} | labels
    expected |= {"trials": len(counted), "uncounted": 3 * len(runs) - len(counted)}
    expected |= {
        "repeats": spec["repeats"],
        "protocol_sha256": sha(FILE),
        "hook_sha256": hook and sha(hook),
    }
    expected["interval"] = "repeats" if sum(map(any, by_run)) > 1 else "trials"
    expected["h"] = mean_h(runs, by_run)
    expected["verdict"] = "inconsistent" if any(it.causes for it in verdicts) else "inconclusive"
    expected["channel"] = min((it.channel for it in verdicts), key="drifted steady unknown".index)
    expected |= {"converged": wins, "unconverged": len(counted) - wins} if counted else {}
    for name in {name for it in counted for name in it} - {"converged", "seconds"}:
        combine = median if name.startswith("recovery") else statistics.mean
        expected[name] = combine([it[name] for it in counted])
    if counted:
        expected["success_rate"] = wins / len(counted)
        expected["seconds_median"] = median(it["seconds"] for it in counted if it["converged"])
        frames_s = [it["plan"]["calibration"]["frame_s"] for it in headers]
        expected["rounds_median"] = median(
            it["seconds"] / frame_s
            for run, frame_s in zip(by_run, frames_s, strict=True)
            for it in run
            if it and it["converged"]
        )
        exact = stats.binomtest(wins, len(counted)).proportion_ci()
        rates = [statistics.mean(it["converged"] for it in run if it) for run in by_run if any(run)]
        check_intervals(row, "success_rate", rates, exact)
        times = [median(it["seconds"] for it in run if it and it["converged"]) for run in by_run]
        check_intervals(row, "seconds_median", times, None)
        shares = [
            np.mean([it["opinion_correct"] for it in run if it]) for run in by_run if any(run)
        ]
        check_intervals(row, "opinion_correct", shares, None)

        # Each of the reference's trials stands for a share of its run's counted ones.
        pairs = [
            (it.reference, sum(map(bool, run))) for it, run in zip(verdicts, by_run, strict=True)
        ]
        pairs = [(history, weight) for history, weight in pairs if history.trials]
        weights = np.concatenate([np.full(it.trials, weight / it.trials) for it, weight in pairs])

        def pooled(of):
            return np.concatenate([of(history) for history, _ in pairs])

        share_1 = pooled(lambda it: it.last("opinion").mean(axis=1))
        for name, values in {
            "success_rate": pooled(lambda it: it.converged),
            "opinion_correct": pooled(lambda it: it.opinion_correct),
            "share_1": share_1,
            "share_0": 1 - share_1,
            "share_undecided": 0 * share_1,
            "logged.ones": pooled(lambda it: it.last("logged")[..., 0].mean(axis=1)),
        }.items():
            expected[f"{name}_reference"] = np.average(values, weights=weights)
        timed = {"seconds_median": pooled(lambda it: np.where(it.converged, it.seconds, np.inf))}
        of_runs = [s for s, it in zip(frames_s, verdicts, strict=True) if it.reference.trials]
        lengths_s = np.repeat(of_runs, [it.trials for it, _ in pairs])
        timed["rounds_median"] = timed["seconds_median"] / lengths_s
        for number, name in enumerate(it for it in counted[0] if it.startswith("recovery")):
            timed[name] = pooled(lambda it, at=number: it.epochs[at + 1].seconds)
        for name, seconds in timed.items():
            if (done := np.isfinite(seconds)).any():
                quantiles = [0.5 - 1e-9, 0.5 + 1e-9]
                middle = np.quantile(
                    seconds[done], quantiles, weights=weights[done], method="inverted_cdf"
                )
                expected[f"{name}_reference"] = middle.mean()
    unchecked = {name for name in row if name.endswith(("_low", "_high"))} | {"runs", "code_id"}
    check(row, dict.fromkeys(row.keys() - unchecked) | expected)

    for repeat, (run, header, trials) in enumerate(zip(runs, headers, by_run, strict=True)):
        assert {it["hook_sha256"] for it in header["boards"]} == {expected["hook_sha256"]}
        assert header["plan"]["parameters"] == labels["parameters"]
        own = [it for it in all_trials if it["run"] == f"runs/{run.name}"]
        asked = {"trials": 3, "asked.seconds": labels["seconds"]} | labels
        del asked["asked.trials"], asked["seconds"]
        for cells, alone, trial in zip(own, table(run / "trials.csv"), trials, strict=True):
            results = {name: it for name, it in trial.items() if name in cells}
            nothing = dict.fromkeys(["converged", "seconds", "opinion_correct"])
            check(
                cells,
                dict.fromkeys(cells)
                | alone
                | {"run": cells["run"], "repeat": repeat}
                | asked
                | nothing
                | results,
            )


def check_reference(spec, row, labels, keys):
    asked = {
        name: labels[name]
        for name in ("n", "m", "delta", "windows", "start", "artificial", "parameters")
    }
    seeds = [int(key[:15], 16) + 2 * repeat for repeat, key in enumerate(keys)]
    runs = [ssf.simulate(protocol="mine.py", trials=15, seed=seed, **asked) for seed in seeds]
    correct = np.concatenate([it.correct for it in runs])
    firsts, held = [], []
    for agreed in (it for it in (correct == 1).tolist() if any(it)):
        firsts.append(agreed.index(True))
        held.append(min([*agreed[firsts[-1] :], False].index(False), 8 - firsts[-1]))
    to_the_end = sum(all(it[it.index(True) :]) for it in (correct == 1).tolist() if any(it))
    wins = int((correct[:, -1] == 1).sum())
    expected = labels | {
        "kind": "reference",
        "bias": 1,
        "gap": 0.8,
        "trials": len(correct),
        "uncounted": 0,
        "success_rate": wins / len(correct),
        "opinion_correct": correct[:, -1].mean(),
        "share_1": correct[:, -1].mean(),
        "share_0": 1 - correct[:, -1].mean(),
        "share_undecided": 0,
        "logged.ones": np.mean([it.logged["ones"] for it in runs]),
        "rounds": 24,
        "consensus_round_median": median(3 * it for it in firsts),
        "holding_rounds_median": median(3 * it for it in held),
        "held_to_end": to_the_end / len(correct),
        "delta_prime": None if labels["artificial"] == "none" else 0.1,
        "engine": "fast",
        "exact": "True",
        "protocol_sha256": sha(FILE),
        "repeats": spec["repeats"],
        "interval": "repeats",
    }
    exact = stats.binomtest(wins, len(correct)).proportion_ci()
    check_intervals(row, "success_rate", [it.success_rate for it in runs], exact)
    check_intervals(row, "opinion_correct", [it.opinion_correct for it in runs], None)
    unchecked = {name for name in row if name.endswith(("_low", "_high"))} | {"code_id"}
    check(row, dict.fromkeys(row.keys() - unchecked) | expected)


def check_sweep(on, seed):
    for name, text in (HOOKS | {"mine.py": FILE}).items():
        write(name, text)
    spec = drawn_sweep(on, seed)
    where = {"boards": "virtual:4"} if on == "boards" else {"workers": 1}
    ssf.sweep(write("s.toml", spec), "out", **where)
    (values,) = spec["grid"].values()
    points = [labels_of(spec, case, value) for case in spec["cases"] for value in values]
    keys = [json.loads(line)["key"] for line in Path("out/points.jsonl").read_text().splitlines()]
    for number, (row, labels) in enumerate(zip(table("out/results.csv"), points, strict=True)):
        if on == "reference":
            check_reference(spec, row, labels, keys[number * spec["repeats"] :][: spec["repeats"]])
        else:
            check_boards(spec, row, labels, table("out/trials.csv"))


@pytest.mark.parametrize(
    ("on", "seed"),
    [
        ("reference", 0),
        ("reference", 1),
        ("virtual", 0),
        ("virtual", 3),
        ("boards", 1),
        ("boards", 2),
    ],
)
def test_every_cell_is_what_the_runs_give(on, seed):
    check_sweep(on, seed)


def test_a_column_taken_from_the_first_repeat_is_noticed(monkeypatch):
    planted = columns.ResultColumn(lambda values, _: values[0], on="reference")
    monkeypatch.setitem(columns.COLUMNS, "held_to_end", planted)
    with pytest.raises(AssertionError, match="held_to_end"):
        check_sweep("reference", 0)


def test_what_boards_hold_in_a_point_does_not_depend_on_the_points_before_it():
    write("mine.py", FILE)
    write("frail.py", HOOKS["frail.py"].replace("25", "3"))
    write("quiet.py", HOOKS["quiet.py"])
    cases = [
        {"hook": "frail.py", "led": 2, "parameters": {"a": 1}, "inject": 0.05},
        {"hook": "quiet.py", "protocol": "majority"},
        {"parameters": {"b": 1}},
    ]
    fixed = QUICK | {"protocol": "mine.py", "m": 3, "seconds": 1, "trials": 1, "artificial": "none"}
    swarm, held = ssf.VirtualSwarm(3), {}

    def watch(snapshot):
        run = max(Path("out/runs").glob("*/run.json"), key=lambda it: it.stat().st_mtime_ns)
        for board in swarm.boards:
            now = settings.decode(board.node.stored)
            state = (board.files.get("ssf_hook.py", b""), now.name, now.pins, str(now.options))
            is_hooked = bool(board.node.hook or board.node.hook_failed)
            key = run.parent.name[:15]
            held.setdefault(key, set()).add((*state, bytes(now.injected), board.build, is_hooked))

    with ssf.connect(swarm) as fleet:
        spec = {"on": "boards", "seed": 1, "repeats": 4, "fixed": fixed, "cases": cases}
        ssf.sweep(write("s.toml", spec), "out", boards=fleet, watch=watch)
    order = [json.loads(it)["key"][:15] for it in Path("out/points.jsonl").read_text().splitlines()]
    assert len(set(pairwise(order))) >= 5
    assert [len(states) for states in held.values()] == [1, 1, 1]
