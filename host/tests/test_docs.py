"""The manual against the product: its links, its commands and its examples."""

import re
import shlex
from pathlib import Path

import library_page
import pytest
import settings_tables
import typer
from helpers import ROOT, ssf_here

import ssf_swarm as ssf
from ssf_swarm.cli import app
from ssf_swarm.sweeps.grid import Sweep
from ssf_swarm.sweeps.study import load_study

PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted(ROOT.glob("docs/**/*.md")),
    *sorted(ROOT.glob("protocol_spec/*.md")),
]
MANUAL = "\n".join(page.read_text() for page in PAGES if page != library_page.PAGE)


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
    shown = set(re.findall(r"^\$ ssf (\w+)", MANUAL, re.MULTILINE))
    for line in re.findall("^ssf (.*)", "".join(blocks("sh")), re.MULTILINE):
        name, *words = shlex.split(line, comments=True)
        commands[name].make_context(name, list(words))
        assert all((ROOT / w).exists() for w in words if w.startswith(("examples/", "sweeps/")))
        shown.add(name)
    assert shown == commands.keys()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::ssf_swarm.SwarmWarning")
@pytest.mark.parametrize("code", blocks("python"), ids=lambda _: "")
def test_a_python_example_runs(code, capsys):
    exec(code, {})
    assert capsys.readouterr().out


def test_the_toml_examples_load():
    for text in blocks("toml"):
        (path := Path("example.toml")).write_text(text)
        assert (load_study if "[grid]" in text else ssf.load_experiment)(path)


@pytest.mark.parametrize("page", settings_tables.PAGES, ids=lambda it: it.stem)
def test_the_tables_of_settings_are_current(page):
    assert "| `protocol` |" in settings_tables.page(page)
    assert page.read_text("utf-8") == settings_tables.page(page), "Run `make docs`."


def test_every_key_and_board_test_is_documented():
    names = [key for m in (ssf.Experiment, ssf.Scene, ssf.Faults, Sweep) for key in m.model_fields]
    names += re.findall(r"def (test_\w+)", (ROOT / "hil_tests" / "test_boards.py").read_text())
    quoted = set(re.findall(r"\w+", " ".join(re.findall("`([^`\n]+)`", MANUAL))))
    assert [name for name in names if name not in quoted] == []


@pytest.mark.slow
def test_the_librarys_page_is_current():
    assert library_page.PAGE.read_text("utf-8") == library_page.page(), "Run `make docs`."


@pytest.mark.slow
@pytest.mark.figures("png")
@pytest.mark.parametrize(
    "page", [it for it in PAGES if "```console" in it.read_text()], ids=lambda it: it.stem
)
def test_commands_print_what_the_page_shows(page):
    """`...` stands for any text."""
    text = page.read_text()
    for name, content in re.findall(r"Save \w+ as `(\S+)`:\n\n```\w+\n(.*?)```", text, re.DOTALL):
        Path(name).write_text(content)
    console = "".join(re.findall("```console\n(.*?)```", text, re.DOTALL))
    for command, shown in re.findall(r"^\$ ssf (.*)\n((?:[^$].*\n)+)", console, re.MULTILINE):
        printed = ssf_here(command).stdout
        assert re.fullmatch(".*".join(map(re.escape, shown.split("..."))), printed, re.DOTALL), (
            printed
        )
        for figure in re.findall("^Figure: (.*)", printed, re.MULTILINE):
            assert Path(figure).read_bytes().startswith(b"\x89PNG")
