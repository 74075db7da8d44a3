"""A run's record says what ran, and users' text stays as it was typed."""

import hashlib
import shlex
from dataclasses import replace
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    MAJORITY_FILE,
    PREFERS_1,
    ROOT,
    STAYS_WRONG,
    cut_short,
    ssf_here,
    ssf_json,
    table,
    write,
)

import ssf_swarm as ssf
from ssf_swarm.experiment.connect import connect_by_air

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::ssf_swarm.SwarmWarning"),
    pytest.mark.usefixtures("small_build"),
]

ON_THREE = STAYS_WRONG | {"boards": "virtual:3"}
PERCEPTION = str(ROOT / "examples/protocols/perception.py")
PREFERS_0 = PREFERS_1.replace("1", "0")
FAILS_ONCE = """calls = 0
def read_sensor():
    global calls
    calls += 1
    if calls == 30:
        raise OSError(110)
    return 0
"""


def run(out="run", **keys):
    return ssf.run_experiment(ssf.Experiment(**ON_THREE | keys, out=out))


def sha(text):
    return hashlib.sha256(text.encode()).hexdigest()


@pytest.fixture
def lasting(monkeypatch):
    """Boards that outlast a run, as real ones do."""
    swarm = ssf.VirtualSwarm(3, key=bytes(32))
    monkeypatch.setattr(ssf.Experiment, "connect", lambda _: ssf.connect(swarm))
    return swarm


def test_a_resumed_run_on_new_virtual_boards_has_its_hook():
    run(hook=write("hook.py", PREFERS_1))
    cut_short("run")
    assert ssf_json("run run --resume --no-report")["opinion_correct"] == 1


def test_a_resumed_run_puts_back_its_hook_or_the_lack_of_one(lasting):
    run("bare")
    run("hooked", hook=write("hook.py", PREFERS_1))
    run("other", hook=write("other.py", PREFERS_0))
    Path("hook.py").unlink()
    cut_short("hooked"), cut_short("bare")
    assert "--trust" in ssf_here("run hooked --resume", status=2).stderr
    assert ssf_json("run hooked --resume --trust --no-report")["opinion_correct"] == 1
    assert ssf_json("run bare --resume --no-report")["opinion_correct"] == 0


def test_boards_keep_their_hook_and_say_so_until_a_run_asks_for_none(lasting):
    run(None, hook=write("hook.py", PREFERS_1))
    kept, removed = run(None), run(None, hook="none")
    assert {it["hook_sha256"] for it in kept.boards()} == {sha(PREFERS_1)}
    assert {it["hook_sha256"] for it in removed.boards()} == {None}
    assert (kept.opinion_correct, removed.opinion_correct) == (1, 0)
    assert lasting.boards[0].files["ssf_hook.py.1.bak"] == PREFERS_1.encode()


@pytest.mark.parametrize("change", ["edited", "deleted"])
def test_a_repeat_treats_the_hook_as_it_does_the_protocol_file(change):
    run(hook=write("hook.py", PREFERS_1))
    if change == "edited":
        write("hook.py", PREFERS_0)
    else:
        Path("hook.py").unlink()
    assert ssf_json("run run --trust --no-report")["opinion_correct"] == 1
    assert "add --trust" in ssf_here("run run --no-report", status=None).stderr


def test_code_inside_a_runs_folder_needs_trust():
    run("first", protocol=write("run/mine.py", MAJORITY_FILE))
    for file in Path("first").iterdir():
        file.rename(Path("run", file.name))
    assert "--trust" in ssf_here("run run", status=2).stderr


def test_a_repeat_notices_a_changed_matrix_and_trace_and_uses_its_own():
    def links(pdr):
        return "src,dst,pdr\n" + "".join(f"{a},{b},{pdr}\n" for a, b in permutations("abc", 2))

    files = {"inject": write("n.csv", "9,1\n1,9"), "trace": write("room.csv", links(0.9))}
    first = ssf_json("run --no-report --out run", write("e.toml", ON_THREE | files))
    write("n.csv", "7,3\n3,7"), write("room.csv", links(0.5))
    said = ssf_here("run run --no-report").stderr
    assert "n.csv is no longer" in said and "room.csv is no longer" in said
    assert ssf_json("run run --no-report") == first


