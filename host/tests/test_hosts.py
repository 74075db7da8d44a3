"""Ordinary hosts: a notebook, a console that is not UTF-8, and a quick start."""

import ast
import io
import shlex
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import nbformat
import pytest
import typer
from helpers import ROOT
from nbclient import NotebookClient

import ssf_swarm as ssf
from ssf_swarm import cli


def test_the_notebook_runs_in_a_real_kernel(tmp_path, monkeypatch):
    for name in ("JUPYTER_DATA_DIR", "IPYTHONDIR"):  # Or the user's kernel would be chosen.
        monkeypatch.setenv(name, str(tmp_path / name))
    notebook = nbformat.read(ROOT / "examples" / "tour.ipynb", as_version=4)
    NotebookClient(notebook, timeout=400, startup_timeout=200).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    said = "".join(output.get("text", "") for output in outputs)
    assert "3 of 3 trials converged" in said and "Traceback" not in said
    assert "image/png" in outputs[-1].data
    assert next(tmp_path.glob("runs/*/run/report.html"))


def printed(line, encoding, monkeypatch):
    """What a command prints on streams as strict as those of a Windows pipe."""
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(sys, "argv", ["ssf", *shlex.split(line)])
        patch.setattr(sys, "stdout", stream)
        patch.setattr(sys, "stderr", stream)
        cli.main()
    stream.seek(0)
    return stream.read()


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437", "cp932"])
def test_help_results_and_errors_print_in_any_encoding(encoding, monkeypatch):
    for command in typer.main.get_command(cli.app).commands:
        text = printed(f"{command} --help", encoding, monkeypatch)
        assert f"Example: ssf {command}" in text and "\\u" not in text
    assert "m = 174 for SSF" in printed("plan --n 16 --delta 0.1", encoding, monkeypatch)
    assert "must be at least 0" in printed("plan --n 16 --delta 0.3", encoding, monkeypatch)
    assert "\\ud55c.csv" in printed("noise 한.csv", encoding, monkeypatch)


def test_every_sign_in_the_source_has_a_spelling_in_ascii():
    signs = set()
    for folder in ("cli", "theory", "planning", "protocols", "verdict", "trials", "channel"):
        for file in (ROOT / "host" / "ssf_swarm" / folder).rglob("*.py"):
            nodes = list(ast.walk(ast.parse(file.read_bytes())))
            docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
            for node in nodes:
                if isinstance(node, ast.Constant) and node not in docstrings:
                    signs.update(str(node.value))
    with cli.sturdy_streams():
        spelt = {sign: sign.encode("ascii", "ssf-spell") for sign in signs if not sign.isascii()}
    assert spelt["δ"] == b"delta" and [sign for sign in spelt if b"\\" in spelt[sign]] == []


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "ssf_swarm", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    heavy = {"numpy", "scipy", "matplotlib", "pydantic", "bleak", "serial", "rich", "asyncio"}
    assert "typer" in imported and not imported & heavy


def test_every_public_name_loads_from_where_type_checkers_find_it():
    tree = ast.parse(Path(ssf.__file__).read_bytes())
    typed = {
        alias.asname or alias.name: ("." * node.level + node.module, alias.name)
        for node in next(node for node in tree.body if isinstance(node, ast.If)).body
        for alias in node.names
    }
    assert typed.keys() == set(ssf.__all__) <= set(dir(ssf))
    for name, (module, attribute) in typed.items():
        assert getattr(ssf, name) is getattr(import_module(module, "ssf_swarm"), attribute)
    assert Path(ssf.__file__).with_name("py.typed").exists()
