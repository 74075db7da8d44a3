"""Checks a protocol file with MicroPython's compiler, mpy-cross, and with its Unix port.

Neither has a wheel for every machine. If one is missing its check is skipped, and a board reports
the mistake when it loads the file.
"""

import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from .source import ProtocolSource

OLDEST = (1, 24)  # In older versions, restarting an ESP32's radio can corrupt the heap.
_FILE = "protocol.py"
_HEAP = "384k"  # About twice a Pico's heap, since the host's words have 64 bits and not 32.
_TIMEOUT_S = 60

_PROBE = """
import _thread, binascii, hashlib, json, random, select, sys
print(*sys.implementation.version[:2])
"""
# Both Pythons run this in place of the module `random`, so that they draw the same numbers.
SAME_RANDOM = """
class SameRandom:
    state = 1
    def getrandbits(self, k):  # A Lehmer generator.
        self.state = self.state * 437799614237992725 % (2**61 - 1)
        return self.state >> 20 & (1 << k) - 1
    def random(self):
        return self.getrandbits(16) / 65536
    def uniform(self, a, b):
        return a + (b - a) * self.random()
    def choice(self, items):
        return items[self.getrandbits(30) % (len(items) or 1)]
    def randrange(self, *limits):
        return self.choice(range(*limits))
    def randint(self, a, b):
        return self.randrange(a, b + 1)

class RandomModule:
    def __init__(self, generator):  # As attributes of its own, for `from random import *`.
        for name in ("getrandbits", "random", "uniform", "choice", "randrange", "randint"):
            setattr(self, name, getattr(generator, name))
"""
_REHEARSAL = f"""{SAME_RANDOM}
import builtins, json, sys
builtins.print = lambda *words, **options: None
code = compile(open("protocol.py").read(), "protocol.py", "exec")
generator = SameRandom()
sys.modules["random"] = RandomModule(generator)
cases, reads_sensor = json.load(open("cases.json"))
for preference, opinion, reading, counts in cases:
    protocol, generator.state, seen = {{"__name__": "protocol"}}, 1, []  # It runs afresh.
    exec(code, protocol)
    agent = protocol["Agent"](generator.getrandbits)
    agent.preference, agent.opinion = preference, opinion
    if hasattr(agent, "weak"):
        agent.weak = (opinion or 0) & 1
    if reads_sensor:
        agent.reading = reading
    for elapsed_ms, window in enumerate(counts):
        if hasattr(agent, "tick"):
            agent.tick(elapsed_ms)
        seen.append(agent.display())
        agent.update(window)
        seen.append(agent.opinion)
    sys.stdout.write("seen " + json.dumps(seen + [agent.display()]) + chr(10))
    protocol.clear()
"""


def interpreter() -> list[str] | None:
    """The command that starts the Unix port: the one on PATH if usable, or else the wheel's."""
    found = shutil.which("micropython")
    if found and _usable(program := os.path.abspath(found)):
        return [program]
    if importlib.util.find_spec("micropython_unix"):
        # -P keeps the current folder off sys.path.
        return [sys.executable, "-P", "-m", "micropython_unix"]
    return None


@cache
def _usable(program: str) -> bool:
    """Whether the program is at least `OLDEST`, has the modules we need, and can read our files."""
    with tempfile.TemporaryDirectory() as folder:
        probe = Path(folder, "probe.py")
        probe.write_text(_PROBE)
        try:
            said = subprocess.check_output(
                [program, probe],
                stdin=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                timeout=_TIMEOUT_S,
            )
            return tuple(map(int, said.split())) >= OLDEST
        except (OSError, subprocess.SubprocessError, ValueError):
            return False


def check_syntax(source: ProtocolSource) -> None:
    if importlib.util.find_spec("mpy_cross"):
        # Without -march, mpy-cross rejects @micropython.native. Any architecture will do.
        _run([sys.executable, "-m", "mpy_cross", "-march=armv6m", _FILE], source)


def rehearse(source: ProtocolSource, cases: list[Any]) -> list[Any]:
    """Run the cases under MicroPython, and return each one's symbols and opinions.

    The list is empty if MicroPython is not installed.
    """
    if not (command := interpreter()):
        return []
    command += ["-X", f"heapsize={_HEAP}", "-c", _REHEARSAL]
    said = _run(command, source, [cases, source.reads_sensor])
    return [json.loads(line) for line in re.findall(r"^seen (.*)", said, re.MULTILINE)]


def _run(command: list[str], source: ProtocolSource, cases: object = None) -> str:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, _FILE).write_bytes(source.text.encode())
        Path(folder, "cases.json").write_text(json.dumps(cases))
        try:
            done = subprocess.run(
                command,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=_TIMEOUT_S,
            )
        except subprocess.TimeoutExpired as error:
            what = f"MicroPython had not come to an end of it after {_TIMEOUT_S} s."
            raise source.mistake(source.line_of(""), what) from error
        except OSError:
            return ""  # Skip the check, as if the program were not installed.
    # Look for a traceback, since the wheel's wrapper does not pass on the port's exit status.
    if trace := (done.stdout + done.stderr).decode(errors="replace").partition("Traceback")[2]:
        frames = rf'File "(?:\./)?{_FILE}", line (\d+)'
        lines = re.findall(frames, trace)
        raised = re.findall(r"^\w.*", trace, re.MULTILINE)
        raise source.mistake(
            int(lines[-1]) if lines else source.line_of(""),
            f"CPython takes this, but MicroPython does not ({' '.join(raised[:1]).strip()}). "
            "Write it another way.",
        )

    return done.stdout.decode(errors="replace")
