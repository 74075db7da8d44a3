"""Endings that can be caught, with real signals to this process."""

import signal
from concurrent.futures import ThreadPoolExecutor
from signal import SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGXCPU, raise_signal

import pytest

import ssf_swarm as ssf
from ssf_swarm import signals
from ssf_swarm.signals import interruptible, shielded
from ssf_swarm.virtual.timeline import Timeline


@pytest.fixture(autouse=True)
def default_handlers():
    earlier = {n: signal.signal(n, signal.SIG_DFL) for n in (SIGHUP, SIGQUIT, SIGTERM)}
    earlier[SIGINT] = signal.signal(SIGINT, signal.default_int_handler)
    yield
    for number, handler in earlier.items():
        signal.signal(number, handler)


@pytest.mark.parametrize("first", [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGXCPU])
def test_an_ending_unwinds_and_a_second_spares_the_clean_up(first):
    steps = []
    with pytest.raises(KeyboardInterrupt), interruptible():
        try:
            raise_signal(first)
            steps.append("went on")
        finally:
            raise_signal(SIGHUP)
            with shielded():
                raise_signal(SIGINT)
                raise_signal(SIGTERM)
                steps.append("stopped")
            steps.append("closed")
    assert steps == ["stopped", "closed"] and signal.getsignal(SIGHUP) == signal.SIG_DFL


@pytest.mark.parametrize(("echo_s", "cleaned"), [(60, ["up"]), (-1, [])])
def test_ctrl_c_cuts_a_clean_up_short_but_its_echo_does_not(echo_s, cleaned, monkeypatch):
    monkeypatch.setattr(signals, "_ECHO_S", echo_s)
    steps = []
    with pytest.raises(KeyboardInterrupt), interruptible():
        try:
            raise_signal(SIGINT)
        finally:
            raise_signal(SIGINT)
            steps.append("up")
    assert steps == cleaned


def test_an_ending_stops_robots_that_a_script_calibrates(monkeypatch):
    swarm = ssf.VirtualSwarm(4, ssf.Scene(loss=0.1))

    def hang_up(seconds):
        fleet.clock.sleep(seconds / 2)
        assert swarm.air.room.motors.any() and signal.getsignal(SIGHUP) != signal.SIG_DFL
        raise_signal(SIGHUP)

    with ssf.connect(swarm) as fleet, pytest.raises(KeyboardInterrupt):
        monkeypatch.setattr(fleet, "wait", hang_up)
        ssf.calibrate(fleet, ssf.NodeOptions(motors=(4, 5)))
    assert not swarm.air.room.motors.any()


@pytest.mark.parametrize(("presses", "expected"), [(1, ["whole"]), (2, [])])
def test_ctrl_c_lets_a_simulated_board_end_its_step_unless_repeated(presses, expected, monkeypatch):
    monkeypatch.setattr(signals, "_ECHO_S", -1)
    timeline, steps = Timeline(), []

    def step():
        for _ in range(presses):
            raise_signal(SIGINT)
        steps.append("whole")

    timeline.after(1, step)
    timeline.after(2, steps.append, "next")
    with pytest.raises(KeyboardInterrupt), interruptible():
        timeline.sleep(3)
    assert (steps, timeline.now()) == (expected, 1)


def test_a_first_ending_within_a_shield_comes_after_it():
    steps = []
    with pytest.raises(KeyboardInterrupt), interruptible():
        with shielded():
            raise_signal(SIGTERM)
            steps.append("stopped")
        steps.append("went on")
    assert steps == ["stopped"]


def test_nohup_a_callers_handler_and_other_threads_are_left_alone():
    heard = []
    signal.signal(SIGHUP, signal.SIG_IGN)
    signal.signal(SIGTERM, lambda number, _: heard.append(number))

    @interruptible()
    @shielded()
    def elsewhere():
        return signal.getsignal(SIGQUIT)

    with interruptible():
        raise_signal(SIGHUP)
        raise_signal(SIGTERM)
    with ThreadPoolExecutor() as pool:
        assert pool.submit(elsewhere).result() == signal.SIG_DFL and heard == [SIGTERM]
