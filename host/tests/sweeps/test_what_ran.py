"""A sweep's tables say what ran, and its folder is the whole study."""

import errno
import hashlib
import json
import shutil
import zipfile
from itertools import permutations
from pathlib import Path

import pytest
from helpers import (
    MAJORITY_FILE,
    PREFERS_1,
    QUICK,
    ROOT,
    STAYS_WRONG,
    ssf_here,
    ssf_json,
    table,
    write,
)

import ssf_swarm as ssf

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ssf_swarm.SwarmWarning")]

SMALL = {"n": 8, "delta": 0.1, "m": 9, "trials": 20}
WITH_PARAMETERS = "PARAMETERS = {'a': 0, 'b': 0}\n" + MAJORITY_FILE.replace(
    "int(lead > 0)", "PARAMETERS['a']"
)


def sweep(boards=None, out="out", **spec):
    where = {"boards": boards} if boards else {"workers": 1}
    return ssf.sweep(write("s.toml", spec), out, **where).rows


def on_virtual(fixed, **spec):
    return sweep(on="virtual", fixed=QUICK | {"n": 3} | fixed, **spec)


def records(row, out="out"):
    return [ssf.load_record(Path(out, it), trust=True) for it in row["runs"].split()]


def test_seconds_is_the_setting_in_the_results_and_the_time_to_consensus_in_the_trials():
    (row,) = on_virtual({"seconds": 3, "start": "wrong"})
    times = [float(it["seconds"]) for it in table("out/trials.csv")]
    assert row["seconds"] == 3 and times == pytest.approx(records(row)[0].history.seconds)


def test_a_cases_table_is_merged_with_the_fixed_one():
    write("mine.py", WITH_PARAMETERS)
    fixed = SMALL | {"protocol": "mine.py", "parameters": {"a": 1}}
    rows = sweep(fixed=fixed, cases=[{"parameters": {"b": 1}}, {"parameters": {"a": 0}}])
    assert [it["opinion_correct"] for it in rows] == [1, 0]
    assert [(it["parameters.a"], it["parameters.b"]) for it in rows] == [(1, 1), (0, 0)]


def test_a_control_runs_with_no_hook_if_another_point_has_one():
    cases = [{"note": "control"}, {"hook": write("one.py", PREFERS_1)}]
    control, hooked = sweep("virtual:3", on="boards", repeats=2, fixed=STAYS_WRONG, cases=cases)
    assert (control["opinion_correct"], hooked["opinion_correct"]) == (0, 1)
    assert (control["hook"], control["hook_sha256"]) == ("none", None)
    assert hooked["hook_sha256"] == hashlib.sha256(PREFERS_1.encode()).hexdigest()


def test_a_point_whose_hook_does_not_load_fails_alone():
    cases = [{}, {"hook": write("bad.py", "1 / 0")}]
    control, hooked = sweep("virtual:3", on="boards", repeats=2, fixed=STAYS_WRONG, cases=cases)
    assert (control["trials"], control["failure"]) == (4, None)
    assert "ZeroDivisionError" in hooked["failure"]


def test_more_repeats_on_a_fleet_of_another_size_are_refused():
    sweep("virtual:4", on="boards", fixed=QUICK)
    with pytest.raises(ssf.InputError, match="all of 4 boards, and these are 3"):
        sweep("virtual:3", on="boards", fixed=QUICK, repeats=2)


def test_a_room_that_the_given_fleet_does_not_have_is_refused():
    with (
        ssf.connect("virtual:3", loss=0.1) as fleet,
        pytest.raises(ssf.InputError, match="not have"),
    ):
        sweep(fleet, on="boards", fixed=QUICK | {"loss": 0.4})


