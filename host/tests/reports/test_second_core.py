"""Drawing on two cores gives what drawing on one does, also when something goes wrong."""

import os
import time
import warnings
from pathlib import Path

import psutil
import pytest
from helpers import ROOT

import ssf_swarm as ssf
from ssf_swarm.reports import second_core
from ssf_swarm.reports.page import report_run


def files(folder):
    return {it.name: it.read_bytes() for it in Path(folder).rglob("*") if it.is_file()}


@pytest.mark.slow
@pytest.mark.figures("svg")
def test_a_report_is_the_same_from_two_cores(monkeypatch):
    monkeypatch.setattr(second_core, "is_available", lambda: True)
    record = ssf.load_record(ROOT / "host/tests/compat/format_3/record")
    ssf.report(record, "one")
    report_run(record, "two")
    assert files("one") == files("two") and files("two")["opinions.svg"]


def note_the_process():
    with Path("processes").open("a") as file:
        print(os.getpid(), file=file)


def test_work_that_goes_well_is_done_once_and_elsewhere():
    with second_core.meanwhile(note_the_process):
        pass
    (process,) = Path("processes").read_text().split()
    assert int(process) != os.getpid()


def test_a_warning_or_an_error_reaches_the_caller():
    def warn():
        warnings.warn("a glyph is missing", stacklevel=1)

    with pytest.warns(UserWarning, match="glyph"), second_core.meanwhile(warn):
        pass
    with pytest.raises(FileNotFoundError), second_core.meanwhile(Path("absent").read_text):
        pass


def test_ctrl_c_leaves_no_process():
    with pytest.raises(KeyboardInterrupt), second_core.meanwhile(lambda: time.sleep(600)):
        children = psutil.Process().children()
        raise KeyboardInterrupt
    assert not max(children, key=psutil.Process.create_time).is_running()
