"""Boards that run a released firmware, from the archives in compat/."""

import tempfile
import zipfile
from functools import cache
from importlib import import_module
from itertools import count
from pathlib import Path

from ssf_swarm.fleet.deploy.bundle import build_bundle
from ssf_swarm.virtual.inprocess import board as virtual_board
from ssf_swarm.virtual.inprocess.board import _MeteredNode
from ssf_swarm.virtual.inprocess.cpu import POLL, SIGNED_COMMAND

COMPAT = Path(__file__).with_name("compat")


_FORMATS = {"2b900e3": "format_2", "6360e81": "format_3"}


@cache
def _unpacked(commit):
    """The firmware of that commit, as it is and as the package `node_COMMIT`."""
    folder = tempfile.TemporaryDirectory()
    package = f"node_{commit}"
    with zipfile.ZipFile(COMPAT / _FORMATS[commit] / "firmware.zip") as archive:
        archive.extractall(folder.name)
        for name in (name for name in archive.namelist() if name.endswith(".py")):
            path = Path(folder.name, "importable", name.replace("ssf_node", package))
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(archive.read(name).replace(b'"ssf_node.', f'"{package}.'.encode()))
    return folder


@cache
def released_bundle(commit):
    folder = Path(_unpacked(commit).name)
    return build_bundle(folder / "ssf_node", (folder / "main.py").read_bytes())


class OldHardware:
    """A virtual board as older firmware saw it. It does not pay for decoding packets."""

    def __init__(self, board, reads_all):
        vars(self).update(_board=board, _reads_all=reads_all)
        board.cpu.begin_poll = lambda: setattr(board.cpu, "free_at", board._timeline.time + POLL)

    def __getattr__(self, name):
        return getattr(self._board, name.replace("on_trial", "in_test_boot"))

    def __setattr__(self, name, value):
        setattr(self._board, name.replace("on_trial", "in_test_boot"), value)

    def was_hung(self):
        return self._board.reset_cause == "watchdog"

    def read(self):
        return b"".join(iter(self._board.read, b"")) if self._reads_all else self._board.read()


def first_release(monkeypatch):
    """Gives a module of the firmware of commit 4247bdf."""
    monkeypatch.syspath_prepend(COMPAT / "format_1" / "firmware.zip")
    return lambda name: import_module(f"first_node.{name}")


def boot_first_release(monkeypatch, every=1):
    """Makes one of every so many virtual boards boot the firmware of commit 4247bdf."""
    node, turns = first_release(monkeypatch)("node").Node, count()

    def boot(board):
        return _MeteredNode(board) if next(turns) % every else node(OldHardware(board, True))

    monkeypatch.setattr(virtual_board, "_MeteredNode", boot)


def flash_release(monkeypatch, commit, boards):
    """These virtual boards hold the firmware of that commit, and run it until it is replaced."""
    monkeypatch.syspath_prepend(Path(_unpacked(commit).name, "importable"))
    bundle = released_bundle(commit)
    old = import_module(f"node_{commit}.node").Node
    for board in boards:
        board.files |= bundle.files
        board.flashed = bundle.build

    def boot(board):
        if board.build != bundle.build:
            vars(board.cpu).pop("begin_poll", None)
            return _MeteredNode(board)
        if commit == "6360e81":  # It has today's methods, so it can be charged for all its work.
            return type("Metered", (_Metering, old), {})(board)
        node = old(OldHardware(board, False))
        if gatt := node.gatt:
            answer = gatt._answer
            gatt._answer = lambda line: board.cpu.spend(SIGNED_COMMAND) or answer(line)
        return node

    monkeypatch.setattr(virtual_board, "_MeteredNode", boot)


class _Metering:
    def __init__(self, board):
        self._cpu = board.cpu
        super().__init__(board)

    def answer(self, line):
        self._cpu.spend(SIGNED_COMMAND)
        return super().answer(line)

    def absorb(self):
        packets, before = self.radio.queued(), self.samples
        super().absorb()
        self._cpu.spend(POLL)
        self._cpu.decode(packets, max(0, self.samples - before))