@pytest.mark.parametrize(
    ("fixed", "key", "values"),
    [
        ({"sources": {"4f2a9c": 1}}, "s1", [1, 2]),
        ({"loss": 0.1}, "scene.range_m", [2, 4]),
        ({"protocol": "voter"}, "windows", [4, 8]),
        ({"seconds": 2}, "windows", [4, 8]),
        ({}, "boosting", ["planned", "paper"]),
    ],
)
def test_a_grid_over_a_key_with_no_effect_is_refused(fixed, key, values):
    with pytest.raises(ssf.InputError, match=f"`{key}` is varied, and has no effect"):
        on_virtual(fixed, grid={key: values})


def test_a_board_that_a_disturbance_names_is_not_always_the_source():
    named = ssf.VirtualSwarm(3).boards[2].id
    steps = [{"at_s": 0.3, "do": "silence", "boards": [named]}]
    fixed = STAYS_WRONG | {"s1": 1, "trials": 1, "seconds": 0.5, "n": 3, "disturbances": steps}
    (row,) = sweep("virtual:4", on="boards", repeats=6, fixed=fixed)
    plans = [it.plan for it in records(row)]
    assert all(named in it.boards for it in plans)
    assert 0 < sum(it.boards[0] == named for it in plans) < 6


def test_a_row_has_each_setting_as_it_was_resolved():
    cases = [{"artificial": "none"}, {}]
    rows = on_virtual({"trials": 1, "m": 20}, grid={"per": ["auto", "board"]}, cases=cases)
    assert [it["per"] for it in rows] == ["auto", "board"] * 2
    assert [it["artificial"] for it in rows] == ["none", "none", "tight", "tight"]


def test_the_references_columns_are_of_all_repeats():
    (row,) = sweep(fixed=SMALL, repeats=3)
    runs = [json.loads(it)["row"] for it in Path("out/points.jsonl").read_text().splitlines()]
    for name in ("held_to_end", "weak_correct"):
        assert (
            runs[0][name] != row[name] == pytest.approx(sum(it[name] for it in runs) / 3, abs=1e-6)
        )


