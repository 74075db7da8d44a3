"""Records survive interruptions, and what format 1 stored opens in every later release."""

import json
import os
import resource
import shutil
import signal
from pathlib import Path

import pytest
from helpers import ROOT, SSF, lines_in, ssf_here, ssf_json, started, wait_for

import ssf_swarm as ssf
from ssf_node import settings

FORMAT_1 = ROOT / "host/tests/compat/format_1"
LONG_RUN = [
    *SSF,
    *["run", "--boards", "virtual:6", "--loss", "0.2", "--trials", "9000", "--out", "out"],
]


@pytest.fixture
def copy(tmp_path):
    return Path(shutil.copytree(FORMAT_1 / "record", tmp_path / "record"))


@pytest.mark.slow
def test_a_record_of_format_1_opens_whole(copy):
    record = ssf.load_record(copy)
    assert record.complete and record.header.kind == "virtual" and record.header.note == "format 1"
    assert (record.converged, record.plan.m, record.history.present.shape) == (2, 40, (2, 4))
    assert len(record.events) == lines_in(copy / "events.jsonl", '"update"') >= 32
    assert (record.events["counts"].sum(axis=1) == 40).all()
    assert record.check.boards == record.plan.boards == list(record.health)
    assert ssf.report(record).verdict.verdict == "inconclusive"


def test_a_record_of_format_2_opens_whole():
    record = ssf.load_record(FORMAT_1.with_name("format_2") / "record")
    assert record.complete and (record.converged, record.plan.m, len(record.events)) == (2, 31, 91)
    assert record.disturbances()[0]["seconds_median"] == 2.453 and record.times.total == 32.42
    assert [len(parts) for parts in record.stretches.values()] == [2, 2]
    assert record.plan.calibration.own is not None and ssf.compare(record).boards == []


def test_a_record_of_format_3_opens_whole():
    record = ssf.load_record(FORMAT_1.with_name("format_3") / "record")
    assert (record.complete, len(record.events), record.events["logged"].max()) == (True, 65, 19)
    assert (record.plan.parameters, record.plan.sensor) == ({"explore": 0.1}, (0.2, 0.2, 0.6))
    assert record.summary()["opinion_shares"] == [0.375, 0, 0.375, 0.25]


def test_a_calibration_of_format_1_gives_the_n_that_it_gave_when_released_and_can_be_planned_on():
    channel = ssf.load_calibration(FORMAT_1 / "record")
    asked = [{}, {"protocol": "sf"}, {"per": "link"}, {"artificial": "paper"}, {"target": 0.9}]
    assert [ssf.plan(channel, **keys).m for keys in asked] == [15, 21, 25, 660, 12]
    first_row = [0.9084240416469475, 0.04259346900141978, 0.04898248935163275, 0]
    assert channel.noise()[0] == pytest.approx(first_row, abs=1e-12)


def test_a_calibration_an_experiment_and_settings_of_format_1_still_run():
    asked = ssf.load_experiment(FORMAT_1 / "experiment.toml", calibration=str(FORMAT_1 / "record"))
    assert ssf.run_experiment(asked).converged == 2
    stored = (FORMAT_1 / "ssf_settings").read_bytes()
    swarm = ssf.VirtualSwarm(1)
    swarm.boards[0].files["ssf_settings"] = stored
    with ssf.connect(swarm) as fleet:
        (row,) = ssf.status(fleet)
    assert (row["mode"], row["role"]) == ("running", "source for 1")
    assert (settings.decode(stored).m, len(settings.decode(stored).links)) == (40, 3)


@pytest.mark.parametrize("name", ["run.json", "calibration.json"])
def test_a_newer_format_gets_a_clear_message(name, copy):
    (copy / name).write_text(json.dumps({"format": 99}))
    with pytest.raises(ssf.InputError, match=r"has format 99.*Upgrade"):
        (ssf.load_record if name == "run.json" else ssf.load_calibration)(copy)


@pytest.mark.slow
def test_a_journal_cut_anywhere_still_loads(copy):
    journal = (copy / "events.jsonl").read_bytes()
    trials = []
    for cut in range(0, len(journal) - 2, 37):
        (copy / "events.jsonl").write_bytes(journal[:cut])
        record = ssf.load_record(copy)
        assert not record.complete
        assert len(record.events) >= journal[:cut].count(b'"update"') - 1
        trials.append(record.history.trials)
    assert trials == sorted(trials) and set(trials) == {0, 1, 2}
    (copy / "events.jsonl").unlink()
    assert "Incomplete" in ssf.report(ssf.load_record(copy)).page.read_text()


