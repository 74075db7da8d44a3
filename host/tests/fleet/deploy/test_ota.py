"""Updates by air. Those that need `main.py` and a file system run on real MicroPython."""

import json
from contextlib import contextmanager
from pathlib import Path

import pytest
from helpers import MAJORITY_FILE, ROOT, files_on, install, ssf_here

import ssf_swarm as ssf
from ssf_node import ota, settings
from ssf_node.modes import RUNNING
from ssf_swarm.experiment.connect import connect_by_air
from ssf_swarm.fleet.control import commands
from ssf_swarm.fleet.conversation import Conversation
from ssf_swarm.fleet.deploy import ota_board
from ssf_swarm.fleet.deploy.bundle import Bundle, firmware
from ssf_swarm.fleet.deploy.ota import Updater
from ssf_swarm.fleet.errors import Refused
from ssf_swarm.virtual.inprocess import boot

pytestmark = pytest.mark.slow

KEY = bytes(range(32))
QUICK = ssf.Scene(adapter="instant", slowness=0.2)  # test_real_parts.py has the full costs.
NEW = firmware()
STORED = {"ssf_key": KEY, "ssf_settings": ssf.NodeOptions(swarm=77).settings().encode()}
OLD_HOOK, NEW_HOOK = (b"def preference():\n    return %d\n" % role for role in (0, 1))


def variant(build, without=(), **sources):
    """This host's build under another name, with some modules left out, replaced or added."""
    folder = ota.package(build)
    modules = {
        name.replace(NEW.build, build): data
        for name, data in NEW.modules.items()
        if Path(name).stem not in (*without, *sources)
    }
    modules |= {f"{folder}/{name}.py": source for name, source in sources.items()}
    return Bundle(build, modules, NEW.main.replace(NEW.build.encode(), build.encode()))


OLD = variant("01d01d01", without=["timetable"])


def errors(outcomes):
    return [outcome.board.error for outcome in outcomes]


def statuses(fleet):
    return list(fleet.each(lambda _: commands.status()).values())


@contextmanager
def by_air(swarm):
    """Real processes take their time to boot on a busy machine."""
    with ssf.connect(swarm) as cabled:
        cabled.require(len(swarm.boards))
    with connect_by_air(swarm, KEY) as fleet:
        yield fleet


@pytest.fixture
def said(monkeypatch):
    """Every command that a board has answered."""
    heard, hear = [], Conversation.hear

    def noting(talk, *reply):
        heard.append(talk.command)
        hear(talk, *reply)

    monkeypatch.setattr(Conversation, "hear", noting)
    return heard


CUTS = [
    # While the update is staged; and from the order for its trial on.
    ((1, "open ssf/part"), (1, "open ssf/trial")),
    ((2, "write ssf/part"), (1, "write ssf/trial")),
    ((1, f"mkdir ssf/{NEW.build}"), (1, "remove ssf/trial")),
    ((2, f"mkdir ssf/{NEW.build}"), (1, "open ssf/failed")),
    ((20, f"rename ssf/{NEW.build}"), (1, f"open ssf/{NEW.build}/ssf_node/kept")),
    ((1, "open ssf_part"), (1, "remove ssf/a1a1a1a1/ssf_node/kept")),
    ((1, "write ssf_part"), (1, "rename ssf_hook.py.1.bak")),
    ((2, "write ssf_part"), (2, "rename ssf_hook.py")),
    ((1, f"rename ssf/{NEW.build}/ssf_node/timetable"), (1, "remove ssf/failed")),
    ((1, "rename ssf/next/"), (9, "remove ssf/a1a1a1a1")),
]


