"""A hook, a protocol file or a kept build that hangs needs no cable."""

import threading

import pytest
from helpers import MAJORITY_FILE, files_on, install, wait_for
from old_firmware import released_bundle

import ssf_swarm as ssf
from ssf_node import modes, ota, settings
from ssf_swarm.fleet.control import commands
from ssf_swarm.fleet.deploy.bundle import firmware
from ssf_swarm.fleet.deploy.mpremote import Mpremote

LOOP = b"while True:\n    pass\n"
# A real process would spend a core on LOOP. This leaves the watchdog unfed just the same.
SLEEP = b"import time\ntime.sleep(999)\n"
STORED = {"ssf_settings": settings.Settings().encode()}


def status_after(seconds, files):
    swarm = ssf.VirtualSwarm(1, ssf.Scene(slowness=10, profile="pico"))
    swarm.boards[0].files |= files
    swarm.clock.sleep(seconds)
    with ssf.connect(swarm) as fleet:
        return ssf.status(fleet)[0], swarm


@pytest.mark.parametrize("hook", [LOOP, b"def preference():\n    while True:\n        pass\n"])
def test_a_board_starts_without_a_hook_that_hangs_and_says_so(hook):
    row, swarm = status_after(70, STORED | {"ssf_hook.py": hook})
    assert (row["mode"], row["hook_failed"]) == ("running", True)
    assert (
        "ssf_hook.py: RuntimeError: the watchdog or a panic reset the board 3 times"
        in row["last_exception"]
    )
    swarm.clock.sleep(70)
    assert swarm.boards[0].files["ssf/resets"] == b""


def test_and_without_a_protocol_file_that_hangs():
    wanted = settings.Settings()
    wanted.choose(settings.USERS_FILE)
    files = {"ssf_settings": wanted.encode(), settings.USERS_FILE: MAJORITY_FILE.encode() + LOOP}
    row, _ = status_after(85, files)
    assert row["mode"] == "idle" and "reset the board 4 times" in row["protocol_error"]


@pytest.mark.slow
def test_on_real_micropython_a_hook_is_dropped_and_a_kept_build_is_given_up():
    """The last board has the main.py of 0.1.0. Each begins one reset short, to save 8 s a time."""
    ours = firmware()
    folder = ota.package("badbad00")
    bad = {name.replace(ours.build, "badbad00"): data for name, data in ours.modules.items()}
    bad[folder + ota.KEPT] = b""
    boards = [
        (2, ours.files | {"ssf_hook.py": SLEEP}),
        (5, ours.files | bad | {f"{folder}/boot.py": SLEEP}),
        (5, released_bundle("2b900e3").files | bad | {f"{folder}/node.py": SLEEP}),
    ]
    with ssf.MicroPythonSwarm(3, ssf.Scene(profile="pico"), blank=True) as swarm:
        for board, (resets, files) in zip(swarm.boards, boards, strict=True):
            install(swarm, board, files | STORED | {"ssf/resets": b"." * (resets - 1)}, "watchdog")
        wait_for(lambda: all(files_on(board).get("ssf_error") for board in swarm.boards))
        with ssf.connect(swarm) as fleet:
            hooked, rolled_back, old = fleet.each(lambda _: commands.status()).values()
        assert [board.watchdog_resets for board in swarm.boards] == [1, 1, 1]
    assert {hooked.mode, rolled_back.mode, old.mode} == {modes.RUNNING} and hooked.hook_failed
    assert "badbad00 was reset by the watchdog 6 times" in rolled_back.last_exception
    assert [it.identity.build for it in fleet.boards[1:]] == [
        ours.build,
        released_bundle("2b900e3").build,
    ]


def test_a_hook_that_panics_an_esp32_is_dropped():
    swarm = ssf.VirtualSwarm(1, ssf.Scene(profile="esp32"))
    swarm.boards[0].files |= STORED | {"ssf_hook.py": b"def preference():\n    return 1\n"}
    for _ in range(3):
        swarm.clock.sleep(3)
        swarm.boards[0].reboot("reset")
    swarm.clock.sleep(3)
    with ssf.connect(swarm) as fleet:
        assert ssf.status(fleet)[0]["hook_failed"]


@pytest.mark.slow
def test_main_py_counts_an_esp32s_third_panic_so_that_the_hook_is_dropped():
    files = firmware().files | STORED | {"ssf_hook.py": b"x = 1\n", "ssf/resets": b".."}
    with ssf.MicroPythonSwarm(1, ssf.Scene(profile="esp32"), blank=True) as swarm:
        install(swarm, swarm.boards[0], files, "reset")
        with ssf.connect(swarm) as fleet:
            assert ssf.status(fleet)[0]["hook_failed"]


@pytest.mark.slow
@pytest.mark.parametrize("profile", ["pico", "esp32"])
def test_a_reset_after_ctrl_c_drops_no_hook(profile):
    files = firmware().files | STORED | {"ssf_hook.py": b"x = 1\n", "ssf/resets": b"."}
    with ssf.MicroPythonSwarm(1, ssf.Scene(profile=profile), blank=True) as swarm:
        (board,) = swarm.boards
        install(swarm, board, files, "reset")
        wait_for(lambda: board.process and not board.booting)
        assert files_on(board)["ssf/resets"] == b".."
        remote = Mpremote(board.port_name, threading.Event())
        remote.take()
        remote.reset()
        wait_for(lambda: files_on(board)["ssf/resets"])
        with ssf.connect(swarm) as fleet:
            assert not ssf.status(fleet)[0]["hook_failed"]
