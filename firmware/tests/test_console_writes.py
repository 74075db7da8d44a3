"""`Hardware.write` against a console that stalls, which no pseudo-terminal does."""

import importlib
import sys
from types import SimpleNamespace

import pytest


class Console:
    """Counts the writes that found its buffer full: each would block a board for 500 ms."""

    def __init__(self, room, polls_truly):
        self.room, self.polls_truly = room, polls_truly
        self.stalls = 0

    def ipoll(self, timeout_ms):
        return [self] if self.room > 0 or not self.polls_truly else []

    def write(self, data, offset, length):
        data = data[offset : offset + length]
        self.stalls += len(data) > self.room
        self.room = max(0, self.room - len(data))


@pytest.mark.parametrize(("platform", "written", "stalls"), [("rp2", 5, 0), ("esp32", 32, 1)])
def test_a_full_console_stalls_a_pico_never_and_an_esp32_once_a_turn(
    platform, written, stalls, monkeypatch
):
    for name in ("bluetooth", "machine"):
        monkeypatch.setitem(sys.modules, name, SimpleNamespace())
    module = importlib.import_module("ssf_node.hardware")
    console = Console(room=5, polls_truly=platform == "rp2")
    board = SimpleNamespace(platform=platform, stdout=SimpleNamespace(buffer=console))
    monkeypatch.setattr(module, "sys", board)
    assert module.Hardware.write(SimpleNamespace(_writable=console), bytes(100)) == written
    assert console.stalls == stalls
