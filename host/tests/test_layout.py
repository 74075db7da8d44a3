"""What the import linter cannot hold of the layout."""

import ast
from collections import Counter

import pytest
from helpers import ROOT

SOURCES = [*ROOT.glob("host/ssf_swarm/**/*.py"), *ROOT.glob("firmware/ssf_node/**/*.py")]


def test_no_folder_of_the_host_has_more_than_18_modules():
    sizes = Counter(path.parent for path in SOURCES if "ssf_swarm" in path.parts)
    assert [folder for folder, size in sizes.items() if size > 18] == []


@pytest.mark.slow
def test_no_class_name_stands_twice():
    nodes = (node for path in SOURCES for node in ast.walk(ast.parse(path.read_bytes())))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    # Every protocol file must call its class that.
    assert [name for name, count in names.items() if count > 1] == ["Agent"]
