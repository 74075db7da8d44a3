"""What the project assumes of a board. docs/hardware.md says which test settles what."""

import numpy as np
import pytest
from asking import everyone, reboot, statuses
from scipy.stats import chisquare

import ssf_swarm as ssf
from ssf_node import modes, settings
from ssf_swarm.channel.measure import measure
from ssf_swarm.channel.options import thresholds
from ssf_swarm.fleet.control import commands, configuration
from ssf_swarm.fleet.errors import Refused
from ssf_swarm.trials.upload import configure
from ssf_swarm.verdict.legacy import drift_checks

FALSE_ALARM = 1e-4


def opinions_after(fleet, plan, windows):
    """The source is asked last: a connection takes it off the air, which misleads the others."""
    fleet.wait(plan.duration_s("clean") * windows / plan.windows)
    source = [board for board in fleet.working if board.id == plan.boards[0]]
    others = [board for board in fleet.working if board not in source]
    rounds = (everyone(fleet, lambda _: commands.opinion(), boards) for boards in (others, source))
    return set().union(*rounds)


def test_identity(fleet):
    assert [board.error for board in fleet.boards if not board.ok] == []
    identities = everyone(fleet, lambda _: commands.identify())
    assert [identity.id for identity in identities] == [board.id for board in fleet.boards]
    assert len({identity.id for identity in identities}) == len(identities)


def test_the_doctor_finds_nothing(fleet):
    """Versions, heap, the times of flash and commands, clocks, resets, links and the slot."""
    # Simulated boards in real time are held up whenever the machine that plays them is busy.
    excused = ("pace", "commands", "link", "flash") if fleet.kind == "micropython" else ()
    for board in fleet.boards:
        board.retries = 0
    assert [check for check in ssf.doctor(fleet).failures if check.name not in excused] == []


def test_configuration_is_read_back_and_a_bad_one_changes_nothing(fleet):
    wanted = settings.Settings()
    wanted.m, wanted.swarm = 4321, 99
    wanted.links = {sender: thresholds(ssf.uniform_noise(0.1), 0.5) for sender in range(16)}
    good = wanted.encode()
    wanted.m = 0

    def attempt(_):
        yield from configuration.store(good)
        with pytest.raises(Refused, match="m out of range"):
            yield from configuration.commit(wanted.encode())
        return (yield from configuration.read_settings())

    assert set(everyone(fleet, attempt)) == {good}


def test_settings_persist_and_start_the_board(fleet, plan):
    ssf.upload(fleet, plan)
    for board in fleet.working[:2]:
        stored = everyone(fleet, lambda _: configuration.read_settings(), [board])
        assert reboot(fleet, board).mode == modes.RUNNING
        assert everyone(fleet, lambda _: configuration.read_settings(), [board]) == stored


def test_calibration_repeats(fleet, channel):
    again = measure(fleet, channel.options, 120)
    checks = drift_checks(channel, again)
    assert len(checks) == 1 + 3 * len(channel.boards)
    assert [check for check in checks if check.p_value < FALSE_ALARM] == []


def test_p_as_applied_has_the_uploaded_distribution(fleet, channel):
    """Under the direct code N is the identity, so a board's counts are a row of its P."""
    P = np.array([np.roll([0.5, 0.3, 0.15, 0.05], row) for row in range(4)])
    for symbol in range(4):
        fixed = channel.options.model_copy(update={"code": "direct"}).settings()
        fixed.m, fixed.artificial = settings.MAX_M, thresholds(P)
        fixed.role = symbol - 2 if symbol >= 2 else settings.NOT_SOURCE

        def prepare(_, fixed=fixed, symbol=symbol):
            yield from commands.stop()
            yield from configuration.store(fixed.encode())
            yield from commands.set_state(symbol & 1, 0, [0, 0, 0, 0])

        everyone(fleet, prepare)
        seconds = 40 * fixed.slot_ms / 1000
        moment, _ = fleet.together(
            lambda _, at, s=seconds: commands.start(at, s), fleet.working, seconds
        )
        fleet.wait(moment + seconds + 0.5 - fleet.clock.now())
        counts = np.array([status.counts for status in statuses(fleet)])
        assert counts.sum(axis=1).min() > 20
        total = counts.sum(axis=0)
        for seen in (*counts, total):
            assert chisquare(seen, seen.sum() * P[symbol]).pvalue > FALSE_ALARM / 10, counts
        # The test can fail: it would have told P from its transpose.
        assert chisquare(total, total.sum() * P[:, symbol]).pvalue < FALSE_ALARM


def test_convergence(fleet, plan):
    record = ssf.run(fleet, plan, trials=2, start="wrong")
    assert (record.converged, record.complete, record.incidents) == (2, True, [])
    assert [health["overflows"] for health in record.health.values()] == [0] * len(plan.boards)


def test_recovery_from_corrupted_state(fleet, plan):
    ssf.upload(fleet, plan, start=True)
    corruptions = [[0, 0, 10**8, 0], [-(10**8), 0, 0, 0], [0, 0, plan.m - 1, 0], [-1, 9, -1, 0]]
    everyone(fleet, lambda b: commands.set_state(0, 0, corruptions[fleet.boards.index(b) % 4]))
    assert opinions_after(fleet, plan, 5) == {1}


def test_a_source_changes_its_mind(fleet, plan):
    ssf.upload(fleet, plan, start=True)
    assert opinions_after(fleet, plan, 4) == {1}
    turned = plan.model_copy(update={"preferences": [0, *plan.preferences[1:]]})
    source = next(board for board in fleet.working if board.id == plan.boards[0])
    everyone(fleet, lambda board: configure(board, turned), [source])
    assert opinions_after(fleet, plan, 5) == {0}


def test_a_board_that_reboots_mid_run_rejoins(fleet, plan):
    ssf.upload(fleet, plan, start=True)
    board = fleet.working[-1]
    assert reboot(fleet, board).run == 0
    everyone(fleet, lambda _: commands.set_state(0, 0, [0, 0, 0, 0]), [board])
    assert opinions_after(fleet, plan, 3) == {1}