@pytest.fixture(scope="module")
def disturbed(tmp_path_factory):
    script = [{"at_s": 1, "do": "corrupt"}]
    asked = {"boards": "virtual:4", "trials": 2, "seconds": 4, "disturbances": script}
    out = str(tmp_path_factory.mktemp("disturbed") / "out")
    return ssf.run_experiment(ssf.load_experiment(**asked, loss=0.1, out=out)).folder


@pytest.mark.slow
@pytest.mark.parametrize("nonsense", [None, -1, 1e300, "x", [], {}])
def test_an_entry_with_any_value_replaced_is_read_or_counted_as_damaged(disturbed, nonsense):
    folder = Path(shutil.copytree(disturbed, "copy"))
    entries = [json.loads(line) for line in (folder / "events.jsonl").read_text().splitlines()]
    noticed = set()
    for kind, place in {entry["type"]: at for at, entry in enumerate(entries)}.items():
        for key in entries[place].keys() - {"type"}:
            changed = [*entries[:place], entries[place] | {key: nonsense}, *entries[place + 1 :]]
            (folder / "events.jsonl").write_text("".join(json.dumps(e) + "\n" for e in changed))
            record = ssf.load_record(folder)
            json.dumps([record.summary(), ssf.trial_rows(record)], allow_nan=False)
            noticed |= set() if record.complete else {(kind, key)}
    assert {("update", "counts"), ("links", "halves"), ("trial_end", "trial")} <= noticed
    assert {("update", "number"), ("batch", "first"), ("trial_end", "present")} <= noticed


@pytest.mark.parametrize("kind", ["update", "overwrite", "links"])
def test_a_record_that_lacks_the_last_line_of_a_kind_is_incomplete(disturbed, kind):
    folder = Path(shutil.copytree(disturbed, "copy"))
    lines = (folder / "events.jsonl").read_text().splitlines(keepends=True)
    del lines[max(at for at, line in enumerate(lines) if json.loads(line)["type"] == kind)]
    (folder / "events.jsonl").write_text("".join(lines))
    assert ssf.load_record(disturbed).complete and ssf.load_record(folder).damaged_lines == 1


@pytest.mark.slow
def test_a_record_stores_the_allowances_that_were_in_force(channel, monkeypatch):
    monkeypatch.setattr("ssf_swarm.allowances.TIME", 0.5)
    with ssf.connect("virtual:8", loss=0.2) as fleet:
        ssf.run(fleet, ssf.plan(channel), out="run")
    stored = ssf.load_record("run").header.allowances
    assert (stored["time"], stored["mixing"], len(stored)) == (0.5, 5, 9)


def test_a_folder_whose_name_is_no_utf_8_takes_a_record():
    out = os.fsdecode(b"caf\xe9")
    found = ssf_json(f"run --boards virtual:4 --trials 1 --loss 0.1 --out {out}")
    assert found["complete"] and "caf\\udce9" in ssf.load_record(out).header.experiment["out"]


def test_an_entry_of_a_later_release_is_passed_over(disturbed):
    folder = Path(shutil.copytree(disturbed, "copy"))
    with (folder / "events.jsonl").open("a") as journal:
        journal.write('{"type": "weather", "rain": true}\n')
    assert ssf.load_record(folder).summary() == ssf.load_record(disturbed).summary()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("how", "ending"), [(signal.SIGINT, "interrupted"), (signal.SIGKILL, None)]
)
def test_an_interrupted_run_reports_as_incomplete(how, ending):
    with started(LONG_RUN) as process:
        wait_for(lambda: lines_in(Path("out/events.jsonl"), "trial_end") >= 3)
        process.send_signal(how)
        assert process.wait(30) != 0
    assert ssf.load_record("out").ending == ending
    found = ssf_json("report out")
    assert found["trials"] >= 3 and not found["complete"]
    assert "Incomplete" in Path(found["report"]).read_text()


def test_ctrl_c_stops_the_boards(channel):
    swarm = ssf.VirtualSwarm(8, ssf.Scene(loss=0.2))

    def interrupt(snapshot):
        assert {board.node.mode for board in swarm.boards} == {2}
        raise KeyboardInterrupt

    with ssf.connect(swarm) as fleet, pytest.raises(KeyboardInterrupt):
        ssf.run(fleet, ssf.plan(channel), watch=interrupt)
    assert {board.node.mode for board in swarm.boards} == {0}


@pytest.mark.slow
def test_a_full_disk_is_a_clear_error_and_keeps_what_was_written():
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))

    with started(LONG_RUN, preexec_fn=small_disk, stderr=-1, text=True) as process:
        said = process.communicate(timeout=120)[1]
    assert process.returncode == 1 and "cannot write out/events.jsonl" in said
    assert "Traceback" not in said
    assert "incomplete" in ssf_here("report out").stdout
    assert ssf.load_record("out").history.trials >= 3