def test_the_references_median_is_pooled_as_the_boards_is():
    (row,) = on_virtual({"start": "wrong", "loss": 0.3, "trials": 1, "code": "split"}, repeats=3)
    references = [ssf.compare(it).reference for it in records(row)]
    seconds = sorted(s for it in references for s in it.seconds[it.converged])
    assert row["seconds_median_reference"] == pytest.approx(seconds[len(seconds) // 2], abs=2e-3)


def test_a_run_on_a_part_of_a_still_fleet_is_steady_and_has_its_own_health():
    fixed = {"slot_ms": 45, "trials": 4, "m": 150, "seconds": 5}
    small, large = sweep("virtual:16", on="boards", fixed=fixed, grid={"n": [4, 16]})
    assert (small["channel"], large["channel"]) == ("steady", "steady")


def test_board_health_is_that_of_one_run():
    (row,) = sweep("virtual:3", on="boards", fixed=STAYS_WRONG, repeats=2)
    for record in records(row):
        read = sum(part.read.sum() for parts in record.stretches.values() for part in parts)
        assert sum(it["samples"] for it in record.health.values()) == read


def test_a_disturbance_of_a_board_past_n_is_refused_before_a_board_is_opened():
    steps = [{"at_s": 0.5, "do": "silence", "boards": [9]}]
    with pytest.raises(ssf.InputError, match="names board 9"):
        sweep("./missing", on="boards", fixed={"n": 3, "seconds": 1, "disturbances": steps})


def test_another_sweep_of_the_same_name_says_what_it_drops_and_leaves_no_stale_figure():
    figures = [{"x": "m", "y": "success_rate"}, {"x": "m", "y": "weak_correct"}]
    fixed = {"n": 8, "delta": 0.1}
    write(
        "a/study.toml",
        {"title": "First", "fixed": fixed, "grid": {"m": [3, 5]}, "figures": figures},
    )
    write("b/study.toml", {"fixed": fixed, "grid": {"m": [7, 9]}})
    ssf_here("sweep a/study.toml --workers 1")
    said = ssf_here("sweep b/study.toml --workers 1").stderr
    assert "drop 2 finished runs" in said and "First" in said
    assert {it.stem for it in Path("runs/sweep-study").glob("figure-*")} == {"figure-1"}


@pytest.mark.parametrize("on", ["virtual", "boards"])
@pytest.mark.parametrize("damage", ["deleted", "cut short", "quoted"])
def test_a_damaged_run_is_named_and_made_again(on, damage):
    def again():
        boards = "virtual:3" if on == "boards" else None
        return sweep(boards, on=on, fixed=STAYS_WRONG | {"n": 3}, repeats=2)

    run = Path("out", again()[0]["runs"].split()[0])
    if damage == "deleted":
        shutil.rmtree(run)
    elif damage == "cut short":
        (run / "run.json").write_text((run / "run.json").read_text()[:99])
    else:
        journal = Path("out/points.jsonl")
        journal.write_text(journal.read_text().replace('"m":5', '"m":"5"', 1))
    with pytest.warns(ssf.SwarmWarning, match="1 of the runs in out will be made again"):
        (row,) = again()
    assert row["trials"] == len(table("out/trials.csv")) == 4 and ssf.load_record(run).complete


def test_a_sweep_goes_on_while_a_spreadsheet_has_its_table_open(monkeypatch):
    replace, refusals = Path.replace, iter([True, True])

    def as_on_windows(path, target):
        if Path(target).name == "results.csv" and next(refusals, False):
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    with pytest.warns(ssf.SwarmWarning, match="open in a spreadsheet"):
        sweep("virtual:3", on="boards", fixed=STAYS_WRONG, repeats=3)
    assert table("out/results.csv")[0]["trials"] == "6"


@pytest.mark.figures("svg")
def test_a_note_that_looks_like_a_formula_is_shown_as_typed():
    on_virtual({"trials": 1}, grid={"note": ["-5 dB", "'=a"]})
    assert [it["note"] for it in ssf_json("report out --runs")["points"]] == ["-5 dB", "'=a"]
    assert "<td>-5 dB" in Path("out/report.html").read_text()
    assert len([*Path("out/runs").glob("*/figures/convergence.png")]) == 2


@pytest.mark.figures("svg")
def test_a_figure_draws_a_share_a_logged_variable_and_a_recovery():
    write("mine.py", "LOGGED = ('opinion',)\n" + MAJORITY_FILE)
    fixed = STAYS_WRONG | {"protocol": "mine.py", "n": 3, "s1": 2, "m": 9}
    fixed["disturbances"] = [{"at_s": 0.5, "do": "corrupt", "boards": [2]}]
    del fixed["m"]
    ys = ["share_1", "logged.opinion", "recovery_s_0_corrupt"]
    figures = [{"x": "m", "y": y, "log": "none"} for y in ys]
    write("s.toml", {"on": "virtual", "fixed": fixed, "grid": {"m": [3, 5]}, "figures": figures})
    rows = ssf_json("sweep s.toml --out out --workers 1")["points"]
    for number, y in enumerate(ys, 1):
        assert all(row[y] > 0 and row[f"{y}_reference"] > 0 for row in rows)
        assert Path(f"out/figure-{number}.svg").exists()


@pytest.mark.parametrize("on", ["virtual", "boards"])
def test_a_folder_that_was_moved_repeats_the_study_and_each_run(on):
    links = "".join(f"{a},{b},0.8\n" for a, b in permutations("abcd", 2))
    files = {"protocol": "mine.py", "hook": "one.py", "inject": "n.csv", "trace": "room.csv"}
    for name, text in zip(
        files.values(), (MAJORITY_FILE, PREFERS_1, "9,1\n1,9", "src,dst,pdr\n" + links), strict=True
    ):
        write(f"lab/{name}", text)
    write("lab/s.toml", {"on": on, "repeats": 2, "fixed": STAYS_WRONG | files | {"n": 3}})
    ssf_here("sweep lab/s.toml --out first", *(["--boards", "virtual:4"] if on == "boards" else []))
    shutil.rmtree("lab")
    Path("first").rename("sent (1)")
    assert "--trust" in ssf_here("sweep 'sent (1)' --out again", status=2).stderr
    ssf_here("sweep 'sent (1)' --out again --trust")
    for name in ("results.csv", "trials.csv"):
        assert Path("again", name).read_bytes() == Path("sent (1)", name).read_bytes()
    assert "2 runs were there" in ssf_here("sweep 'sent (1)' --trust").stderr

    for record in records(table("again/results.csv")[0], "sent (1)"):
        line = record.command.removeprefix("ssf ")
        assert "--trust" in ssf_here(line.removesuffix(" --trust"), status=2).stderr
        found = ssf_json(line, "--no-report")
        ran = record.summary()
        for name in ("kind", "protocol_sha256", "trace", "m", "injected"):
            assert found[name] == ran[name]
        assert [(it["id"], it["hook_sha256"]) for it in found["boards"]] == [
            (it["id"], it["hook_sha256"]) for it in ran["boards"]
        ]
        if (
            on == "virtual"
        ):  # A run from a fleet makes a calibration of its own when it is repeated.
            assert {name: found[name] for name in ran} == json.loads(json.dumps(ran))


def test_a_large_trace_is_named_with_its_hash(monkeypatch):
    monkeypatch.setattr("ssf_swarm.config.files.MAX_COPIED_BYTES", 10)
    text = "src,dst,pdr\n" + "".join(f"{a},{b},0.8\n" for a, b in permutations("abc", 2))
    (row,) = on_virtual({"trace": write("room.csv", text), "trials": 1})
    Path("room.csv").unlink()
    for line in ("sweep out --out again", f"run out/{row['runs']}"):
        assert hashlib.sha256(text.encode()).hexdigest() in ssf_here(line, status=2).stderr


@pytest.fixture
def released():
    """Sweep files, and under each release's commit the folders that it made of them."""
    with zipfile.ZipFile(ROOT / "host/tests/compat/sweeps.zip") as archive:
        archive.extractall()


@pytest.mark.parametrize("release", ["4247bdf", "2b900e3", "6360e81"])
@pytest.mark.parametrize("name", ["plain", "virtual"])
def test_a_stored_sweep_keeps_its_points(release, name, released):
    folder = Path(release, name)
    before = ssf.load_sweep_result(folder).rows
    found = ssf.sweep(folder, folder)
    assert found.resumed == len(before)
    for old, new in zip(before, found.rows, strict=True):
        same = {"m", "trials", "success_rate", "seconds_median", "held_to_end", "kind"} & {*old}
        assert {it: old[it] for it in same} == {it: new[it] for it in same}
    assert ssf.sweep(folder, folder).rows == found.rows


@pytest.mark.parametrize(
    "line", ["report 6360e81/virtual", "sweep virtual.toml --out 6360e81/virtual"]
)
def test_a_stored_sweep_that_sets_seconds_gives_the_right_tables(line, released):
    (row,) = ssf_json(line)["points"]
    stored = table("6360e81/virtual/results.csv")[0]
    assert (row["seconds"], row["per"], float(stored["seconds"])) == (3, "auto", 3)
    times = [float(it["seconds"]) for it in table("6360e81/virtual/trials.csv")]
    assert times == pytest.approx(records(row, "6360e81/virtual")[0].history.seconds)


def test_stored_runs_that_a_fault_spoilt_are_made_again_and_no_others(released):
    done = ssf_here("sweep hooks.toml --out 6360e81/hooks --boards virtual:3 --json")
    assert "2 of the runs in 6360e81/hooks will be made again: it ran with the hook" in done.stderr
    control, hooked = json.loads(done.stdout)["points"]
    assert (control["opinion_correct"], hooked["code_id"][:5]) == (0, "0.2.0")

    done = ssf_here("sweep tables.toml --out 6360e81/tables --workers 1 --json")
    assert "dropped the table" in done.stderr
    assert json.loads(done.stdout)["points"][0]["code_id"].startswith(ssf.__version__)
