"""Writes docs/library.md from the signatures and docstrings of the public names."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe

import ssf_swarm

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "library.md"

_HEAD = """# The library

Every public name of `ssf_swarm`. [Commands](commands.md#the-library) has an example.
`make docs` writes this page from the docstrings."""


def page() -> str:
    package = griffe.load("ssf_swarm", search_paths=[ROOT / "host"])
    names = sorted(set(ssf_swarm.__all__) - {"__version__"}, key=lambda it: (it[0].isupper(), it))
    parts = (part for name in names for part in _described(package[name].final_target))
    return "\n\n".join([_HEAD, *parts]) + "\n"


def _described(it: Any) -> Iterator[str]:
    yield f"## {it.name}"
    if it.is_function:
        yield f"```text\n{_signature(it)}\n```"
    elif it.bases and (bases := [str(base) for base in it.bases if str(base) in ssf_swarm.__all__]):
        yield f"Has all of `{bases[0]}`."
    if it.docstring:
        yield it.docstring.value
    if it.is_class and (members := list(_members(it))):
        yield "\n".join(members)


def _members(class_: Any) -> Iterator[str]:
    for name, it in class_.members.items():
        if not name.startswith("_") or (name == "__init__" and "dataclass" not in class_.labels):
            shown = _signature(it) if it.is_function else _attribute(it)
            said = " ".join(it.docstring.value.split()) if it.docstring else ""
            yield f"- `{shown}` {said}".rstrip()


def _attribute(it: Any) -> str:
    return f"{it.name}: {it.annotation}" if it.annotation else str(it.name)


def _signature(function: Any) -> str:
    return str(function.signature()).replace("(self, ", "(").replace("(self)", "()")


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
