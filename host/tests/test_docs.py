"""The manual against the product: its links, its commands and its examples."""

import re
import shlex
from pathlib import Path

import pytest
import typer
from helpers import ROOT

import ssf_swarm as ssf
from ssf_swarm.cli import app
from ssf_swarm.sweeps.grid import Sweep, load_sweep

PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("protocol_spec/*.md")),
]
MANUAL = "\n".join(page.read_text() for page in PAGES)


def blocks(language):
    found = re.findall(f"```{language}\n(.*?)```", MANUAL, re.DOTALL)
    assert found
    return found


def test_every_link_leads_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page, name)
            if anchor:
                headings = re.findall("^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_every_command_parses_and_names_files_that_exist():
    commands = typer.main.get_command(app).commands
    shown = set()
    for line in re.findall("^ssf (.*)", "".join(blocks("sh")), re.MULTILINE):
        name, *words = shlex.split(line, comments=True)
        commands[name].make_context(name, list(words))
        assert all((ROOT / w).exists() for w in words if w.startswith(("examples/", "sweeps/")))
        shown.add(name)
    assert shown == commands.keys() - {"demo"}


@pytest.mark.slow
@pytest.mark.filterwarnings("error::ssf_swarm.SwarmWarning")
@pytest.mark.parametrize("code", blocks("python"), ids=lambda _: "")
def test_a_python_example_runs(code, capsys):
    exec(code, {})
    assert capsys.readouterr().out


def test_the_toml_examples_load():
    for text in blocks("toml"):
        (path := Path("example.toml")).write_text(text)
        assert (load_sweep if "[grid]" in text else ssf.load_experiment)(path)


def test_every_public_name_key_and_board_test_is_documented():
    names = [name for name in ssf.__all__ if name != "__version__"]
    names += [key for m in (ssf.Experiment, ssf.Scene, ssf.Faults, Sweep) for key in m.model_fields]
    names += re.findall(r"def (test_\w+)", (ROOT / "hil_tests" / "test_boards.py").read_text())
    quoted = set(re.findall(r"\w+", " ".join(re.findall("`([^`\n]+)`", MANUAL))))
    assert [name for name in names if name not in quoted] == []