def test_with_power_cut_at_twenty_points_every_boot_finds_a_whole_build():
    """The boards have one build from the cable, and run another that came by air."""
    aired = variant("a1a1a1a1", without=["timetable"])
    before = OLD.files | aired.modules | STORED
    before |= {"ssf/a1a1a1a1/ssf_node/kept": b"", "ssf_hook.py": OLD_HOOK}
    Path("hook.py").write_bytes(NEW_HOOK)
    at_cuts = []
    with ssf.MicroPythonSwarm(len(CUTS), QUICK, blank=True) as swarm:
        for board, cuts in zip(swarm.boards, CUTS, strict=True):
            board.power_cuts = list(cuts)
            install(swarm, board, before)
            board.reboot = lambda *cause, board=board, reboot=board.reboot: (
                at_cuts.append(files_on(board)),
                reboot(*cause),
            )
        with by_air(swarm) as fleet:
            outcomes = ssf.update(fleet, hook="hook.py")
            assert errors(outcomes) == [None] * len(CUTS) and all(it.changed for it in outcomes)
            assert [board.power_cuts for board in swarm.boards] == [[]] * len(CUTS)
            assert {board.identity.build for board in fleet.boards} == {NEW.build}
            assert [(it.mode, it.role) for it in statuses(fleet)] == [(RUNNING, 1)] * len(CUTS)
        for board in swarm.boards:
            assert files_on(board)["ssf_hook.py.1.bak"] == OLD_HOOK
    assert len(at_cuts) >= 20
    for files in at_cuts:
        assert files.items() >= (OLD.files | STORED).items()
        assert files["ssf_hook.py"] in (OLD_HOOK, NEW_HOOK)
        marked = [it for it in (aired, NEW) if ota.package(it.build) + ota.KEPT in files]
        assert marked
        for bundle in marked + [NEW] * bool(files.get(ota.TEST_BOOT_ORDER)):
            code = {name: data for name, data in bundle.modules.items() if "/ssf_node/" in name}
            assert files.items() >= code.items()


BAD = {
    b"raise ImportError('no module named sensor')": "raised ImportError('no module named sensor'",
    b"import time\ntime.sleep(999)": "hung, or lost power",
    b"import machine, time\nwhile True:\n    machine.WDT(timeout=8000)\n    time.sleep(1)": (
        "did not answer in time"
    ),
    b"raise SystemExit": "raised SystemExit",
}


def test_a_board_goes_back_from_a_build_that_raises_or_hangs_and_from_a_full_flash(monkeypatch):
    monkeypatch.setattr("ssf_swarm.fleet.deploy.ota._TEST_BOOT_S", 12)
    monkeypatch.setattr("ssf_swarm.fleet.deploy.ota._TEST_BOOT_ROUNDS", 0)
    monkeypatch.setattr("ssf_swarm.fleet.deploy.ota._SILENT_FAILURES", 1)
    before = [OLD.files | STORED | {"flaw": flaw} for flaw in (*BAD, b"")]
    with ssf.MicroPythonSwarm(len(before), QUICK, blank=True) as swarm:
        swarm.boards[-1].disk_bytes = 4096 * (len(OLD.files) + 35)
        for board, files in zip(swarm.boards, before, strict=True):
            install(swarm, board, files)
        with by_air(swarm) as fleet:
            bad = variant("badbad00", boot=b"exec(open('flaw').read())")
            outcomes = Updater(fleet, bad, NEW_HOOK).run()
            for cause, error in zip(
                (*BAD.values(), "is full, and that needs 1"), errors(outcomes), strict=True
            ):
                assert cause in error
            assert not any(outcome.changed for outcome in outcomes)
            found = fleet.each(ota_board.ota_state).values()
            assert [it.build for it in found] == [OLD.build] * len(before)
        for board, files in zip(swarm.boards, before, strict=True):
            held = files_on(board)
            assert held.keys() - files.keys() <= {ota.FAILED, ota.NEXT_HOOK, "ssf/resets"}
            assert held.items() >= files.items()


