"""A sender of our swarm that is not in --boards is named, and nobody is blamed for it."""

import pytest
from helpers import ssf_command

import ssf_swarm as ssf
from ssf_swarm.fleet.cable.fleet import SerialFleet


def ours_and_a_wrong_source():
    """Six boards, and a seventh that ran alone as a source for 0 and was stopped."""
    swarm = ssf.VirtualSwarm(7, ssf.Scene(loss=0.1))
    with ssf.connect(swarm) as fleet:
        channel = ssf.calibrate(fleet)
        ssf.upload(fleet, ssf.plan(channel, {channel.boards[6]: 0}))
    return swarm, SerialFleet(swarm.open_ports()[:6], swarm.clock), channel


@pytest.mark.parametrize("calibrates", [True, False])
def test_a_source_that_was_left_on_is_named_before_the_trials(calibrates):
    swarm, fleet, channel = ours_and_a_wrong_source()
    (stranger := swarm.boards[6]).reboot()
    swarm.wait_for_boot()
    with pytest.warns(ssf.SwarmWarning, match=f"{stranger.id} sends.*ssf stop --boards"):
        channel = ssf.calibrate(fleet) if calibrates else channel.only(channel.boards[:6])
        record = ssf.run(fleet, ssf.plan(channel), trials=10, start="wrong")
    assert (
        record.summary()["strangers"] == [stranger.id] and stranger.id in record.header.warnings[0]
    )
    assert record.converged >= 9 and ssf.compare(record).verdict == "consistent"


def test_one_that_comes_later_costs_a_trial_and_is_then_ignored():
    swarm, fleet, _ = ours_and_a_wrong_source()
    waiting = [swarm.boards[6]]

    def power_up(snapshot):
        if snapshot.trial == 1 and waiting:
            waiting.pop().reboot()

    planned = ssf.plan(ssf.calibrate(fleet))
    with pytest.warns(ssf.SwarmWarning, match=f"{swarm.boards[6].id} sends"):
        record = ssf.run(fleet, planned, trials=14, start="wrong", watch=power_up)
    verdict = ssf.compare(record)
    assert record.strangers == [swarm.boards[6].id] and record.history.converged[4:].sum() >= 9
    assert (verdict.verdict, verdict.boards) == ("consistent", [])


@pytest.mark.slow
def test_a_run_on_four_micropython_boards_names_the_fifth():
    with ssf.MicroPythonSwarm(5, ssf.Scene(loss=0.1)) as swarm:
        ids, ports = [board.id for board in swarm.boards], swarm.ports
        with ssf.connect(",".join(ports)) as fleet, pytest.warns(ssf.SwarmWarning, match="stopped"):
            channel = ssf.calibrate(fleet, ssf.NodeOptions(slot_ms=45), max_seconds=3)
            ssf.upload(fleet, ssf.plan(channel, {ids[4]: 0}), start=True)
        line = "run --start wrong --trials 2 --slot-ms 45 --max-seconds 4 --out out --boards"
        said = ssf_command(line, ",".join(ports[:4])).stderr
    record = ssf.load_record("out")
    assert f"{ids[4]} sends on this swarm's id" in said and record.strangers == [ids[4]]
    assert ssf.compare(record).boards == []
