"""A user's protocol file: what it may hold, and how its mistakes are told."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import MAJORITY_FILE, ROOT, ssf_command

import ssf_swarm as ssf
from ssf_swarm.protocols.registry import find
from ssf_swarm.protocols.user import micropython, vocabulary

pytestmark = pytest.mark.slow

EXAMPLES = ROOT / "examples" / "protocols"
DISPLAY = "        return self.opinion if self.preference is None else self.preference\n"
LEAD = "        lead = counts[1] - counts[0]\n"


def written(old="", new="", text=MAJORITY_FILE):
    assert old in text
    (path := Path("mine.py")).write_text(text.replace(old, new, 1), encoding="utf-8")
    return path


def before_the_vote(*lines):
    return LEAD, "".join(f"        {line}\n" for line in lines) + LEAD


def seldom(line):
    return before_the_vote("if counts[0] == 987654:", f"    {line}  # here")


MISTAKES = {
    "syntax error": ("def display(self):", "def display(self)  # here"),
    "SYMBOLS must be": ("SYMBOLS = 2", "SYMBOLS = 5  # here"),
    "no `class Agent`": ("SYMBOLS = 2  # or 4\n\n\nclass Agent", "SYMBOLS = 2  # here\nclass Bot"),
    "has no __init__": ("class Agent:\n    def __init__", "class Agent:  # here\n    def setup"),
    r"Write `def update\(self, counts\)`": (
        "update(self, counts):",
        "update(s, counts, m):  # here",
    ),
    "returned 2, and must be": (
        DISPLAY,
        "        if self.preference == 0:\n            return 2  # here\n" + DISPLAY,
    ),
    "set too late": (
        "    def __init__(self, random_bits):",
        "    def later(self): self.weak = 0\n    def __init__(self, random_bits):  # here",
    ),
    "returned None": (DISPLAY, "        pass  # here\n"),
    "returned 1.0": (DISPLAY, "        return 1.0  # here\n"),
    "`opinion` became -1": (
        "    def update(",
        "    def update(self, counts):  # here\n        self.opinion = -1\n    def other(",
    ),
    r"IndexError.*counts = \[5, 5\]": before_the_vote("counts[2]  # here"),
    "ZeroDivisionError": before_the_vote("counts[1] / counts[0]  # here"),
    "at most 32 bits": before_the_vote("self._random_bits(33)  # here"),
    "SystemExit": before_the_vote("raise SystemExit  # here"),
    "a loop with no end": before_the_vote("while True: counts[0] += 1  # here"),
    "which would stall a board": before_the_vote("while True: pass  # here"),
    "has `yield` or `async`": (
        "    def update(self, counts):",
        "    async def update(self, counts):  # here",
    ),
    "cannot import numpy": seldom("import numpy as np"),
    "cannot import typing": ("SYMBOLS", "from typing import Any  # here\nSYMBOLS"),
    "cannot import time": ("SYMBOLS", "import time  # here\nSYMBOLS"),
    "`collections.Counter`": seldom("from collections import Counter"),
    "`random.shuffle`": seldom("import random as r; r.shuffle(counts)"),
    "`math.comb`": seldom("import math; math.comb(3, 2)"),
    "`format` is not": seldom("format(3, 'b')"),
    "no `bit_count`": seldom("counts[0].bit_count()"),
    "`cuonts` is not defined": seldom("cuonts"),
    "MicroPython does not .SyntaxError": before_the_vote("match counts:  # here", "    case _: 0"),
    r"MicroPython does not .SyntaxError: \*x": seldom("counts = [*counts, 0]"),
    "MicroPython does not .TypeError": before_the_vote("zip(counts, counts, strict=True)  # here"),
    "MicroPython does not .NotImplementedError": before_the_vote("'abc'[::2]  # here"),
    "MicroPython does not .MemoryError": ("SYMBOLS", "TABLE = [0] * 500_000  # here\nSYMBOLS"),
}


@pytest.mark.parametrize("told", MISTAKES)
def test_a_mistake_is_told_with_its_file_and_line(told):
    path = written(*MISTAKES[told])
    line = 1 + path.read_text().partition("# here")[0].count("\n")
    with pytest.raises(ssf.InputError, match=f"^mine.py, line {line}: .*{told}"):
        find(path).check(10)


def test_the_command_refuses_a_missing_method_as_bad_input():
    path = written("def update", "def updaet")
    said = ssf_command(f"simulate --protocol {path} --n 8 --delta 0.1 --m 5", status=2).stderr
    assert "mine.py, line 4: Agent has no update()" in said


def test_what_both_pythons_take_is_taken(capsys):
    head = (
        "from math import *\nimport micropython, random\nfrom collections import namedtuple\n"
        "try:\n    from typing import Any\nexcept ImportError:\n    Any = None\n"
        "TYPE_CHECKING = False\nif TYPE_CHECKING:\n    import numpy\n"
        "Book = namedtuple('Book', 'title pages')\nBY_ONES = (0, 0, 1, 1)\nK = const(1)\n"
        "@micropython.native\ndef same(x: 'Missing') -> int:\n    return x\n"
    )
    vote = before_the_vote(
        "self.rotate = Book('δ', floor(sqrt(K))).title",
        "print(self.rotate, random.randint(0, 1), f'{same(BY_ONES[counts[1]])}')",
    )
    path = written(*vote, text=head + MAJORITY_FILE)
    found = ssf.simulate(8, delta=0, sources=ssf.Sources(2), protocol=path, m=3, windows=60)
    assert found.success_rate == 1 and not capsys.readouterr().out


def test_the_vocabulary_is_that_of_micropython():
    script = (
        f"import json; from array import array; from collections import deque\n"
        f"modules = {list(vocabulary.MODULES)}\n"
        "types = int, float, str, bytes, bytearray, list, dict, set, array, deque\n"
        "print(json.dumps([[dir(__import__(m)) for m in modules], sum(map(dir, types), [])]))"
    )
    said = subprocess.check_output([*micropython.interpreter(), "-c", script])
    modules, methods = json.loads(said)
    for ours, real in zip(vocabulary.MODULES.values(), modules, strict=True):
        assert ours - {"native", "viper"} <= set(real)  # Those two are words of the compiler.
    assert not vocabulary.LACKING_METHODS & set(methods)


def test_a_mistake_that_only_a_run_brings_out_is_told_alike():
    path = written(*before_the_vote("self.n = getattr(self, 'n', 0) + 1", "assert self.n < 5"))
    with pytest.raises(ssf.InputError, match=r"^mine.py, line 14: AssertionError\.$"):
        ssf.simulate(8, delta=0.1, protocol=path, m=5, windows=9)


def test_finding_a_file_runs_none_of_it():
    protocol = find(written("SYMBOLS", "open('ran', 'w').close()\nSYMBOLS"))
    assert find(protocol.portable).symbols == 2 and not Path("ran").exists()
    protocol.check()
    assert Path("ran").exists()


def test_with_no_planner_the_error_asks_for_m():
    for protocol in (written(), "majority"):
        with pytest.raises(ssf.InputError, match=r"no planner .* Give --m"):
            ssf.simulate(8, delta=0.1, protocol=protocol)


@pytest.mark.parametrize(
    ("defined", "change", "count"),
    [
        ("SEEN = []", "SEEN.append(0)", "len(SEEN)"),
        ("PARAMETERS = {'k': 0}", "PARAMETERS['k'] += 1", "PARAMETERS['k']"),
        ("PARAMETERS = {'k': 0}", "PARAMETERS.update(k=PARAMETERS['k'] + 1)", "PARAMETERS['k']"),
        ("PARAMETERS = dict(k=[])", "PARAMETERS['k'].append(0)", "len(PARAMETERS['k'])"),
        ("PARAMETERS_SEEN = []", "PARAMETERS_SEEN.append(0)", "len(PARAMETERS_SEEN)"),
    ],
)
def test_agents_share_no_global_as_on_boards(defined, change, count):
    text = MAJORITY_FILE.replace("SYMBOLS", f"{defined}\nSYMBOLS")
    path = written(*before_the_vote(change, f"assert {count} <= 3"), text=text)
    assert ssf.simulate(8, delta=0.1, protocol=path, m=5, trials=3).correct.shape == (3, 4)


@pytest.mark.parametrize("engine", ["fast", "plain"])
def test_a_clock_ticks_within_a_window_a_millisecond_to_a_round(engine):
    clock = "        return self.late\n    def tick(self, ms):\n        self.late = int(ms >= 40)\n"
    found = ssf.simulate(8, delta=0, protocol=written(DISPLAY, clock), m=200, engine=engine)
    assert found.correct[:, 1].min() == 1
    assert found.summary()["exact"] == (engine == "plain")


def test_one_seed_gives_one_result_even_with_random():
    path = written("self._random_bits(1) if", "random.getrandbits(1) if")
    path.write_text("import random\n" + path.read_text())
    first, again, other = (
        ssf.simulate(16, delta=0.1, protocol=path, m=2, seed=seed).correct for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize("start", ["clean", "wrong", "adversarial", "worst"])
def test_the_example_of_four_symbols_converges_and_reversed_does_not(start):
    given = {"delta": 0.08, "m": 600, "start": start, "windows": 4}
    example = EXAMPLES / "sources_only.py"
    assert ssf.simulate(16, protocol=example, **given).success_rate > 0.95
    reversed_ = written("> 0", "< 0", example.read_text())
    assert ssf.simulate(16, protocol=reversed_, **given).success_rate == 0


def test_the_manual_shows_the_file_that_is_tested():
    assert MAJORITY_FILE in (ROOT / "docs" / "protocols.md").read_text(encoding="utf-8")


def test_the_example_of_two_symbols_follows_the_crowd():
    given = {"delta": 0.08, "m": 200, "sources": ssf.Sources(4), "trials": 300}
    example = EXAMPLES / "stubborn.py"
    assert ssf.simulate(16, protocol=example, **given).success_rate > 0.8
    assert ssf.simulate(16, protocol=example, start="wrong", **given).success_rate == 0


@pytest.mark.parametrize(
    ("name", "right", "wrong", "given"),
    [
        ("sources_only.py", "> 0", "< 0", {"boards": "virtual:4", "start": "wrong", "m": 150}),
        ("stubborn.py", "> 11", "< 11", {"boards": "virtual:8", "s1": 2, "m": 60}),
    ],
)
def test_an_example_converges_on_boards_and_reversed_does_not(name, right, wrong, given):
    def run(path, trials):
        experiment = ssf.Experiment(protocol=str(path), trials=trials, loss=0.1, **given)
        return ssf.run_experiment(experiment)

    record = run(EXAMPLES / name, 10)
    assert record.converged >= 7 and ssf.compare(record).verdict == "consistent"
    assert run(written(right, wrong, (EXAMPLES / name).read_text()), 3).converged == 0


def test_an_opinion_that_boards_would_log_late_is_warned_of(channel):
    path = written(DISPLAY, "        self.opinion = 1\n" + DISPLAY)
    with pytest.warns(ssf.SwarmWarning, match=r"mine.py, line \d+: boards log their opinion"):
        ssf.plan(channel, protocol=path, m=20)
    assert not ssf.plan(channel, protocol=written(), m=40).warnings


def test_a_run_that_is_repeated_says_that_its_file_has_changed(recwarn):
    asked = {"boards": "virtual:4", "loss": 0.1, "m": 9, "trials": 1, "seconds": 1, "out": "out"}
    ssf.run_experiment(ssf.load_experiment(protocol=written(), **asked))
    recwarn.clear()
    ssf.load_experiment("out")
    written("lead > 0", "lead < 0")
    ssf.load_experiment("out", protocol="majority")
    assert not recwarn
    with pytest.warns(ssf.SwarmWarning, match="no longer the file that ran"):
        ssf.load_experiment("out")