def test_a_node_does_not_carry_the_updater_and_a_cable_takes_over_again():
    """The hook tells whether any part of the updater is loaded."""
    Path("hook.py").write_text(
        "import sys\n\ndef preference():\n"
        "    return any(hasattr(sys.modules['ssf_node'], name) or 'ssf_node.' + name in sys.modules"
        " for name in ('ota', 'transfer', 'disk'))\n"
    )
    Path("mine.py").write_text(MAJORITY_FILE)
    with ssf.MicroPythonSwarm(1, QUICK, blank=True) as swarm:
        (board,) = swarm.boards
        install(swarm, board, OLD.files | STORED | {"io.py": b"raise RuntimeError"})
        with by_air(swarm) as fleet:
            assert errors(ssf.update(fleet, hook="hook.py")) == [None]
            fleet.wait(0.5)
            assert [(it.role, it.hook_failed) for it in statuses(fleet)] == [(0, 0)]
        ssf_here("flash --yes --protocol mine.py --boards", board.port_name)
        held = files_on(board)
        assert (
            held.items() >= NEW.files.items() and held["ssf_protocol.py"].decode() == MAJORITY_FILE
        )
        assert not [name for name in held if OLD.build in name or name.endswith(ota.KEPT)]


@pytest.fixture
def virtual():
    """One board that runs OLD."""
    with ssf.VirtualSwarm(1, key=KEY) as swarm:
        (board,) = swarm.boards
        board.files |= OLD.modules | STORED | {ota.package(OLD.build) + ota.KEPT: b""}
        with connect_by_air(swarm, KEY) as fleet:
            yield board, fleet


def test_only_what_differs_is_sent_and_a_transfer_resumes(virtual, said):
    board, fleet = virtual
    bundle = variant("b1b1b1b1", without=["timetable"], large=b"#" * 10_000)

    def first_half(board):
        script = ota_board.BoardUpdate(board, bundle, None).stage(lambda share: None)
        asked = next(script)
        while sum(command.startswith("append") for command in said) < 3:
            asked = script.send((yield asked))

    assert fleet.each(first_half)
    board.reboot()
    for changed in (True, False):
        (outcome,) = Updater(fleet, bundle).run()
        assert (outcome.board.error, outcome.changed, board.build) == (None, changed, bundle.build)
    assert (
        sum(int(command.split()[2]) for command in said if command.startswith("append")) == 10_000
    )
    assert len({command for command in said if command.startswith("update step try")}) == 1
    assert board.files.items() >= STORED.items()


def test_an_update_outlasts_the_worst_host():
    faults = {"connection_breaks": 0.02, "link_lingers": True}
    scene = ssf.Scene(connection_interval_ms=150, mtu=23, faults=faults)
    with ssf.VirtualSwarm(3, scene, key=KEY) as swarm:
        for board in swarm.boards:
            board.files |= OLD.modules | {ota.package(OLD.build) + ota.KEPT: b""}
        with connect_by_air(swarm, KEY) as fleet:
            assert errors(ssf.update(fleet)) == [None] * 3
            assert fleet.lead_s() < 4 * fleet.round_s()  # The transfer delays no later start.
        assert [(it.build, it.in_test_boot) for it in swarm.boards] == [(NEW.build, False)] * 3


def test_a_trial_that_the_host_comes_too_late_for_is_made_again(virtual, monkeypatch):
    board, fleet = virtual
    wait, delays = fleet.wait, iter([60])
    monkeypatch.setattr(fleet, "wait", lambda seconds: wait(next(delays, seconds)))
    assert errors(ssf.update(fleet)) == [None] and board.build == NEW.build
    assert next(delays, None) is None


def test_a_running_pico_stops_its_scan_for_every_write_of_an_update():
    scene = ssf.Scene(profile="pico", faults={"flash_write_panics": True})
    with ssf.VirtualSwarm(1, scene) as swarm:
        (board,) = swarm.boards
        board.files |= OLD.modules | STORED | {ota.package(OLD.build) + ota.KEPT: b""}
        with ssf.connect(swarm) as fleet:
            assert errors(Updater(fleet, NEW, NEW_HOOK).run()) == [None]
        assert board.node.resets <= 1  # A Pico counts the reset into its test boot.
        assert (board.build, board.node.mode) == (NEW.build, RUNNING)


