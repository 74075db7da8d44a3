"""Timetables, logs, clocks and files, when things go wrong."""

import json
import random
from contextlib import contextmanager
from functools import partial

import pytest
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st

import ssf_swarm as ssf
from ssf_node import settings, transfer
from ssf_node.compat import TICKS_MAX, ticks_diff
from ssf_node.timetable import TimetableReader
from ssf_swarm.fleet.control import batches, commands, configuration
from ssf_swarm.fleet.control.batch_log import (
    LogDecoder,
    LoggedCounts,
    LoggedState,
    LoggedStep,
    LoggedUpdate,
    TrialLog,
)
from ssf_swarm.fleet.control.clock_sync import BoardClock
from ssf_swarm.fleet.control.files import put_file
from ssf_swarm.fleet.control.timetable import AgentState, Timetable, TimetableStep
from ssf_swarm.protocols.registry import find

WRONG = AgentState(0, 0)
bits = st.integers(0, 1)
states = st.builds(AgentState, bits, bits, st.tuples(*[st.integers(0, 2**27 - 1) | st.just(0)] * 4))


def with_m(m, *led):
    new = settings.Settings()
    new.m = m
    return new.encode()


@contextmanager
def configured(count, protocol="ssf", m=20, **options):
    swarm = ssf.VirtualSwarm(count, **options)
    with ssf.connect(swarm) as fleet:
        fleet.each(lambda board: configuration.configure(board, find(protocol), partial(with_m, m)))
        yield swarm, fleet


def send(fleet, table, at, boards=None, **options):
    return fleet.each(lambda b: batches.send(b, table, 9, at, BoardClock(), **options), boards)


@given(st.lists(states, min_size=1, max_size=4), st.integers(1, 9))
def test_a_board_reads_the_states_that_the_host_wrote(cycle, trials):
    wanted = (cycle * 18)[: 2 * trials]
    table = Timetable(wanted[::2], 2, steps=[TimetableStep(1, "overwrite", states=wanted[1::2])])
    read = TimetableReader(table.encode(100))
    for state in wanted:
        assert read.state() & 3 == 2 * state.weak + state.opinion
        assert tuple(read.counts) == state.counts


def test_the_specifications_vectors():
    (vector,) = json.loads((ROOT / "protocol_spec/vectors.json").read_text())["timetables"]
    table = Timetable(
        [AgentState(1, 0, (0, 0, 0, 1))], 0.1, steps=[TimetableStep(0.05, "prefer", 1)]
    )
    assert table.encode(100).hex() == vector["bytes"]
    reader = LogDecoder()
    for byte in bytes.fromhex(vector["log"]):
        reader.feed(bytes([byte]))
    events = [LoggedUpdate(0.02, 1, 1, (1, 0, 0, 2)), LoggedStep(0.05, 1, 1, "prefer")]
    counts = commands.FrameCounts((0, 0, 0, 0), (1, 0, 0, 1), {"000009": (2, 0, 0)})
    stretches = [LoggedCounts(0.1, 1, 1, counts)]
    assert reader.trials == [TrialLog(0, LoggedState(0, 1, 0), events, stretches, "done")]


def test_a_long_batch_from_one_start_is_one_small_write():
    assert len(Timetable([WRONG] * 500, 3, 0.2).encode(8000)) <= 20


@given(st.binary(max_size=60))
def test_random_bytes_are_a_log_or_a_bad_reply(data):
    reader = LogDecoder()
    try:
        reader.feed(b"\x38\0\0" + data)
    except ssf.BoardError as error:
        assert error.reason is ssf.Reason.BAD_REPLY
    assert reader.trials[0].number == 0


@pytest.mark.parametrize(("protocol", "m", "gap_s"), [("ssf", 60, 0), ("voter", 1, 0.25)])
def test_the_room_for_a_log_is_enough_and_not_lavish(protocol, m, gap_s):
    table = Timetable([WRONG] * 4, 3, 0.2, [TimetableStep(1, "count")], gap_s)
    room = table.log_bytes(11, 0.25, m, updates=11 * 3 / 0.25 / m + 1)
    with configured(12, protocol, m) as (_, fleet):
        sent = send(fleet, table, fleet.clock.now() + 2, log_bytes=room)
        while any(batch.progress == "live" for batch in sent.values()):
            fleet.wait(1.7)
            fleet.each(lambda board: sent[board].fetch())
        whole = fleet.each(batches.find)
    for board, batch in sent.items():
        assert not batch.full and room / 2 < batch.reader.size
        assert len(batch.trials) == 4 and batch.trials == whole[board].trials