@pytest.mark.parametrize("by_air", [False, True])
def test_trials_in_which_a_sensor_failed_are_named_and_not_counted(by_air, lasting, monkeypatch):
    if by_air:
        monkeypatch.setattr(ssf.Experiment, "connect", lambda _: connect_by_air(lasting, bytes(32)))
    keys = {"protocol": PERCEPTION, "sensor": (0.1, 0.9), "m": 4, "trials": 6}
    record = run(hook=write("hook.py", FAILS_ONCE), **keys)
    summary, rows = record.summary(), table("run/trials.csv")
    assert summary["opinion_correct"] == 0 and 0 < summary["uncounted"] < 6
    assert all("ssf_hook.py, line 6: OSError" in it["detail"] for it in summary["incidents"])
    uncounted = {int(it["trial"]) for it in rows if it["converged"] == ""}
    assert uncounted == {it["trial"] for it in summary["incidents"]} and min(uncounted) > 0
    assert not record.events["opinion"].any()  # No board made up a reading of 1.
    counted = 6 - summary["uncounted"]
    assert f"0 of {counted} trials converged" in ssf_here("report run").stdout


def test_a_parameter_reaches_a_default_argument():
    text = "PARAMETERS = {'k': 0}\n" + MAJORITY_FILE.replace(
        "random_bits):", "random_bits, k=PARAMETERS['k']):\n        self.k = k", 1
    ).replace("int(lead > 0)", "self.k")
    write("mine.py", text)
    simulated = ssf_json("simulate --n 9 --delta 0.1 --m 5 --protocol mine.py --set k=1")
    record = run(protocol="mine.py", parameters={"k": 1})
    assert simulated["opinion_correct"] == record.opinion_correct == 1
    assert record.plan.protocol_sha256 == sha(text)


def test_a_key_with_no_effect_in_a_single_run_gets_a_warning():
    with pytest.warns(ssf.SwarmWarning, match="`scene.range_m` has no effect: `loss` sets"):
        run(loss=0.1, scene=ssf.Scene(range_m=2))


def test_the_command_of_a_run_with_windows_and_seconds_repeats_it():
    record = run(windows=5)
    again = ssf_json(record.header.command.removeprefix("ssf "), "--out", "again")
    assert again["N"] == record.summary()["N"]


def test_an_update_in_the_millisecond_before_a_corrupt_stays_before_it():
    steps = [{"at_s": 0.5, "do": "corrupt", "boards": [0]}]
    history = run(disturbances=steps, trials=1).history
    events = np.zeros(3, history.events.dtype)
    events["time_s"], events["window"], events["opinion"] = [0.5, 0.5, 0.564], [1, -1, 2], [1, 0, 1]
    planted = replace(history, events=events, first=np.ones_like(history.first))
    assert planted.epochs[1].seconds == pytest.approx([0.064])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"protocol": PERCEPTION}, "reads a sensor"),
        ({"protocol": PERCEPTION, "hook": "hook.py"}, "no read_sensor"),
        ({"sources": {"abcdef": 1}, "hook": "hook.py"}, "source abcdef is not one of the boards"),
    ],
)
def test_a_mistake_is_refused_before_a_board_is_touched(keys, message, lasting):
    write("hook.py", PREFERS_1)
    with pytest.raises(ssf.InputError, match=message):
        run(**keys)
    assert all(it.node is None or not it.node.run for it in lasting.boards)
    assert all("ssf_hook.py" not in it.files for it in lasting.boards)


def test_prose_does_not_turn_a_matrix_and_a_statement_is_said_to():
    prose = write("a.csv", "# measured on the left bench, top shelf, real robots\n900,100\n300,600")
    assert ssf_json("noise", prose)["N"][0] == [0.9, 0.1]
    stated = write("b.csv", "# rows: read\n900,300\n100,600")
    assert "transposed: by 'rows: read'" in ssf_here("noise", stated).stderr