@pytest.mark.parametrize("name", [f"{ota.package(NEW.build)}/node.mpy", ota.NEXT_HOOK])
def test_a_byte_that_changes_in_flash_is_never_run(virtual, name):
    board, fleet = virtual

    def spoil(ours):
        delivery = ota_board.BoardUpdate(ours, NEW, NEW_HOOK)
        yield from delivery.stage(lambda share: None)
        board.files[name] = board.files[name][:-1] + b"?"
        with pytest.raises(Refused, match="digest differs"):
            yield from delivery.begin_test_boot(30)

    assert fleet.each(spoil)
    assert (
        boot.choose(dict(board.files), OLD.build) == (OLD.build, 0) and ota.HOOK not in board.files
    )
    assert errors(Updater(fleet, NEW, NEW_HOOK).run()) == [None]
    assert board.files[ota.HOOK] == NEW_HOOK and board.build == NEW.build


def test_without_the_key_or_with_a_byte_changed_in_the_air_nothing_changes(monkeypatch):
    with ssf.MicroPythonSwarm(1, QUICK, blank=True) as swarm:
        (board,) = swarm.boards
        install(swarm, board, OLD.files | STORED)
        before, read = files_on(board), board.ble.gatts_read
        with by_air(swarm):
            pass
        with connect_by_air(swarm, bytes(32)) as fleet:
            (outcome,) = ssf.update(fleet, protocol="voter")
        assert "another swarm key" in outcome.board.error and not outcome.changed
        with by_air(swarm) as fleet:
            with monkeypatch.context() as air:
                air.setattr(
                    board.ble, "gatts_read", lambda at: read(at).replace(b"stage 0 Z", b"stage 0 Y")
                )
                (outcome,) = Updater(fleet, OLD, NEW_HOOK).run()
            assert outcome.board.error and not outcome.changed and files_on(board) == before
        with by_air(swarm) as fleet:
            assert errors(Updater(fleet, OLD, NEW_HOOK).run()) == [None]
        assert files_on(board)[ota.HOOK] == NEW_HOOK


@pytest.mark.parametrize("flaw", ["1 / 0", "def preference():\n    1 / 0"])
def test_a_hook_that_raises_is_not_kept(virtual, flaw):
    board, fleet = virtual
    board.files[ota.HOOK] = OLD_HOOK
    Path("hook.py").write_text(flaw)
    (outcome,) = ssf.update(fleet, hook="hook.py")
    assert f"went back to build {OLD.build}" in outcome.board.error
    assert "hook that raised" in outcome.board.error
    assert [(it.role, it.hook_failed) for it in statuses(fleet)] == [(0, 0)]


def test_a_protocol_changes_no_other_setting(virtual):
    board, fleet = virtual
    for name, m in (("majority", 100), ("voter", 1)):
        assert errors(ssf.update(fleet, protocol=name)) == [None]
        stored = settings.decode(board.files["ssf_settings"])
        assert (stored.name, stored.m, stored.swarm, board.node.mode) == (name, m, 77, RUNNING)
    with pytest.raises(ssf.InputError, match="`ssf run`"):
        ssf.update(fleet, protocol="sf")


def test_the_command():
    line = "flash --boards virtual-ble:1 --protocol voter --json --hook"
    hook = ROOT / "examples" / "hook.py"
    assert "Add --yes" in ssf_here(line, hook, status=2).stderr
    (row,) = json.loads(ssf_here(line, hook, "--yes").stdout)["boards"]
    assert (row["ok"], row["changed"], row["build"]) == (True, True, NEW.build)