def test_a_board_that_reboots_loses_its_batch_and_can_join_the_trials_that_are_left():
    table = Timetable([AgentState(i % 2, 0) for i in range(6)], 2, 0.5)
    with configured(2) as (swarm, fleet):
        began = fleet.clock.now() + 1
        board = next(board for board in fleet.boards if board.id == swarm.boards[0].id)
        lost = send(fleet, table, began)[board]
        fleet.wait(3)
        swarm.boards[0].reboot()
        fleet.wait(began + 6 - fleet.clock.now())
        fleet.each(lambda _: lost.fetch(), [board])
        assert (lost.progress, lost.rebooted) == ("lost", True)
        again = send(fleet, table, began, [board], join=True)[board]
        fleet.wait(10)
        fleet.each(lambda _: again.fetch(), [board])
    assert [(t.number, t.began.opinion) for t in again.trials] == [(3, 1), (4, 0), (5, 1)]


@pytest.mark.parametrize("rate", [1 - 80e-6, 1 + 3e-3])
def test_a_clock_learns_its_rate_across_a_wrap_and_knows_its_error(rate):
    rng, clock = random.Random(1), BoardClock()

    def ticks(at):
        return TICKS_MAX - 500_000 + round(1000 * rate * at) & TICKS_MAX

    for at in range(0, 3001, 300):
        clock.note(1, ticks(at + rng.uniform(-0.05, 0.05)), at, 0.05)
        off_s = abs(ticks_diff(clock.ticks_at(at + 300), ticks(at + 300))) / 1000
        assert at == 0 or off_s <= clock.error_s(at + 300) + 0.002 < 0.2
    assert clock.rate == pytest.approx(rate, abs=4e-5)


def test_a_batch_keeps_the_hosts_time_on_a_clock_that_runs_fast():
    table = Timetable([WRONG] * 40, 1, 1)
    with configured(1) as (swarm, fleet):
        swarm.boards[0]._ms_per_s *= 1.01
        clock = BoardClock()
        fleet.each(lambda board: batches.capacity(board, clock))
        fleet.wait(60)
        began = fleet.clock.now() + 1
        fleet.each(lambda board: batches.send(board, table, 1, began, clock))
        modes = []
        for at in (77.9, 78.1, 78.9, 79.1):  # Around the last trial. 1% of this is 0.8 s.
            fleet.wait(began + at - fleet.clock.now())
            modes.append(commands.MODES[swarm.boards[0].node.mode])
    assert modes == ["waiting", "running", "running", "idle"]


@pytest.mark.parametrize(("left", "appended"), [(slice(4032), 1), (slice(1, 4033), 3)])
def test_a_transfer_goes_on_from_what_is_left_only_if_that_is_right(left, appended, monkeypatch):
    data, writes, append = random.Random(0).randbytes(5000), [], transfer.append
    monkeypatch.setattr(transfer, "append", lambda *args: writes.append(append(*args)))
    with configured(1) as (swarm, fleet):
        files = swarm.boards[0].files
        files[transfer.PART] = data[left]
        assert list(fleet.each(lambda _: put_file("a.py", data)).values()) == [True]
    assert (files["a.py"], len(writes), transfer.PART in files) == (data, appended, False)


def test_status_tells_of_a_protocols_mistake_and_of_a_missing_pin():
    source = "SYMBOLS = 2\nclass Agent:\n    def __init__(self, bits):\n        1 / 0\n"
    new = settings.Settings()
    new.choose(settings.USERS_FILE)
    new.pins = (99, settings.NO_PIN, settings.NO_PIN)
    swarm = ssf.VirtualSwarm(1)
    swarm.boards[0].files |= {"ssf_settings": new.encode(), settings.USERS_FILE: source.encode()}
    with ssf.connect(swarm) as fleet:
        (row,) = ssf.status(fleet)
    assert (row["mode"], row["missing_pins"]) == ("idle", [99])
    assert row["protocol_error"].startswith("ssf_protocol.py, line 4: ZeroDivisionError")
