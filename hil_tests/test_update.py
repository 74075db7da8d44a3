"""Boards take a hook, a protocol and a build over the fleet's link, and go back from a bad one."""

import pytest
from asking import everyone, reboot, statuses

import ssf_swarm as ssf
from ssf_node.modes import RUNNING
from ssf_node.ota import ROLLED_BACK
from ssf_swarm.fleet.control import commands, configuration
from ssf_swarm.fleet.deploy import ota_board
from ssf_swarm.fleet.deploy.bundle import Bundle, firmware
from ssf_swarm.fleet.deploy.ota import Updater
from ssf_swarm.protocols.registry import find

STUBBORN = """\
SYMBOLS = 2

class Agent:
    def __init__(self, random_bits):
        self.opinion = 1

    def display(self):
        self.opinion = 0
        return 0

    def update(self, counts):
        pass
"""
# It tells by its battery that drive() was called with the opinion 0. No motor is asked to run.
HOOK = b"""\
driven = [1000]

def preference():
    return 1

def drive(opinion):
    driven[0] = 2000 + opinion
    return False, False

def battery_mv():
    return driven[0]
"""
OURS = firmware()
OTHER = Bundle(
    "07e407e4",
    {name.replace(OURS.build, "07e407e4"): data for name, data in OURS.modules.items()}
    | {"ssf/07e407e4/ssf_node/extra.py": b"# Never imported.\n" * 200},
    b"",
)


@pytest.fixture
def pair(fleet, tmp_path, monkeypatch):
    """Two of the boards. They are left with this host's build and an empty hook."""
    monkeypatch.setattr(fleet, "boards", fleet.working[:2])
    everyone(fleet, lambda _: configuration.store(ssf.NodeOptions().settings().encode()))
    yield fleet
    (tmp_path / "empty.py").touch()
    assert errors(ssf.update(fleet, hook=tmp_path / "empty.py")) == [None] * 2
    monkeypatch.undo()


def errors(outcomes):
    return [outcome.board.error for outcome in outcomes]


def test_a_build_a_hook_and_a_protocol_arrive_and_stay(pair):
    hook, protocol = HOOK, find(("stubborn.py", STUBBORN))
    for changed in (True, False):
        outcomes = Updater(pair, OTHER, hook, protocol).run()
        assert [(it.board.error, it.changed) for it in outcomes] == [(None, changed)] * 2
    everyone(pair, lambda _: commands.set_state(1, 1, [0] * 4))
    pair.wait(1)
    assert [(it.mode, it.role, it.opinion) for it in statuses(pair)] == [(RUNNING, 1, 0)] * 2
    pair.wait(3.5)  # The battery is read every 32 slots.
    assert [it.battery_mv for it in statuses(pair)] == [2000] * 2
    reboot(pair, pair.boards[0])
    pair.wait(1)  # The hook is first called at the end of a slot.
    assert [it.role for it in statuses(pair)] == [1] * 2
    assert [it.build for it in everyone(pair, ota_board.ota_state)] == [OTHER.build] * 2


def test_a_board_that_hears_no_more_from_the_host_goes_back_by_itself(pair):
    stored, before = (
        everyone(pair, lambda _: configuration.read_settings()),
        everyone(pair, ota_board.ota_state),
    )

    def abandon(board):
        delivery = ota_board.BoardUpdate(board, OTHER, b"def preference():\n    return 0\n")
        assert (yield from delivery.stage(lambda share: None))
        yield from delivery.begin_test_boot(3)

    everyone(pair, abandon)
    for _ in range(15):
        pair.wait(2)
        after = list(pair.each(ota_board.ota_state).values())
        if [(it.phase, it.cause) for it in after] == [(ROLLED_BACK, "did not answer in time")] * 2:
            break
    else:
        pytest.fail(f"the boards did not go back: {after}")
    assert [it.build for it in after] == [it.build for it in before]
    assert [it.role for it in statuses(pair)] == [2] * 2
    assert everyone(pair, lambda _: configuration.read_settings()) == stored