@pytest.mark.parametrize(
    ("comment", "turns"),
    [
        ("Confusion matrix: rows are predicted, columns are actual", True),
        ("rows are the symbols that were received; columns those sent", True),
        ("measured in rows and columns of real robots", False),
        ("from C:\\output\\target on the old laptop", False),
        ("heard across the hall, with the target down the stairs", False),
    ],
)
def test_only_a_plain_statement_turns_a_matrix(comment, turns):
    matrix = ssf.read_matrix(write("n.csv", f"# {comment}\n900,100\n300,600"))
    assert matrix[0].tolist() == ([0.75, 0.25] if turns else [0.9, 0.1])


def test_a_tie_by_a_dicts_order_is_refused_in_a_file_that_imports_random():
    healthy = "import random\n" + MAJORITY_FILE.replace(
        "self._random_bits(1)", "random.randint(0, 1)"
    )
    ssf.simulate(9, delta=0.1, m=4, protocol=("mine.py", healthy))
    tied = healthy.replace("random.randint(0, 1)", "list({1: 0, 0: 0})[0]")
    with pytest.raises(ssf.InputError, match="order of a dict"):
        ssf.simulate(9, delta=0.1, m=4, protocol=("mine.py", tied))


def status_with(hook):
    swarm = ssf.VirtualSwarm(1)
    swarm.boards[0].files["ssf_hook.py"] = hook.encode()
    with ssf.connect(swarm) as fleet:
        return ssf.status(fleet)[0]


def test_a_hook_that_raises_base_exception_is_dropped():
    row = status_with("def preference():\n    raise BaseException('no')\n")
    assert row["hook_failed"] and "ssf_hook.py, line 2: BaseException" in row["last_exception"]


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
def test_an_async_function_behind_an_alias_is_told_with_the_users_line():
    hook = "async def sense():\n    return 1\npreference = sense\n"
    assert "ssf_hook.py, line 3" in status_with(hook)["last_exception"]
    with pytest.raises(ssf.InputError, match=r"hook\.py, line 1.*async"):
        run(hook=write("hook.py", hook))


def test_an_update_takes_the_m_that_a_protocol_needs():
    needs_1 = str(ROOT / "examples/protocols/cross_inhibition.py")
    swarm = ssf.VirtualSwarm(2)
    with ssf.connect(swarm) as fleet:
        assert all("Give --m" in str(it.board.error) for it in ssf.update(fleet, protocol=needs_1))
    with ssf.connect(swarm) as fleet:
        assert all(it.board.ok for it in ssf.update(fleet, protocol=needs_1, m=1))
    assert [it.node.settings.m for it in swarm.boards] == [1, 1]


def test_printed_commands_are_quoted():
    run(out := "my runs/a (1)")
    cut_short(out)
    said = ssf_here("report", out).stdout + ssf_here("run --out", out, status=2).stderr
    assert said.count(shlex.join(["ssf", "run", out, "--resume"])) == 2


def test_a_note_with_a_carriage_return_adds_no_row():
    run(note="a\rb")
    assert [it["note"] for it in table("run/trials.csv")] == ["a\rb"] * 2


def test_no_report_writes_the_tables_and_no_figure():
    said = ssf_json("run --no-report --out run", write("e.toml", ON_THREE))
    names = {it.name for it in Path("run").iterdir()}
    assert said["verdict"] and {"trials.csv", "events.csv"} <= names
    assert not {"report.html", "figures"} & names


@pytest.mark.parametrize(
    ("command", "text"),
    [
        ("noise", "\n".join(",".join("19"[i == j] for j in range(65)) for i in range(65))),
        ("sweep", "[grid]\n" + ".".join("a" * 2000) + " = 1"),
        ("sweep", "[fixed]\n'" + ".".join("a" * 2000) + "' = 1"),
        ("run", ".".join("a" * 2000) + " = 1"),
        ("run", "a" * 200_000 + " = 1"),
    ],
    ids=range(5),
)
def test_input_past_a_limit_is_refused_by_naming_it(command, text):
    assert "limit" in ssf_here(command, write("input.toml", text), status=2).stderr
