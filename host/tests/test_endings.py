"""Endings that can be caught, with real signals to this process."""

import signal
from concurrent.futures import ThreadPoolExecutor
from signal import SIGHUP, SIGINT, SIGQUIT, SIGTERM, raise_signal

import pytest

from ssf_swarm.endings import interruptible, shielded


@pytest.fixture(autouse=True)
def default_handlers():
    earlier = {n: signal.signal(n, signal.SIG_DFL) for n in (SIGHUP, SIGQUIT, SIGTERM)}
    earlier[SIGINT] = signal.signal(SIGINT, signal.default_int_handler)
    yield
    for number, handler in earlier.items():
        signal.signal(number, handler)


@pytest.mark.parametrize("first", [SIGHUP, SIGINT, SIGQUIT, SIGTERM])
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
