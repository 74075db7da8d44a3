"""The public surface: flags, JSON keys, exit status, and errors in a line or two."""

import shlex
import sys
from pathlib import Path

import pytest
from helpers import ROOT, ssf_command, ssf_json

import ssf_swarm as ssf
from ssf_swarm import cli

COMMANDS = (
    "demo noise plan simulate calibrate upload run report sweep devices flash status stop watch "
    "virtual"
)
RUN_KEYS = {"m", "N", "trials", "converged", "seconds_median", "verdict", "boards", "kind"}
NOISE = ROOT / "examples" / "noise.csv"


@pytest.fixture
def here(monkeypatch, capsys):
    """Runs `ssf` in this process, which is quicker. Returns the status and both streams."""

    def call(line):
        monkeypatch.setattr(sys, "argv", ["ssf", *shlex.split(line)])
        with pytest.raises(SystemExit) as stopped:
            cli.main()
        return stopped.value.code, *capsys.readouterr()

    return call


@pytest.mark.parametrize("command", COMMANDS.split())
def test_help_has_an_example(command, here):
    status, out, _ = here(f"{command} --help")
    assert status == 0 and f"Example: ssf {command}" in out


@pytest.mark.slow
def test_json_keys_without_boards():
    assert ssf_json("noise", NOISE).keys() >= {"N", "delta", "delta_prime", "P"}
    planned = ssf_json("plan --n 32 --s1 3 --s0 2 --delta 0.05")
    assert planned["m"] == 229 and planned.keys() >= {"p_weak", "p_consensus", "rounds", "shapes"}
    simulated = ssf_json("simulate --n 16 --trials 5 --noise", NOISE)
    assert simulated.keys() >= {"m", "success_rate", "weak_correct"}


@pytest.mark.slow
def test_one_seed_gives_one_result_and_the_reported_command_repeats_it():
    first = ssf_json("run --boards virtual:5 --trials 3 --seed 4 --start random --out a")
    assert first.keys() >= RUN_KEYS
    again = ssf_json(ssf.load_record("a").header.command.removeprefix("ssf "), "--out", "b")
    assert (
        first == again
        and Path("a/events.jsonl").read_bytes() == Path("b/events.jsonl").read_bytes()
    )
    repeated = ssf.run_experiment(ssf.load_experiment("a/run.json"))
    other = ssf.run_experiment(ssf.load_experiment("a/run.json", seed=5))
    assert repeated.summary()["N"] == first["N"] != other.summary()["N"]


@pytest.mark.slow
def test_a_calibration_serves_later_commands(here):
    assert here("calibrate --boards virtual:5 --loss 0.1 --code direct --out c")[0] == 0
    status, out, err = here("upload --boards virtual:5 --calibration c --s0 1 --s1 0 --m 77")
    assert status == 0 and out.count(" 77 ") == 5 and "calibrating" not in err
    status, out, err = here(
        "run --boards virtual:6 --loss 0.1 --calibration c --seed 9 --note '\x1b[2J[red]'"
    )
    assert status == 0 and "SSF on 5 virtual boards" in out and "not in the calibration" in err
    assert "Note: \\x1b[2J[red]" in out
    assert (
        "made with code = direct" in here("run --boards virtual:5 --calibration c --code split")[2]
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("noise singular.csv", "singular"),
        ("noise nowhere.csv", "cannot read nowhere.csv"),
        ("noise heavy.csv --method paper", "needs δ < 1/4"),
        ("plan --n 16", "either --delta or --noise"),
        ("plan --n 16 --delta 0.25", "below 1/4"),
        ("plan --n 16 --delta nan", "below 1/4"),
        ("plan --n 16 --delta 0.1 --target 1", "target"),
        ("plan --n 16 --noise heavy.csv --protocol sf", "2×2"),
        ("simulate --n 16 --delta 0.1 --s1 2 --s0 2", "tied"),
        ("simulate --n 99999999999 --delta 0.1", "limit of 1,000,000,000"),
        ("run --s1 0", "needs a source"),
        ("run --boards virtual:4 --s1 5", "more than the 4"),
        ("run --boards virtual:1", "at least 2"),
        ("run --boards virtual:999", "limit of 128"),
        ("run --boards virtal:16", "cannot read --boards"),
        ("run --loss 1.5", "`loss`"),
        ("run --led 25", "pin 25 belongs to the console, flash or radio"),
        ("run --m 0", "m must be"),
        ("run --trials 0", "trials must be"),
        ("run --inject singular.csv", "singular"),
        ("run --inject heavy.csv --artificial paper", "needs δ < 1/4"),
        ("run --protocol sf --start adversarial", "not self-stabilizing"),
        ("run --boards some-port --loss 0.1", "for simulated boards"),
        ("run --out taken", "holds a run already"),
        ("calibrate --out taken", "holds a run already"),
        ("demo --out heavy.csv", "is a file"),
        ("run --calibration taken", "holds no calibration.json"),
        ("report .", "holds no run"),
        ("report nowhere", "no folder nowhere"),
        ("run taken", "damaged"),
        (f"run {shlex.quote(str(ROOT))}/sweeps/bias.toml", "is a sweep file"),
        ("run --boards /dev/none0 /dev/none1", "--boards /dev/none0,/dev/none1"),
        ("report taken", "damaged"),
        ("flash --boards virtual:4", "needs a cable"),
    ],
)
def test_bad_input_is_a_short_error_that_changes_nothing(
    line, message, here, tmp_path, monkeypatch
):
    Path("singular.csv").write_text("1,1,1,1\n" * 4)
    Path("heavy.csv").write_text("6,3,1,0\n1,9,0,0\n0,0,9,1\n0,0,1,9")
    Path("taken").mkdir()
    Path("taken/run.json").write_text("precious")
    before = sorted(tmp_path.rglob("*"))
    monkeypatch.setattr(ssf.Fleet, "together", None)  # No board may be started.
    status, out, err = here(line)
    assert (status, out) == (2, "") and message in err and len(err.splitlines()) <= 2
    assert (
        sorted(tmp_path.rglob("*")) == before and Path("taken/run.json").read_text() == "precious"
    )


def test_three_windows_out_of_step_come_with_a_hint(here):
    line = "simulate --n 100 --delta 0.1 --start adversarial --trials 5"
    assert "try --windows 4" in here(line)[1] and "try" not in here(f"{line} --windows 4")[1]


def test_a_large_number_may_have_an_exponent_or_commas(here):
    line = "simulate --delta 0.1 --trials 1e1 --json --n {} --m {}"
    found = here(line.format("1e9", "2,500,000"))
    assert found[0] == 0 and found == here(line.format(10**9, "2.5e6"))
    status, _, err = here(line.format("2.5", 9))
    assert status == 2 and "'2.5' is not a whole number" in err


def test_too_many_sources_is_one_warning(here):
    status, _, err = here("simulate --n 8 --s1 3 --delta 0.1 --json")
    assert status == 0 and err.count("warning: 3 of 8") == 1


@pytest.mark.slow
def test_boards_that_fail_give_status_1():
    (board,) = ssf_json("status --boards ./missing", status=1)["boards"]
    assert board["ok"] is False and "does not exist" in board["error"]
    assert "needs 2 working boards" in ssf_command("run --boards ./missing", status=1).stderr
